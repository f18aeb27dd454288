"""Tensor grids in one or two states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...models import InputError
from ...models.quadrature import gauss_rule, trapezoid_weights

MAX_NODES = 16_000_000
"""About 3 GB while solving."""
MIN_AXIS_NODES = 16


@dataclass(frozen=True, eq=False)
class Grid:
    """Increasing nodes along each state."""

    axes: tuple[np.ndarray, ...]

    @classmethod
    def uniform(cls, box: Sequence[tuple[float, float]], shape: Sequence[int]) -> "Grid":
        return cls(tuple(np.linspace(*ends, n) for ends, n in zip(box, shape, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(nodes.size for nodes in self.axes)

    @property
    def points(self) -> tuple[np.ndarray, ...]:
        """The states, shaped to broadcast against each other."""
        return np.ix_(*self.axes)

    def cell_sizes(self) -> np.ndarray:
        return trapezoid_weights(self.axes)


def graded_nodes(
    low: float, high: float, count: int, spacing: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Nodes whose steps are proportional to `spacing`."""
    fine = np.linspace(low, high, 20_001)
    progress = np.concatenate([[0], np.cumsum(1 / spacing((fine[1:] + fine[:-1]) / 2))])
    return np.interp(np.linspace(0, progress[-1], count), progress, fine)


def projection(
    nodes: np.ndarray, breaks: Sequence[float] = ()
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Points and a matrix P such that P @ density(points) is the mass that each node stands for.

    Mass between two nodes is shared between them so that its mean is kept. A density taken at the
    nodes instead would sit up to half a cell off. `breaks` are where the density jumps.
    """
    points, weights = gauss_rule(np.union1d(nodes, breaks), 2)
    return points, sharing(nodes, points, weights)


def sharing(
    nodes: np.ndarray, points: np.ndarray, weights: np.ndarray | float = 1.0
) -> scipy.sparse.csr_array:
    """The matrix that shares masses at points between the nodes on either side of each."""
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, nodes.size - 2)
    share = (points - nodes[left]) / np.diff(nodes)[left]
    entries = np.concatenate([weights * (1 - share), weights * share])
    index = np.concatenate([left, left + 1]), np.tile(np.arange(points.size), 2)
    return scipy.sparse.csr_array((entries, index), shape=(nodes.size, points.size))


def along_axes(matrices: Sequence[scipy.sparse.csr_array], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each axis."""
    values = matrices[0] @ values
    return values if len(matrices) == 1 else np.ascontiguousarray((matrices[1] @ values.T).T)


def parse_shape(
    grid: str | int | Sequence[int], states: int, limit: int = MAX_NODES
) -> tuple[int, ...]:
    """Read "400x400" or (400, 400), and refuse a size past the limits before allocating it."""
    example = "x".join(["400"] * states)
    try:
        parts = (
            grid.lower().replace("×", "x").split("x") if isinstance(grid, str) else np.ravel(grid)
        )
        shape = tuple(int(str(part)) for part in parts)
    except ValueError:
        shape = ()
    if len(shape) != states:
        raise InputError(
            f"The grid '{grid}' should give the nodes along each state, as in {example}."
        )
    if min(shape) < MIN_AXIS_NODES:
        raise InputError(
            f"The grid '{grid}' needs at least {MIN_AXIS_NODES} nodes along each state."
        )
    if np.prod(shape, dtype=float) > limit:
        raise InputError(
            f"The grid '{grid}' is past the limit of {limit:,} nodes. Use a smaller one."
        )
    return shape
