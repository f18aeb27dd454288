"""The change that the linearised equations call for, which stands in for a solution's error.

It is sought among the changes that the weights could make to first order. Training cannot follow
those far, since a network is not linear in its weights. Here they are added to its outputs, and so
reach well past its own accuracy.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch

from .cores import gram
from .network import CHANGE, Weights
from .recipe import to_numpy
from .residuals import Residuals, linearise, nothing
from .stages import Problem

RIDGES = (3e-3, 0.1, 3.0)
"""Over the size of the residuals, in the order in which they are tried."""
NONLINEAR, MOST_STEPS = 3e-4, 4
"""With residuals above this size, one step may not be enough."""


def _moved(weights: Weights, names: Sequence[str], move: np.ndarray) -> Weights:
    parts = torch.from_numpy(move).split([weights[name].numel() for name in names])
    found = dict(weights)
    for name, part in zip(names, parts, strict=True):
        own = weights[name]
        key = name + CHANGE if own.ndim else name
        found[key] = found.get(key, 0) + part.to(own.device).view_as(own)
    return found


def _size(rows: Residuals, weights: Weights) -> float:
    return float(rows(weights, None).vector().norm())


def _move(jacobian: np.ndarray, vector: np.ndarray, ridge: float) -> np.ndarray:
    """The normal equations are the faster way, where rounding would not swamp the ridge."""
    count = jacobian.shape[1]
    if ridge > 1e-7 * np.linalg.norm(jacobian):
        normal = gram(torch.from_numpy(jacobian)).numpy()
        normal[np.diag_indices(count)] += ridge**2
        return -scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), vector @ jacobian)
    # A QR factorisation that knows the ridge's rows to be a triangle.
    top, below = ridge * np.eye(count + 1, order="F"), np.vstack([jacobian.T, vector]).T
    both = scipy.linalg.lapack.dtpqrt(0, min(64, count), top, below, True, True)[0]
    return scipy.linalg.solve_triangular(both[:count, :count], -both[:count, count])


class Corrector:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.left = rng, 0.0
        """The largest share of a problem's residuals that its correction has left."""
        self.has_failed = False
        """Whether some residuals were large, and have stayed so."""

    def _step(
        self, weights: Weights, names: Sequence[str], problem: Problem
    ) -> tuple[Weights, float, float]:
        """With the size of the residuals on other points, before and after."""
        rows, others = problem(weights, self.rng), problem(weights, self.rng)
        if nothing in (rows, others):
            return weights, 0.0, 0.0
        vector, jacobian = map(to_numpy, linearise(rows, weights, names))
        before = _size(others, weights)
        if not np.isfinite(jacobian.sum() + vector.sum() + before):
            return weights, np.inf, np.inf
        for ridge in RIDGES:
            move = _move(jacobian, vector, max(ridge * before, 1e-12))
            if (after := _size(others, found := _moved(weights, names, move))) < before:
                return found, before, after
        return weights, before, before

    def __call__(self, weights: Weights, names: Sequence[str], problem: Problem) -> Weights:
        if not any(weights[name].numel() for name in names):
            return weights
        share = 1.0
        for _ in range(MOST_STEPS):
            weights, before, after = self._step(weights, names, problem)
            share *= after / before if 1e-11 < before < np.inf else float(before > 1)
            if before < NONLINEAR or not after < 0.7 * before:
                break
        self.left = max(self.left, share)
        self.has_failed |= share > 0.6 and after > 0.1
        return weights
