"""The residuals on fresh points, each as the relative error that it could cause."""

from collections.abc import Sequence

import numpy as np

from ..density import forward_equation
from ..networks import Networks
from ..rows import Rows, by_piece
from ..sample import Sample
from . import exits
from .output import Solution
from .value import equation

POINTS = 64
"""On each piece."""


def residuals(solution: Solution, rng: np.random.Generator) -> dict[str, float]:
    """Summed over the pieces within the declared cuts. Those beyond only stand for infinity."""
    agents, value, density = solution.agents, solution.value, solution.density
    low, high = agents.interval.first_box

    def total(rows: Sequence[Rows], networks: Networks) -> float:
        edges = networks.pieces.edges
        return float(by_piece(rows, networks)[(edges[1:] > low) & (edges[:-1] < high)].sum())

    hjb = equation(agents, value, Sample(value.networks, agents.breaks, POINTS, rng))
    inside, *edges = hjb.rows()
    found = {"hjb": total([inside], value.networks), "boundary": total(edges, value.networks)}
    if agents.may_stop:
        found["exit"] = exits.forgone(hjb)
    if density:
        inside, *edges = forward_equation(solution.population, density, POINTS, rng).rows()
        found["kfe"] = total([inside], density.networks)
        found["kfe_boundary"] = total(edges, density.networks)
    return found


def by_equation(
    solution: Solution, rng: np.random.Generator
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The error that each piece could cause, and the edges of the pieces."""
    agents, value, density = solution.agents, solution.value, solution.density
    hjb = equation(agents, value, Sample(value.networks, agents.breaks, POINTS, rng))
    parts = {"the HJB equation": (hjb.rows(), value.networks)}
    if density:
        forward = forward_equation(solution.population, density, POINTS, rng)
        parts["the forward equation"] = forward.rows(), density.networks
    return {k: (by_piece(rows, own), own.pieces.edges) for k, (rows, own) in parts.items()}
