"""Large errors in two continuous states, which a coarse mesh shows beyond its own doubt.

A density that splits its mass wrongly across a barrier leaves almost no residual. The monotone
scheme sees that on any mesh. It is not shifted here, so it says nothing of a small error.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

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
"""Along each state."""
BEYOND_DOUBT = 4.0
"""Times the last change between meshes, which at first order is about the finest one's error."""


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
    return found


def coarse_levels(problem: Problem) -> list[Level]:
    """At given prices, and within the first cuts of any infinite range. The finest is last."""
    with judging():
        marks = marks_for(problem, thorough=not problem.prices)
        return with_feasible_cuts(problem, partial(_levels, marks))


def shown(distance: float, to_coarsest: float, to_middle: float) -> float:
    """The candidate's distance from the finest level, or zero if the others leave it in doubt."""
    doubt = np.max([to_middle, to_coarsest / 3])
    return distance if distance > BEYOND_DOUBT * doubt else 0.0
