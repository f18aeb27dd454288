"""v between the nodes of a grid, for the choices at a jump."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ...problem import Problem
from ...problem.form import Jump
from .grid import Grid
from .landing import neighbours

Stencil = list[tuple[np.ndarray, Any]]


def _cubic(x: np.ndarray, places: np.ndarray) -> Stencil:
    """The blend of the parabolas through each node of a cell and its neighbours (Overhauser, 1968).

    Its slope is continuous, so it has its peaks between the nodes.
    """
    places = np.clip(places, x[0], x[-1])
    cell = (np.searchsorted(x, places) - 1).clip(0, x.size - 2)
    step = x[cell + 1] - x[cell]
    share = (places - x[cell]) / step
    nodes = [np.maximum(cell - 1, 0), cell, cell + 1, np.minimum(cell + 2, x.size - 1)]
    weights = [0.0, 1 - share, share, 0.0]
    bulge = -share * (1 - share) * step
    for outer, near, far, blend in ((0, 1, 2, 1 - share), (3, 2, 1, share)):
        beside = np.abs(x[nodes[outer]] - x[nodes[near]])
        # Beyond an end there is no node, and so no bend.
        factor = bulge * blend * (beside > 0) / (step + beside)
        ratio = step / np.where(beside > 0, beside, 1)
        weights[far] = weights[far] + factor
        weights[near] = weights[near] - factor * (1 + ratio)
        weights[outer] = weights[outer] + factor * ratio
    return list(zip(nodes, weights, strict=True))


class Interpolated:
    """v between the nodes, where one jump leads."""

    def __init__(self, problem: Problem, jump: Jump, grid: Grid, v: np.ndarray) -> None:
        self.problem, self.jump, self.v = problem, jump, v
        self.axes = {k: np.asarray(x) for k, x in zip(problem.dimensions, grid.axes, strict=True)}

    def marks(self, state: str) -> np.ndarray:
        return self.axes[state]

    def _stencil(self, state: str, places: np.ndarray, is_smooth: bool) -> Stencil:
        if is_smooth and state in self.jump.to and state not in self.problem.regimes:
            return _cubic(self.axes[state], places)
        return neighbours(self.axes[state], places)

    def __call__(self, points: Mapping[str, np.ndarray], is_smooth: bool = False) -> np.ndarray:
        stencils = [self._stencil(state, points[state], is_smooth) for state in self.axes]
        corners = (zip(*corner, strict=True) for corner in product(*stencils))
        return np.asarray(sum(self.v[nodes] * prod(weights) for nodes, weights in corners))
