"""Models that have regimes and no continuous state.

The solvers need one. So such a model is solved with an idle state beside its own, on which nothing
depends. `data.regimes_only` then takes that state out of the result.
"""

from dataclasses import replace
from typing import Any

from .contract import Model
from .declared.diffusion import Diffusion
from .declared.equilibrium import Equilibrium
from .declared.fluctuations.declaration import Fluctuations
from .declared.parts import Point, Slope
from .declared.transition.declaration import Transition
from .errors import InputError

IDLE = "idle_state"


def is_needed(model: Model) -> bool:
    return not model.outline.continuous


def refuse_if_needed(model: Model, purpose: str) -> None:
    if is_needed(model):
        raise InputError(
            f"{purpose} needs a continuous state, and this model has only regimes. Both fd.solve "
            "and pinn.solve take it, and compare.errors grades a solution."
        )


def _entering(entry: Any) -> Any:
    if isinstance(entry, list | tuple):
        return list(map(_entering, entry))
    return replace(entry, at={**entry.at, IDLE: 0.5}) if isinstance(entry, Point) else entry


def added_to(model: Any) -> Any:
    """The model itself, if it has a continuous state."""
    if not is_needed(model):
        return model
    if isinstance(model, Transition):
        start = model.start and added_to(model.start)
        return model.copy_with(model=added_to(model.model), start=start)
    if isinstance(model, Fluctuations):
        return model.copy_with(model=added_to(model.model))
    if isinstance(model, Equilibrium):
        return model.copy_with(diffusion=added_to(model.diffusion))
    assert isinstance(model, Diffusion)
    states = {**model.states, IDLE: (0.0, 1.0)}
    motion = {"volatility": {IDLE: 1.0}, "boundaries": {IDLE: (Slope(0.0), Slope(0.0))}}
    return model.copy_with(states=states, entry=_entering(model.entry), **motion)
