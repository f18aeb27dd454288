"""Derivatives and interpolation of any order on uneven nodes."""

from math import factorial
from typing import NamedTuple

import numpy as np


class Stencil(NamedTuple):
    """For each of some points, the nodes that it reads and their weights."""

    nodes: np.ndarray
    weights: np.ndarray

    def read(self, values: np.ndarray, axis: int) -> np.ndarray:
        found = np.einsum(
            "...ij,ij->...i", values.swapaxes(axis, -1)[..., self.nodes], self.weights
        )
        return found.swapaxes(axis, -1)

    def differentiate(self, values: np.ndarray, axis: int) -> np.ndarray:
        """At the nodes themselves, from differences: a tiny step then loses no digits."""
        along = values.swapaxes(axis, -1)
        rises = along[..., self.nodes] - along[..., None]
        return np.einsum("...ij,ij->...i", rises, self.weights).swapaxes(axis, -1)


def stencils(x: np.ndarray, at: np.ndarray, width: int, orders: int = 1) -> list[Stencil]:
    """For the value and the first derivatives at some points, each from its nearest nodes."""
    width = min(width, x.size)
    starts = (np.searchsorted(x, at) - width // 2).clip(0, x.size - width)
    nodes = starts[:, None] + np.arange(width)
    offsets = x[nodes] - at[:, None]
    # Taylor coefficients at each point of Lagrange's polynomials, one factor after another.
    taylor = np.zeros((orders, *nodes.shape))
    taylor[0] = 1
    for k in range(width):
        others = np.arange(width) != k
        grown = -offsets[:, [k]] * taylor[:, :, others]
        grown[1:] += taylor[:-1, :, others]
        taylor[:, :, others] = grown / (x[nodes[:, others]] - x[nodes[:, [k]]])
    return [Stencil(nodes, factorial(order) * each) for order, each in enumerate(taylor)]


def interpolated(
    values: np.ndarray, axes: list[np.ndarray], new_axes: list[np.ndarray], width: int
) -> np.ndarray:
    """Between tensor grids, along the last axes of `values`."""
    for axis, (old, new) in enumerate(zip(axes, new_axes, strict=True), -len(axes)):
        values = stencils(old, new, width)[0].read(values, axis)
    return values
