"""Large errors in two continuous states, which a coarse mesh shows beyond its own doubt.

A density that splits its mass wrongly across a barrier leaves almost no residual. The monotone
scheme sees that on any mesh. It is not shifted here, so it says nothing of a small error.
"""

from collections.abc import Sequence
from functools import partial

from ..fd.core.grid import Grid
from ..fd.monotone.cutting import with_feasible_cuts
from ..fd.monotone.grading import priors_of
from ..fd.monotone.level import Level, solve_on
from ..fd.monotone.scheme import Nodes
from ..problem import Problem
from ..problem.landmarks import Landmarks
from ..problem.marks import marks_for
from .api import judging

CELLS = (32, 64, 128)
"""Along each state. The first mesh is only a start for the others."""
BEYOND_DOUBT = 4.0
"""Times the change between the meshes, which at first order is about the finer one's error."""


def _levels(marks: Sequence[Landmarks], problem: Problem) -> list[Level]:
    found = list[Level]()
    for cells in CELLS:
        axes = []
        for axis in priors_of(problem, marks):
            pins = axis.pins(cells, len(marks), (), apart=1e-9)
            axes.append(axis.nodes(axis.share_out(cells, pins), pins))
        nodes = Nodes(problem.dimensions, Grid((*axes, *problem.regimes.values())))
        near = found[-1] if found else None
        found.append(solve_on(problem, marks, nodes, near, stands_alone=True))
    return found[1:]


def coarse_levels(problem: Problem) -> list[Level]:
    """At given prices, and within the first cuts of any infinite range. The finer is last."""
    with judging():
        marks = marks_for(problem, thorough=not problem.prices)
        return with_feasible_cuts(problem, partial(_levels, marks))


def shown(distance: float, change: float) -> float:
    """A distance from the finer level, or zero if the change between the two leaves it in doubt."""
    return distance if distance > BEYOND_DOUBT * change else 0.0
