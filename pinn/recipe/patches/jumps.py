"""Jumps and impulses from the patches' points, with the choices that are best for a given v."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod

import numpy as np

from ....models.declared.functions import Points
from ....problem import Problem
from ....problem.form import Jump
from ....problem.outcomes import outcomes_of
from .grid import Grid
from .landings import Landing, Stencil, stencil

GivenOn = Callable[[int, int, np.ndarray], np.ndarray]
"""What an end gives, a value or a slope: from its axis, its side and v."""


class _Read:
    """v where one jump leads."""

    def __init__(self, problem: Problem, grid: Grid, jump: Jump, v: np.ndarray) -> None:
        self.problem, self.grid, self.jump, self.v = problem, grid, jump, v

    def marks(self, state: str) -> np.ndarray:
        return np.unique(self.grid.axes[self.problem.states.index(state)].x)

    def _stencil(self, axis: int, state: str, places: np.ndarray) -> Stencil:
        if state in self.problem.states and state not in self.jump.to:
            return [(self.grid.axes[axis].nearest(places.ravel()).reshape(places.shape), 1.0)]
        return stencil(self.problem, self.grid, axis, places)

    def __call__(self, points: Points, is_smooth: bool = False) -> np.ndarray:
        stencils = [
            self._stencil(axis, state, np.asarray(points[state]))
            for axis, state in enumerate(self.problem.dimensions)
        ]
        corners = (zip(*corner, strict=True) for corner in product(*stencils))
        return np.asarray(sum(self.v[index] * prod(weights) for index, weights in corners))


class Jumps:
    def __init__(
        self, problem: Problem, grid: Grid, x: Sequence[np.ndarray], given_on: GivenOn
    ) -> None:
        """`x` are the places along each continuous state at which the model is read."""
        self.problem, self.grid, self.given_on = problem, grid, given_on
        axes = np.ix_(*x, *map(np.asarray, problem.regimes.values()))
        self.points = dict(zip(problem.dimensions, axes, strict=True))
        self._kept: dict[str, tuple[np.ndarray, Landing]] = {}

    def landing(self, jump: Jump, v: np.ndarray) -> Landing:
        if jump.name not in self._kept or (jump.is_chosen and self._kept[jump.name][0] is not v):
            read = _Read(self.problem, self.grid, jump, v)
            outcomes = outcomes_of(self.problem, jump, self.points, read)
            self._kept[jump.name] = v, Landing(self.problem, self.grid, outcomes)
        return self._kept[jump.name][1]

    def paid(self, jump: Jump, v: np.ndarray) -> np.ndarray:
        """The mean payment: less the cost, and with what an end gives to those who pass it."""
        landing = self.landing(jump, v)
        found = -landing.outcomes.cost
        for (axis, side), weights in landing.past_ends.items():
            is_slope = self.problem.intervals[axis].ends[side].kind == "slope"
            sign = 2 * side - 1 if is_slope else 1
            found = found + sign * weights.mean(self.given_on(axis, side, v))
        return found

    def gain(self, jump: Jump, v: np.ndarray) -> np.ndarray:
        landing = self.landing(jump, v)
        return landing.inside.mean(v) + self.paid(jump, v) - landing.chance * v

    def choices(self, v: np.ndarray) -> dict[str, np.ndarray]:
        """By the names of their fields."""
        return {
            jump.fields[name]: x + np.zeros(v.shape)
            for jump in self.problem.process.landing
            for name, x in self.landing(jump, v).outcomes.choices.items()
        }
