"""A problem's jumps from the nodes of a grid, with the choices that are best for a given v."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...problem import Problem
from ...problem.form import Jump
from ...problem.outcomes import Outcomes, laws_of, outcomes_of
from ..core.grid import Grid
from ..core.interpolation import Interpolated
from ..core.landing import Landing


def lands_anywhere(problem: Problem, jump: Jump) -> bool:
    """Whether it leads to single points, which no grid can have among its nodes."""
    laws = laws_of(problem, jump)
    for to in (x for state, x in jump.to.items() if state in problem.states):
        is_spread = any(not laws[name].are_atoms for name in to.reads & laws.keys())
        is_pinned = len(problem.states) == 1 and not to.reads.isdisjoint(jump.choices)
        if not (is_spread or is_pinned or to.reads <= problem.values.keys()):
            return True
    return False


class Move:
    """One jump from every node."""

    def __init__(self, problem: Problem, grid: Grid, outcomes: Outcomes) -> None:
        self.problem, self.grid, self.outcomes = problem, grid, outcomes
        self.places = {problem.dimensions.index(k): x for k, x in outcomes.places.items()}
        self._beyond: dict[tuple[int, int], Landing | None] = {}

    @cached_property
    def landing(self) -> Landing:
        chances, _, spread, *_ = self.outcomes
        own = (self.problem.dimensions.index(spread[0]), spread[1][1:]) if spread else None
        return Landing(self.grid, chances, self.places, own)

    def beyond(self, axis: int, side: int) -> Landing | None:
        """As `landing`, for what passes an end, and with each chance times the distance past it."""
        if (axis, side) not in self._beyond:
            end, found = self.grid.axes[axis][-side], None
            distances = self.outcomes.beyond(self.problem.states[axis], end, side)
            if distances.any():
                found = Landing(self.grid, distances, self.places | {axis: np.full(1, end)})
            self._beyond[axis, side] = found
        return self._beyond[axis, side]


class Jumps:
    def __init__(self, problem: Problem, grid: Grid, kept: dict[Any, Any]) -> None:
        """A jump that depends on no choice is `kept` for as long as its parameters stay."""
        self.problem, self.grid, self.kept = problem, grid, kept

    @cached_property
    def points(self) -> Mapping[str, np.ndarray]:
        return dict(zip(self.problem.dimensions, map(np.asarray, self.grid.points), strict=True))

    def move(self, jump: Jump, v: np.ndarray) -> Move:
        problem = self.problem
        reads = set[str]().union(*(x.reads for x in (jump.cost, *jump.to.values())))
        values = [x for name, x in problem.values.items() if name in reads or jump.is_chosen]
        # These are told apart by identity: a solver changes neither in place.
        sources = laws_of(problem, jump), v if jump.is_chosen else None
        old_values, old_sources, found = self.kept.get(jump.name, (None, (), None))
        if old_values != values or any(
            x is not y for x, y in zip(sources, old_sources, strict=True)
        ):
            read = Interpolated(problem, jump, self.grid, v)
            found = Move(problem, self.grid, outcomes_of(problem, jump, self.points, read))
            self.kept[jump.name] = values, sources, found
        return found
