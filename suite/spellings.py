"""Other ways to write a model, whose solution is known from the first one's.

A method that solves the equations, and not one way of writing them, scores alike on all.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..models import Fluctuations, InputError, System
from ..models.contract import MOST_ON_A_GRID
from . import idle
from .known import Known, Rng, between
from .units import Units, agents_in, converted

UNIT_FACTORS = (10.0, 1000.0)
"""A new unit is this many times larger or smaller: from months to years, up to thousands."""
CONSTANTS = (1.0, 100.0)
"""The size of a constant that is added to v, where the drawn payoffs are of order one."""


class Spelling(NamedTuple):
    restate: Callable[[Known, Rng], Known]
    suits: Callable[[Any], bool] = lambda model: True


def _factor(rng: Rng) -> float:
    return between(rng, *UNIT_FACTORS) ** float(rng.choice([-1, 1]))


def _any_state(known: Known, rng: Rng) -> tuple[str, ...]:
    """A continuous state, or all those of a vector."""
    outline = known.model.outline
    groups = [x for x in outline.groups.values() if x[0] in outline.continuous]
    return tuple(groups[rng.integers(len(groups))])


def _value(known: Known) -> str:
    return known.model.outline.fields[0]


def _state_units(known: Known, rng: Rng) -> Known:
    return converted(known, Units(states=_any_state(known, rng), scale=_factor(rng)))


def _time_units(known: Known, rng: Rng) -> Known:
    return converted(known, Units(period=_factor(rng)))


def _payoff_units(known: Known, rng: Rng) -> Known:
    return converted(known, Units(value=_value(known), factor=_factor(rng)))


def _mirrored(known: Known, rng: Rng) -> Known:
    return converted(known, Units(states=_any_state(known, rng), scale=-1.0))


def _constant_added(known: Known, rng: Rng) -> Known:
    shift = between(rng, *CONSTANTS) * float(rng.choice([-1, 1]))
    return converted(known, Units(value=_value(known), shift=shift))


def _has_agents(model: Any) -> bool:
    return not isinstance(model, System)


def _has_no_death(model: Any) -> bool:
    return _has_agents(model) and agents_in(model).death is None


def _has_room(model: Any) -> bool:
    """From two states to three would cost minutes, and a fourth would leave the grid.

    The global solvers of aggregate risk take only one.
    """
    if isinstance(model, Fluctuations):
        return False
    return _has_agents(model) and not 1 < len(model.outline.continuous) <= MOST_ON_A_GRID


SPELLINGS = {
    "zero_death": Spelling(lambda known, _: idle.zero_death(known), _has_no_death),
    "idle_regimes": Spelling(lambda known, _: idle.idle_regimes(known), _has_agents),
    "idle_control": Spelling(lambda known, _: idle.idle_control(known), _has_agents),
    "idle_state": Spelling(lambda known, _: idle.idle_state(known), _has_room),
    "state_units": Spelling(_state_units),
    "time_units": Spelling(_time_units),
    "payoff_units": Spelling(_payoff_units),
    "mirrored": Spelling(_mirrored),
    "constant_added": Spelling(_constant_added),
}


def suited_to(model: Any) -> list[str]:
    return [name for name, spelling in SPELLINGS.items() if spelling.suits(model)]


def picked(model: Any, family: str, seed: int) -> str:
    """Successive seeds go through all that suit the model, from a start of the family's own."""
    names = suited_to(model)
    return names[(seed + zlib.crc32(family.encode())) % len(names)]


def restated(known: Known, name: str, seed: int) -> Known:
    """The seed decides the state, the unit or the constant."""
    if name not in (names := suited_to(known.model)):
        raise InputError(f"This model cannot be spelled as {name}. Choose: {', '.join(names)}.")
    return SPELLINGS[name].restate(known, np.random.default_rng([seed, *name.encode()]))
