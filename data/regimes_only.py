"""Models that have regimes and no continuous state.

The solvers need one. So such a model is solved with a state beside its own on which nothing
depends, and that state is then taken out of the result.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..models import (
    Diffusion,
    Equilibrium,
    InputError,
    Model,
    NotConverged,
    Point,
    Slope,
    Transition,
)
from ..models.contract import Answer
from ..models.quadrature import trapezoid_weights
from . import datasets

IDLE = "idle_state"


def is_such(model: Model) -> bool:
    return not model.outline.continuous


def refuse(model: Model, purpose: str) -> None:
    if is_such(model):
        raise InputError(
            f"{purpose} needs a continuous state, and this model has only regimes. Both fd.solve "
            "and pinn.solve take it, and compare.errors grades a solution."
        )


def _entering(entry: Any) -> Any:
    if isinstance(entry, list | tuple):
        return list(map(_entering, entry))
    return replace(entry, at={**entry.at, IDLE: 0.5}) if isinstance(entry, Point) else entry


def with_a_state(model: Any) -> Any:
    """The model itself, if it has a continuous state."""
    if not is_such(model):
        return model
    if isinstance(model, Transition):
        start = model.start and with_a_state(model.start)
        return model.copy_with(model=with_a_state(model.model), start=start)
    if isinstance(model, Equilibrium):
        return model.copy_with(diffusion=with_a_state(model.diffusion))
    assert isinstance(model, Diffusion)
    states = {**model.states, IDLE: (0.0, 1.0)}
    motion = {"volatility": {IDLE: 1.0}, "boundaries": {IDLE: (Slope(0.0), Slope(0.0))}}
    return model.copy_with(states=states, entry=_entering(model.entry), **motion)


def without_the_state(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    """g is then the mass of each regime."""
    own = dataset.drop_vars([x for x in dataset.data_vars if IDLE in str(x)])
    own = own.drop_dims([x for x in own.dims if str(x).endswith("_map")])
    found = own.isel({IDLE: own.sizes[IDLE] // 2}, drop=True)
    if "g" in own:
        weights = xr.DataArray(trapezoid_weights([own[IDLE].to_numpy()]), dims=IDLE)
        found["g"] = (own["g"] * weights).sum(IDLE).assign_attrs(own["g"].attrs)
        found["g_c"] = own["g_c"].isel({IDLE: -1}, drop=True)
    axes = {x: np.asarray(found[x]) for x in datasets.states_of(dataset) if x != IDLE}
    empty = datasets.assemble(model, Answer(axes, {}, {}))
    found.attrs, found.encoding = dataset.attrs | empty.attrs, empty.encoding
    return found


def solved(model: Model, solve: Callable[[Model], xr.Dataset]) -> xr.Dataset:
    try:
        return without_the_state(solve(with_a_state(model)), model)
    except NotConverged as error:
        if error.result is not None:
            error.result = without_the_state(error.result, model)
        raise
