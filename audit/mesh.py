"""The meshes of the audit, which are graded by the model's functions and the candidate's shape.

A candidate is read as far as its own cuts of an infinite range. The mesh goes on beyond them,
until its own cuts no longer matter, so the error of cutting the range is part of the correction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..fd.core.grid import Grid
from ..fd.monotone.cutting import steady_trials, with_feasible_cuts
from ..fd.monotone.grading import Axis, demands_of, priors_of, with_pilot
from ..fd.monotone.level import Level, solve_on
from ..fd.monotone.moves import placed, without_density
from ..fd.monotone.plans import plan_for
from ..fd.monotone.policy import require_rules
from ..fd.monotone.scheme import Nodes, Scheme
from ..problem import Problem
from ..problem.landmarks import Landmarks
from ..problem.marks import marks_for
from .candidate import Candidate, Fields

CELLS = 2048
"""A network's residual changes its sign some tens of times, so each wave gets many cells."""
ROUGH_CELLS = (64, 512)
"""Of the first meshes. On the last, the candidate's shape is seen and the cuts are tried."""
BESIDE_A_THRESHOLD = 1e-4
"""Nodes crowd toward each of the candidate's thresholds down to this share of the state's size,
since the corrected threshold is placed by the mesh alone."""
COST_OF_A_CUT = 1e-8
"""The relative error that the mesh's own cuts may leave. Few networks come closer."""
NOT_WANTED = "The candidate has no density."


class Mesh(NamedTuple):
    problem: Problem
    marks: Landmarks
    nodes: Nodes


class Meshes:
    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self.thresholds, self.box = candidate.thresholds, candidate.box
        self.marks = _marks(problem, candidate.thresholds)
        (self.axis,) = priors_of(problem, [self.marks])
        self.problem = problem
        first = self._within_first_cuts(ROUGH_CELLS[-1]).nodes.grid
        fields = candidate.at(first.axes[0])
        self.axis = _following(self.axis, problem, first, fields, candidate)
        problem = without_density(problem, None if "g" in fields else NOT_WANTED)
        level = with_feasible_cuts(problem, self._roughly_solved)
        self.start, solve = steady_trials(level, [self.marks], stands_alone=True)
        """A coarse solution, with any cuts far enough out. Policy iteration starts from it, since
        it may not settle from a poor candidate."""
        if problem.cut_ends:
            self.start = next(placed(self.start, solve, COST_OF_A_CUT))[0]
        self.problem = self.start.problem.at_first_cuts()

    def _roughly_solved(self, problem: Problem) -> Level:
        marks, level = [self.marks], None
        for cells in ROUGH_CELLS:
            level = solve_on(
                problem,
                marks,
                nodes := self._within_first_cuts(cells).nodes,
                level,
                stands_alone=True,
            )
        assert level
        if level.controls:
            require_rules(Scheme(problem, marks, nodes), level.v, level.controls)
        return level

    def _mesh(self, problem: Problem, marks: Landmarks, x: np.ndarray) -> Mesh:
        return Mesh(problem, marks, Nodes(problem.dimensions, Grid((x, *problem.regimes.values()))))

    def _within_first_cuts(self, cells: int) -> Mesh:
        pins = self.axis.pins(cells, 1, self.thresholds, apart=1e-9)
        x = self.axis.nodes(self.axis.share_out(cells, pins), pins)
        return self._mesh(self.problem, self.marks, x)

    def inner_and_whole(self, stride: int) -> tuple[Mesh, Mesh]:
        """On the range of the candidate, and on all of it. Steps are `stride` times the usual."""
        inner = self._within_first_cuts(CELLS // stride)
        if not self.problem.cut_ends:
            return inner, inner
        x, outer = inner.nodes.grid.axes[0], self.start.grid.axes[0]
        below, above = outer[outer < x[0]], outer[outer > x[-1]]
        x = np.concatenate([below[::stride], x, above[::-stride][::-1]])
        whole = self._mesh(problem := self.start.problem, _marks(problem, ()), x)
        if self.box:
            x = x[(x >= self.box[0]) & (x <= self.box[1])]
            for axis, side, _ in problem.cut_ends:
                problem = problem.with_cut(axis, side, x[-side])
            inner = self._mesh(problem, _marks(problem, ()), x)
        return inner, whole


def _marks(problem: Problem, thresholds: Sequence[float]) -> Landmarks:
    (marks,) = marks_for(problem, thorough=not problem.prices)
    layers = [(x, BESIDE_A_THRESHOLD * min(marks.scale, abs(x) or np.inf)) for x in thresholds]
    return marks._replace(layers=[*marks.layers, *layers])


def _following(
    prior: Axis, problem: Problem, grid: Grid, fields: Fields, candidate: Candidate
) -> Axis:
    """The grading for a solution of the candidate's shape, which has these fields on the grid."""
    x, plan = grid.axes[0], plan_for(problem)
    masses = np.nan_to_num(fields["g"], posinf=0) * grid.cell_sizes() if "g" in fields else None
    demands = demands_of(problem, grid, fields["v"], masses, 0)
    density = with_pilot(prior, x, demands, plan.adaptation, plan.shortest[0])
    held = [problem.outputs.atoms[name][1] for name, mass in candidate.atoms.items() if mass.any()]
    return Axis(prior.marks, density, x, binds=(True, 1 in held))
