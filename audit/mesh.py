"""The meshes of the audit, which are graded by the model's functions and the candidate's shape.

A candidate is read as far as its own cuts of an infinite range. The mesh goes on beyond them,
until its own cuts no longer matter, so the error of cutting the range is part of the correction.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..fd.core.grid import Grid
from ..fd.monotone.cutting import steady_trials
from ..fd.monotone.grading import Axis, demands_of, priors_of, with_pilot
from ..fd.monotone.level import Level, solve_on
from ..fd.monotone.moves import placed, without_density
from ..fd.monotone.plans import plan_for
from ..fd.monotone.policy import require_rules
from ..fd.monotone.scheme import Nodes, Scheme
from ..problem import Problem
from ..problem.landmarks import Landmarks
from ..problem.marks import marks_for
from ..problem.standstill import with_feasible_cuts
from .candidate import Candidate, Fields

CELLS = {1: 2048, 2: 192}
"""By the number of states. A network's residual changes its sign some tens of times, so each wave
gets several cells. Two states share theirs out by what each asks for."""
ROUGH_CELLS = {1: (64, 512), 2: (16, 48)}
"""Of the first meshes. On the last, the candidate's shape is seen and the cuts are tried."""
PIECES = {1: 64, 2: 48}
"""Of a continuous draw. They are more than a solver's, so that the error of those shows."""
FOR_EXIT = 1.5
"""More cells in two states, where a curved boundary leaves the density of first order."""
FEWEST_CELLS = 8
MOST_STRETCH = 4.0
"""The factor by which one of two states may get more cells, and the other fewer."""
BESIDE_A_THRESHOLD = 1e-4
"""Nodes crowd toward each of the candidate's thresholds down to this share of the state's size,
since the corrected threshold is placed by the mesh alone."""
CROWD, CROWDED = 3, 0.01
"""Pieces crowd if one of them, at least so many from both ends, is shorter than this share of its
distance from the nearer end."""
COST_OF_A_CUT = {1: 1e-8, 2: 1e-5}
"""The relative error that the mesh's own cuts may leave. Few networks come closer."""
VANISHED = 1e-10
"""A share of v's size on the focus."""
NOT_WANTED = "The candidate has no density."


class Mesh(NamedTuple):
    problem: Problem
    marks: Sequence[Landmarks]
    nodes: Nodes


class Gradings:
    """Along each state, within the declared cuts."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        low, high = problem.intervals[0].box
        self.thresholds, self.box = (
            [x for x in candidate.thresholds if low < x < high],
            _box_worth_reading(candidate, problem),
        )
        self.marks, self.count = (
            _with_crowds(_marks(problem, candidate.thresholds), candidate),
            len(problem.states),
        )
        self.axes, self.problem, self.stretch = (
            priors_of(problem, self.marks),
            problem,
            _stretch(candidate, problem),
        )
        first = self.within_first_cuts(ROUGH_CELLS[self.count][-1]).nodes.grid
        fields = candidate.at(*first.axes[: self.count])
        self.has_density = "g" in fields
        self.axes = [
            _following(x, k, problem, first, fields, candidate) for k, x in enumerate(self.axes)
        ]

    def _mesh(self, problem: Problem, marks: Sequence[Landmarks], x: Sequence[np.ndarray]) -> Mesh:
        return Mesh(
            problem, marks, Nodes(problem.dimensions, Grid((*x, *problem.regimes.values())))
        )

    def within_first_cuts(self, cells: int) -> Mesh:
        x = []
        for axis, stretch in zip(self.axes, self.stretch, strict=True):
            own = max(round(cells * stretch), FEWEST_CELLS)
            pins = axis.pins(own, self.count, self.thresholds, apart=1e-9)
            x.append(axis.nodes(axis.share_out(own, pins), pins))
        return self._mesh(self.problem, self.marks, x)


class Meshes(Gradings):
    """For a stationary problem."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        if any(x.draws for x in problem.process.landing):
            problem = problem.with_pieces(PIECES[len(problem.states)])
        super().__init__(problem, candidate)
        problem = without_density(problem, None if self.has_density else NOT_WANTED)
        level = with_feasible_cuts(problem, self._roughly_solved)
        self.start, solve = steady_trials(level, self.marks, stands_alone=True)
        """A coarse solution, with any cuts far enough out. Policy iteration starts from it, since
        it may not settle from a poor candidate."""
        if problem.cut_ends:
            self.start = next(placed(self.start, solve, COST_OF_A_CUT[self.count]))[0]
        self.problem = self.start.problem.at_first_cuts()

    def _roughly_solved(self, problem: Problem) -> Level:
        marks, level = self.marks, None
        for cells in ROUGH_CELLS[self.count]:
            level = solve_on(
                problem,
                marks,
                nodes := self.within_first_cuts(cells).nodes,
                level,
                stands_alone=True,
            )
        assert level
        if level.controls:
            require_rules(Scheme(problem, marks, nodes), level.v, level.controls)
        return level

    def inner_and_whole(self, stride: int) -> tuple[Mesh, Mesh]:
        """On the range of the candidate, and on all of it. Steps are `stride` times the usual."""
        regimes = prod(x.size for x in self.problem.regimes.values())
        cells = CELLS[self.count] / stride
        if self.count > 1:
            has_exit = self.problem.objective and self.problem.objective.exit_value
            cells *= (FOR_EXIT if has_exit and not self.problem.controls else 1) / regimes**0.5
        inner = self.within_first_cuts(round(cells))
        if not self.problem.cut_ends:
            return inner, inner
        axes = []
        for x, outer in zip(
            inner.nodes.grid.axes[: self.count], self.start.grid.axes, strict=False
        ):
            below, above = outer[outer < x[0]], outer[outer > x[-1]]
            axes.append(np.concatenate([below[::stride], x, above[::-stride][::-1]]))
        whole = self._mesh(problem := self.start.problem, _marks(problem, ()), axes)
        if self.box:
            axes = [
                x[(x >= low) & (x <= high)] for x, (low, high) in zip(axes, self.box, strict=True)
            ]
            for axis, side, _ in problem.cut_ends:
                problem = problem.with_cut(axis, side, axes[axis][-side])
            inner = self._mesh(problem, _marks(problem, ()), axes)
        return inner, whole


def _box_worth_reading(
    candidate: Candidate, problem: Problem
) -> Sequence[tuple[float, float]] | None:
    """Its own; but the declared cut, where v vanishes on the way and controls read its slope.

    Exponential utility makes v fall by many factors of e across each of the mesh's last cells.
    """
    if not (candidate.box and problem.controls and len(problem.states) == 1):
        return candidate.box
    (interval,), ends = problem.intervals, list(candidate.box[0])
    size = np.abs(candidate.at(np.linspace(*interval.focus, 9))["v"]).max()
    for side in (k for k in (0, 1) if interval.ends[k].is_infinite):
        if np.abs(candidate.at(np.array([ends[side]]))["v"]).max() < VANISHED * size:
            ends[side] = interval.box[side]
    return [(ends[0], ends[1])]


def _stretch(candidate: Candidate, problem: Problem) -> list[float]:
    """Two states get cells as the candidate has pieces, if it tells."""
    if len(candidate.edges) < 2:
        return [1.0] * len(problem.states)
    pairs = zip(candidate.edges, problem.intervals, strict=True)
    first, second = (((x >= own.box[0]) & (x <= own.box[1])).sum() + 1 for x, own in pairs)
    factor = float(np.clip(np.sqrt(first / second), 1 / MOST_STRETCH, MOST_STRETCH))
    return [factor, 1 / factor]


def _marks(problem: Problem, thresholds: Sequence[float]) -> list[Landmarks]:
    marks, *others = marks_for(problem, thorough=not problem.prices)
    layers = [(x, BESIDE_A_THRESHOLD * min(marks.scale, abs(x) or np.inf)) for x in thresholds]
    return [marks._replace(layers=[*marks.layers, *layers]), *others]


def _with_crowds(marks: list[Landmarks], candidate: Candidate) -> list[Landmarks]:
    """With a layer along each state where the candidate's pieces are shortest, if they crowd."""
    for axis, edges in enumerate(candidate.edges):
        own, inner = (
            marks[axis],
            edges[(edges >= marks[axis].ends[0].at) & (edges <= marks[axis].ends[1].at)],
        )
        if inner.size > 2 * CROWD:
            widths = np.diff(inner)[CROWD - 1 : 1 - CROWD]
            k = int(widths.argmin()) + CROWD - 1
            spread = min(inner[k] - inner[0], inner[-1] - inner[k + 1])
            if widths.min() < CROWDED * spread:
                layer = inner[k], max(widths.min(), BESIDE_A_THRESHOLD * spread)
                marks[axis] = own._replace(layers=[*own.layers, layer])
    return marks


def _following(
    prior: Axis, axis: int, problem: Problem, grid: Grid, fields: Fields, candidate: Candidate
) -> Axis:
    """The grading for a solution of the candidate's shape, which has these fields on the grid."""
    x, plan = grid.axes[axis], plan_for(problem)
    masses = np.nan_to_num(fields["g"], posinf=0) * grid.cell_sizes() if "g" in fields else None
    demands = demands_of(problem, grid, fields["v"], masses, axis)
    density = with_pilot(prior, x, demands, plan.adaptation, plan.shortest[axis])
    atoms = {**fields, **candidate.atoms}
    is_held = any(
        end == (problem.states[axis], 1) and np.any(atoms.get(name, 0))
        for name, end in problem.outputs.atoms.items()
    )
    return Axis(prior.marks, density, x, binds=(True, is_held))
