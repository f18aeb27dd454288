"""Masses at points, as masses at the nodes of a grid."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.sparse

from ..models.quadrature import Discrete, gauss_rule


@cache
def edge(axis: int, side: int, depth: int = 0) -> tuple[slice, ...]:
    """The index of a grid's nodes on one end, or so many steps from it. It keeps the axis."""
    start = -1 - depth if side else depth
    return (slice(None),) * axis + (slice(start, start + 1 or None),)


def projection(
    nodes: np.ndarray, breaks: Sequence[float] = ()
) -> tuple[np.ndarray, scipy.sparse.csc_array]:
    """Points and a matrix P such that P @ density(points) is the mass that each node stands for.

    Mass between two nodes is shared between them so that its mean is kept. A density taken at the
    nodes instead would sit up to half a cell off. `breaks` are where the density jumps.
    """
    if isinstance(nodes, Discrete):
        return nodes, sharing(nodes, nodes)
    if len(breaks):
        points, weights = gauss_rule(np.union1d(nodes, breaks), 2)
        return points, sharing(nodes, points, weights)
    # Each cell has its two Gauss points at the same shares of its length.
    (shares, _), steps = gauss_rule(np.array([0.0, 1.0]), 2), np.diff(nodes)
    points = np.stack([nodes[:-1] + x * steps for x in shares], 1).ravel()
    entries = np.stack([x / 2 * steps for share in shares for x in (1 - share, share)], 1)
    left = np.arange(steps.size, dtype=np.int32)
    index = (
        np.stack([left, left + 1] * 2, 1).ravel(),
        np.arange(0, entries.size + 1, 2, dtype=np.int32),
    )
    return points, scipy.sparse.csc_array((entries.ravel(), *index), (nodes.size, points.size))


def sharing(
    nodes: np.ndarray, points: np.ndarray, weights: np.ndarray | float = 1.0
) -> scipy.sparse.csc_array:
    """The matrix that shares masses at points between the nodes on either side of each."""
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, nodes.size - 2)
    share = (points - nodes[left]) / np.diff(nodes)[left]
    entries = np.stack([weights * (1 - share), weights * share], 1).ravel()
    index = np.stack([left, left + 1], 1).ravel(), np.arange(0, entries.size + 1, 2)
    return scipy.sparse.csc_array((entries, *index), shape=(nodes.size, points.size))


def along_axis(axis: int, matrix: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
    return along_axes([matrix], values.swapaxes(0, axis)).swapaxes(0, axis)


def along_axes(matrices: Sequence[scipy.sparse.csc_array], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each of the first axes."""
    for axis, matrix in enumerate(matrices):
        lines = values.swapaxes(0, axis)
        moved = matrix @ lines.reshape(len(lines), -1)
        values = moved.reshape(-1, *lines.shape[1:]).swapaxes(0, axis)
    return np.ascontiguousarray(values)
