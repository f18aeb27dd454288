"""A system on grids that are graded alike, each solve started from the one before."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...models import NotConverged
from ...models.declared.functions import Term
from ...numerics.newton import crosses
from ...numerics.refinement import moved_on, weight_for
from ...numerics.stencils import interpolated
from ...problem import Problem
from ...problem.system import ends
from ...problem.system.equations import Equations, Terms
from ...problem.system.survey import marks_of
from ..core.solver import Shape
from . import search
from .grading import STEPS, Axis
from .scheme import Scheme, Solution
from .search import Solved

Start = Callable[[list[np.ndarray]], Solution]
"""Something near a solution, on any nodes."""

FINER = {1: 8, 2: 2}
"""Times the cells, by the number of states, for a solution too steep for the coarsest grid."""
REGRADINGS = {1: 12, 2: 2}
"""The most pilots. Beside a singular end, each goes some decades closer."""
SHORTER_MOVES = 3
"""Halvings of a move to new nodes. They turn steps ten times as fine into a change of a third."""
CLEARLY_SMOOTHER = 1.2
"""Of two solutions, one that needs this factor fewer cells is taken for the true one."""
LEANS = 0.2
"""With a mean lean above this, the scheme has lost an order."""
CROWDED, LAYER = 1e-9, 1e3
"""A first step this short shows that an end is truly singular. Its effect on the derivatives has
faded at so many times that distance."""
HAIR = 1e-8
"""A share of a range that is above the error of a slope, and below the goal of refinement."""
KEEPS_MOVING = "The answer keeps moving as the grid is refined"
REMEDY = "A condition may be missing or wrong, or the solution may be infinite somewhere."


class Level(NamedTuple):
    axes: list[np.ndarray]
    terms: dict[Term, np.ndarray]
    numbers: dict[str, float]
    solved: Solved

    @classmethod
    def of(cls, solved: Solved) -> "Level":
        axes, _, numbers = solved.solution
        return cls(axes, solved.scheme.all_terms(solved.point), numbers, solved)

    def terms_on(self, axes: Sequence[np.ndarray]) -> Terms:
        width = 6 if self.solved.scheme.accurate else 4
        found = interpolated(np.array(list(self.terms.values())), self.axes, list(axes), width)
        return dict(zip(self.terms, found, strict=True))

    def layer(self, axis: int, side: int) -> float:
        """The depth of the nodes that feel a singular end, or zero if it is none.

        Pilots crowd toward such an end for as long as they may. An unknown that rises like a low
        power is then still some way from its limit, and the first nodes must bridge that gap.
        """
        step = abs(self.axes[axis][1 - 3 * side] - side)
        is_singular = self.solved.scheme.equations.singular[axis, side]
        return LAYER * step if is_singular and step < CROWDED else 0.0

    def margins(self) -> list[list[float]]:
        """How far inside each end the definitions are read, which gives their limits there.

        Where a residual sets a slope to zero, rounding would decide the sign of a divisor.
        """
        given = {place[:2] for place in self.solved.scheme.equations.on_ends}
        return [
            [self.layer(axis, side) or HAIR * ((axis, side) in given) for side in (0, 1)]
            for axis in range(len(self.axes))
        ]

    def extrapolated(self, coarse: "Level", order: int) -> "Level":
        """The change is read at the coarse nodes, where it is known best."""
        weight = weight_for(order, (self.axes[0].size - 1) / (coarse.axes[0].size - 1))
        ours = self.terms_on(coarse.axes)
        changes = coarse._replace(terms={k: ours[k] - x for k, x in coarse.terms.items()})
        return self._replace(
            terms={k: self.terms[k] + weight * x for k, x in changes.terms_on(self.axes).items()},
            numbers=moved_on(coarse.numbers, self.numbers, weight),
        )


class Grids:
    """Of fourth order, or of third where it leans; if that finds no solution, upwinded."""

    def __init__(self, problem: Problem, checked: bool = True, start: Start | None = None) -> None:
        """The search begins at the model's guess, or else at a `start` that is near a solution."""
        self.equations = equations = Equations(problem)
        self.marks = marks_of(equations)
        self.gradings = [
            Axis.prior(STEPS[equations.count], marks, equations.count == 1 and not low)
            for marks, (low, _) in zip(self.marks, problem.box.values(), strict=True)
        ]
        more = tuple(n * FINER[equations.count] for n in self.cells)
        if start:
            self.gradings = self._following(start(self.nodes(more)))
            first, route = self._unsolved(start(self.nodes(self.cells))), None
        else:
            first, route = search.from_guess(equations, self.nodes(self.cells), self.nodes(more))
            if route.is_finer:
                self.gradings = self._following(first.solution)
        if not (pilot := self._next_pilot(first)):
            raise self.lost(self.cells)
        self.pilot = pilot
        if self.closures:
            search.require_regular(*self.pilot[:2])
        for other in search.from_nearby_guesses(first, route) if checked and route else ():
            self._require_same(other)
        for _ in range(REGRADINGS[equations.count]):
            finer = self._following(self.pilot.solution)
            if not any(map(Axis.is_finer, finer, self.gradings)):
                break
            self._move_toward(finer)
        self.accurate = self.pilot.scheme.accurate
        if any(x.order == ends.FAR_ORDER for x in self.closures.values()):
            self._raise_closures()

    @property
    def cells(self) -> Shape:
        return tuple(x.cells for x in self.gradings)

    def nodes(self, cells: Shape) -> list[np.ndarray]:
        return [x.nodes(n) for x, n in zip(self.gradings, cells, strict=True)]

    def _following(self, pilot: Solution) -> list[Axis]:
        return [x.following(pilot, k) for k, x in enumerate(self.gradings)]

    def _unsolved(self, start: Solution) -> Solved:
        scheme = Scheme(self.equations, start, accurate=False)
        if not (point := scheme.origin()):
            raise NotConverged("The equations are not finite at the start.")
        return Solved(scheme, point, converged=False)

    def _require_same(self, other: Solved) -> None:
        polished = self._solve(other, self.cells, self.pilot.scheme.accurate)
        if (
            not polished
            or (gap := search.distance(self.equations, self.pilot.solution, polished.solution))
            <= search.APART
        ):
            return
        # A coarse grid has solutions with poles or kinks that the equations do not have.
        if crosses(self.pilot.point, polished.point):
            return
        ours, theirs = (
            sum(x.cells for x in self._following(y.solution)) for y in (self.pilot, polished)
        )
        if CLEARLY_SMOOTHER * theirs < ours:
            self.pilot = polished
        elif theirs < CLEARLY_SMOOTHER * ours:
            raise NotConverged(
                f"The answer changes with the guess: moving that by {search.NUDGE:.0%} gives "
                f"another solution, {gap:.2g} of its size away. A condition may be missing; if "
                "there are several solutions, give a guess that is clearly nearer to one."
            )

    def _solve(self, near: Solved, cells: Shape, accurate: bool) -> Solved | None:
        axes = self.nodes(cells)
        return search.from_solution(self.equations, near.solution, axes, accurate, self.closures)

    def _move_toward(self, finer: list[Axis]) -> None:
        """Continuation in the nodes: if the pilot is too poor a start there, go part of the way."""
        before = self.gradings
        for _ in range(SHORTER_MOVES + 1):
            self.gradings = finer
            if pilot := self._next_pilot(self.pilot):
                self.pilot = pilot
                return
            finer = [x.halfway_from(y) for x, y in zip(finer, before, strict=True)]
        raise self.lost(self.cells)

    def _next_pilot(self, near: Solved) -> Solved | None:
        operators = near.scheme.operators(near.point)
        closures = ends.closures_of(self.equations, operators, near.scheme.start.axes)
        # An equation that divides by a second derivative cannot have a straight end.
        for change in (0, 1) if closures else (0,):
            self.closures = ends.raised(closures, change)
            if found := self._solve(near, self.cells, True):
                return found
            if upwinded := self._solve(near, self.cells, False):
                return self._solve(upwinded, self.cells, True) or upwinded
        return None

    def _closed_at(self, near: Solved, change: int) -> Solved | None:
        solution, closures = near.solution, ends.raised(self.closures, change)
        return search.from_solution(
            self.equations, solution, solution.axes, self.accurate, closures, 1
        )

    def _raise_closures(self) -> None:
        """Their orders make an asymptotic series, which is followed while its terms shrink fast."""
        found = [self.pilot, self._closed_at(self.pilot, 1)]
        while found[-1] and len(found) <= ends.HIGHEST_ORDER - ends.FAR_ORDER:
            one, other, last = *found[-2:], self._closed_at(found[-1], 2)
            assert one and other
            moves = [
                search.distance(self.equations, other.solution, x.solution)
                for x in (one, last)
                if x
            ]
            if not (last and moves[1] < moves[0] / 3):
                return
            self.pilot, self.closures = other, ends.raised(self.closures, 1)
            found.append(last)

    def lost(self, cells: Shape) -> NotConverged:
        nodes = " x ".join(str(n + 1) for n in cells)
        if any(n < own for n, own in zip(cells, self.cells, strict=True)):
            return NotConverged(
                f"The grid is too coarse: its error needs a solution on {nodes} nodes, and there "
                "is none. Use more nodes."
            )
        return NotConverged(
            f"{KEEPS_MOVING}: on {nodes} nodes, Newton's method finds none near the last. {REMEDY}"
        )

    def _order(self, solved: Solved) -> int:
        leans = np.abs(solved.scheme.leans).mean(axis=tuple(range(2, solved.scheme.leans.ndim)))
        return (4 if self.accurate else 2) - bool(leans.max() > LEANS)

    def solutions(self, sizes: Iterable[Shape]) -> Iterator[tuple[Level, Sequence[int]]]:
        """Each with the order of its error."""
        near = self.pilot
        for cells in sizes:
            if (solved := self._solve(near, cells, self.accurate)) is None:
                raise self.lost(cells)
            yield Level.of(near := solved), [self._order(solved)]

    def rivals(self, level: Level) -> Iterator[Level]:
        """The solution if the open ends were closed at the next order up, and at the next down."""
        for change in (1, -1) if level.solved.scheme.closures else ():
            if found := self._closed_at(level.solved, change):
                yield Level.of(found)
