"""A model with what is known of its solution, and a family from which such models are drawn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from .. import models
from ..models.arrays import Array

Rng: TypeAlias = np.random.Generator
Exact: TypeAlias = Callable[..., Array]
"""A function of arrays that broadcast: one for each state in the model's order, with time first."""


class AtPoint(NamedTuple):
    """A field's value at one place."""

    field: str
    at: Mapping[str, float]
    value: float


class Errors(NamedTuple):
    """The relative error of one quantity. `stated` is NaN where the method states none."""

    true: float
    stated: float
    floor: float = 0.0
    """How far off the known answer may be itself."""
    is_at_point: bool = False
    """Whether `true` is that at one point, while `stated` is the whole field's."""


Invariant: TypeAlias = Callable[[xr.Dataset], Errors | None]
"""How far a solution is from a property that it must have; None if it has nothing to test."""


@dataclass(frozen=True)
class Known:
    """A model, and the quantities of its solution that are graded."""

    model: Any
    v: Exact | None = None
    g_c: Exact | None = None
    scalars: Mapping[str, float] = field(default_factory=dict)
    """A moment that does not exist is infinite."""
    fields: Mapping[str, Exact] = field(default_factory=dict)
    """Those other than v and g_c."""
    series: Mapping[str, Exact] = field(default_factory=dict)
    """Functions of time alone."""
    points: Mapping[str, AtPoint] = field(default_factory=dict)
    invariants: Mapping[str, Invariant] = field(default_factory=dict)
    precision: Mapping[str, float] = field(default_factory=dict)
    """The relative error of each answer that is known less well than to 1e-7."""

    @property
    def all_fields(self) -> dict[str, Exact]:
        named = {"v": self.v, "g_c": self.g_c, **self.fields}
        return {name: exact for name, exact in named.items() if exact}


CLOSED_FORM = "a closed form"
MANUFACTURED = "a chosen solution, to which the equation is fitted"
QUADRATURE = "an integral of a closed form"
ODE = "ordinary differential equations, by SciPy"
NO_SOLUTION = "it has no solution, and must be refused"
FINER_SOLVE = "only our own classical solver, with half the steps"
INVARIANTS = "only invariants, which a wrong solution could meet"


@dataclass(frozen=True)
class Family:
    """Models of one form, with random parameters.

    Args:
        name: Its name in the suite.
        member: A function that draws one model, with its answer, from a generator of random
            numbers.
        known_by: How the answer is known.
        kind: The kind of its models.
        states: The number of continuous states.
        any_states: Whether it can be drawn with another number of states.
        may_refuse: Whether a refusal is as good as the right answer.
        stream: The name that seeds its random numbers, if that is not its own.

    Example:
        >>> suite.families()["leland"].known_by
        'a closed form'
    """

    name: str
    member: Callable[..., Known] = field(repr=False)
    """Draws one from a generator of random numbers."""
    known_by: str
    """How its answer is known."""
    kind: str = "diffusion"
    """That of its models: "diffusion", "equilibrium", "system", "transition" or "fluctuations"."""
    states: int = 1
    """The number of continuous states, without time."""
    any_states: bool = False
    """Whether it can be drawn with another number of states, as "orchard:4"."""
    may_refuse: bool = False
    """Whether the declaration has a fault, so that a refusal is as good as the right answer."""
    stream: str = field(default="", repr=False)
    """The name that seeds its random numbers, if that is not its own."""

    @property
    def is_independent(self) -> bool:
        """Whether its answer is known without the solvers that are scored. Only these count."""
        return self.known_by not in (FINER_SOLVE, INVARIANTS)

    @property
    def has_solution(self) -> bool:
        return self.known_by != NO_SOLUTION

    def draw(self, seed: int) -> Known:
        """Each family has random numbers of its own, so adding one changes no other."""
        size = [self.states] * self.any_states
        rng = np.random.default_rng([seed, *size, *(self.stream or self.name).encode()])
        return self.member(rng, *size)


def alike(known_by: str, members: Sequence[Callable[..., Known]], **about: Any) -> list[Family]:
    """A family for each function, under its name."""
    return [Family(member.__name__, member, known_by, **about) for member in members]


def between(rng: Rng, low: float, high: float) -> float:
    """A random number, evenly in logs."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def around(rng: Rng, name: str, **factors: float) -> Any:
    """A gallery model, with some parameters up to these factors from its own."""
    model = models.by_name(name)
    return model.replace(
        **{k: model.to_dict()[k] * between(rng, 1 / x, x) for k, x in factors.items()}
    )
