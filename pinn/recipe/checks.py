"""The residuals on fresh points, each as the relative error that it could cause."""

from collections.abc import Sequence

import numpy as np

from . import exits
from .density import forward_equation
from .networks import Networks
from .output import Solution
from .rows import Rows, by_piece
from .sample import Sample
from .value import equation

POINTS = 64
"""On each piece."""


def residuals(solution: Solution, rng: np.random.Generator) -> dict[str, float]:
    """They are summed over the pieces within the declared cuts. Those beyond only stand for infinity."""
    agents, value, density = solution.agents, solution.value, solution.density
    low, high = agents.interval.first_box

    def total(rows: Sequence[Rows], networks: Networks) -> float:
        edges = networks.pieces.edges
        return float(by_piece(rows, networks)[(edges[1:] > low) & (edges[:-1] < high)].sum())

    hjb = equation(agents, value, Sample(value.networks, agents.marks, POINTS, rng))
    inside, *edges = hjb.rows()
    found = {"hjb": total([inside], value.networks), "boundary": total(edges, value.networks)}
    if agents.objective.exit_value:
        found["exit"] = exits.forgone(hjb)
    if density:
        sample = Sample(density.networks, agents.marks, POINTS, rng)
        inside, *edges = forward_equation(agents, value, density, sample).rows()
        found["kfe"] = total([inside], density.networks)
        found["kfe_boundary"] = total(edges, density.networks)
    return found
