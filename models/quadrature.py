"""Integrals on tensor grids."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np


class Discrete(np.ndarray):
    """The values of a state that has regimes: an axis along which integrals are sums."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from an axis is no axis.
        return array[()] if return_scalar else array


def trapezoid_weights(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The size of the cell around each node of a tensor grid."""
    weights = np.ones(())
    for nodes in axes:
        edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
        sizes = np.ones(nodes.size) if isinstance(nodes, Discrete) else edges[1:] - edges[:-1]
        weights = np.multiply.outer(weights, sizes)
    return weights


def running_integral(values: np.ndarray, nodes: np.ndarray, axis: int = 0) -> np.ndarray:
    """By the trapezoid rule from the first node. SciPy's takes a third of a second to import."""
    if isinstance(nodes, Discrete):
        return values.cumsum(axis)
    along = np.moveaxis(values, axis, -1)
    found = np.zeros_like(along, float)
    np.cumsum((along[..., 1:] + along[..., :-1]) * (np.diff(nodes) / 2), -1, out=found[..., 1:])
    return np.moveaxis(found, -1, axis)


def cumulative(density: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """g_c: the joint distribution function of max(density, 0)."""
    total = np.maximum(density, 0)
    for axis, nodes in enumerate(axes):
        total = running_integral(total, nodes, axis)
    return total / (total.flat[-1] or 1.0)


def means(axes: Mapping[str, np.ndarray], masses: np.ndarray) -> dict[str, float]:
    """The mean of each state, from the masses at the nodes."""
    pairs = zip(axes, np.ix_(*axes.values()), strict=True)
    return {f"mean_{name}": (masses * x).sum() / masses.sum() for name, x in pairs}


_unit_rule = cache(np.polynomial.legendre.leggauss)


def lobatto_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Lobatto points and weights on (0, 1). The first and the last are its ends."""
    legendre = np.polynomial.Legendre.basis(order - 1)
    points = np.array([-1, *legendre.deriv().roots(), 1])
    return (points + 1) / 2, 1 / (order * (order - 1) * legendre(points) ** 2)


def gauss_rule(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on each piece between edges (along the last axis)."""
    unit_points, unit_weights = _unit_rule(order)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    points = edges[..., :-1, None] + half * (1 + unit_points)
    return points.reshape(shape), (half * unit_weights).reshape(shape)
