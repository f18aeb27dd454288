"""How far a `System`'s unknowns could be from what its small residuals suggest."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....models.declared.functions import Term
from ...core.network import Weights
from ...core.residuals import linearise
from .functions import Functions
from .rows import Problem

RIDGE = 1e-9
"""Keeps out the changes of the weights that rounding alone tells from none."""


class Sensitivity(NamedTuple):
    """Among the changes that the weights can make, all relative."""

    steps: list[Tensor]
    """Each unknown's change in a step of Gauss and Newton's."""

    def distance(self, other: "Sensitivity | None" = None) -> float:
        """The largest change of an unknown; or how far that is from another's."""
        theirs = other.steps if other else [0 * x for x in self.steps]
        gaps = [float((x - y).norm()) for x, y in zip(self.steps, theirs, strict=False)]
        return max(gaps, default=np.inf)


def sensitivity(functions: Functions, problem: Problem, weights: Weights) -> Sensitivity:
    names = ["network", *functions.powers, *functions.number_weights]
    rows, jacobian = linearise(problem, weights, names)
    if not (rows.isfinite().all() and jacobian.isfinite().all()):
        return Sensitivity([])
    even = functions.place(list(np.random.default_rng(0).random((functions.space.count, 300))))
    sizes = {Term(name): x for name, x in problem.largest.items()}
    values = linearise(functions.toward(dict.fromkeys(sizes, 0.0), sizes, even), weights, names)[1]
    unit = torch.eye(jacobian.shape[1], dtype=rows.dtype, device=rows.device)
    moves = torch.cat([values, unit[len(unit) - len(functions.guesses) :]])
    padded = torch.cat([rows, 0 * unit[0]])[:, None]
    triangle = torch.linalg.qr(torch.cat([torch.cat([jacobian, RIDGE * unit]), padded], 1), "r")[1]
    gains = torch.linalg.solve_triangular(triangle[:-1, :-1], moves, upper=True, left=False)
    heights = [300] * len(sizes) + [1] * len(functions.guesses)
    return Sensitivity(list((gains @ triangle[:-1, -1]).split(heights)))
