"""The nodes on which the fields of all the trainings are joined.

The ends of a range, its thresholds and the kinks of the model's functions are its landmarks. They
move with the parameters, and a field at a fixed state is not smooth where one passes. So a state is
measured by its position among them: position 1.5 is halfway from the second landmark to the third.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from ...models.quadrature import trapezoid_weights

DEGREE = 5
"""Of the polynomial that reads a field between the evenly spaced nodes of a piece."""
PIECES = {1: 240, 2: 26, 3: 8}
"""Along each state, by their number."""
DIGITS = 6
"""Of the position of an edge. On a shorter piece, rounding would decide the derivatives."""
BESIDE = 1e-9
"""A field may jump at a landmark. The nearest node on each side is so far from it."""
AT_AN_END = 1e-4
"""Nodes within this share of the range from an end, where g may be infinite, carry no weight."""


def positions_of(x: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """`landmarks` has one row, or one for each point."""
    gaps = np.diff(landmarks).clip(1e-300)
    return ((x[:, None] - landmarks[..., :-1]) / gaps).clip(0, 1).sum(axis=1)


class Axis(NamedTuple):
    nodes: np.ndarray
    """Their positions."""
    starts: np.ndarray
    """The first node of each piece."""

    @classmethod
    def following(cls, x: np.ndarray, landmarks: np.ndarray, pieces: int) -> Self:
        """With edges on every so many of the nodes x of a result, which suit its curvature."""
        x = positions_of(x[(x >= landmarks[0]) & (x <= landmarks[-1])], landmarks)
        graded = np.interp(np.linspace(0, x.size - 1, 3 * pieces // 4), np.arange(x.size), x)
        # At other parameters the curvature may lie elsewhere, so no piece is very long.
        longest, count = 4 * (landmarks.size - 1) / pieces, landmarks.size - 1
        nodes, starts = list[float](), list[int]()
        for k in range(count):
            edges = np.unique(graded.round(DIGITS).clip(k, k + 1).tolist() + [k, k + 1.0])
            edges[0], edges[-1] = k + BESIDE * (k > 0), k + 1 - BESIDE * (k + 1 < count)
            for low, high in zip(edges, edges[1:], strict=False):
                parts = int(np.ceil((high - low) / longest))
                starts += range(len(nodes), len(nodes) + DEGREE * parts, DEGREE)
                nodes += np.linspace(low, high, DEGREE * parts + 1)[:-1].tolist()
            nodes.append(edges[-1])
        return cls(np.array(nodes), np.array(starts))

    def placed(self, landmarks: np.ndarray) -> np.ndarray:
        return np.interp(self.nodes, np.arange(landmarks.size), landmarks)

    def stencil(self, positions: np.ndarray, is_linear: bool) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that each point reads, and their weights."""
        degree = 1 if is_linear else DEGREE
        starts = np.arange(self.nodes.size - 1) if is_linear else self.starts
        first = starts[np.searchsorted(self.nodes[starts[1:]] - BESIDE, positions, "right")]
        low, high = self.nodes[first], self.nodes[first + degree]
        steps = np.arange(degree + 1)
        distances = (degree * (positions - low) / (high - low))[:, None] - steps
        weights = [(distances[:, steps != k] / (k - steps[steps != k])).prod(axis=1) for k in steps]
        return first[:, None] + steps, np.transpose(weights)


class Mesh(NamedTuple):
    """Its nodes are in C order, with the combinations of regimes last."""

    axes: tuple[Axis, ...]
    regimes: int

    def reading(
        self, positions: Sequence[np.ndarray], regime: np.ndarray, is_linear: bool = False
    ) -> scipy.sparse.csr_array:
        """The matrix from a field on the nodes to its values at some points."""
        count = regime.size
        index, weights = np.zeros((count, 1), int), np.ones((count, 1))
        for axis, own in zip(self.axes, positions, strict=True):
            nodes, each = axis.stencil(own, is_linear)
            index = (index[:, :, None] * axis.nodes.size + nodes[:, None]).reshape(count, -1)
            weights = (weights[:, :, None] * each[:, None]).reshape(count, -1)
        columns = index * self.regimes + regime[:, None]
        size = self.regimes * np.prod([x.nodes.size for x in self.axes])
        rows = np.arange(count + 1) * index.shape[1]
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (count, size))

    def weights(self, landmarks: Sequence[np.ndarray]) -> np.ndarray:
        """Their products with a field have its root mean square as their norm."""
        along = []
        for axis, own in zip(self.axes, landmarks, strict=True):
            shares = (axis.placed(own) - own[0]) / (own[-1] - own[0])
            along.append(trapezoid_weights([shares]) * (np.abs(shares - 0.5) < 0.5 - AT_AN_END))
        found = reduce(np.multiply.outer, [*along, np.ones(self.regimes)]).ravel()
        return np.sqrt(found / found.sum())
