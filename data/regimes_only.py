"""The result of a model that has only regimes, from that with the state of `models.idle_state`."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ..models import (
    Model,
    NotConverged,
)
from ..models.contract import Answer
from ..models.idle_state import IDLE, added_to
from ..models.quadrature import trapezoid_weights
from . import datasets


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
        return without_the_state(solve(added_to(model)), model)
    except NotConverged as error:
        if error.result is not None:
            error.result = without_the_state(error.result, model)
        raise
