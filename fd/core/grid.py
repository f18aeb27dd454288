"""Tensor grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models import InputError
from ...models.quadrature import trapezoid_weights

MAX_NODES = 16_000_000
"""About 3 GB while solving."""
MIN_AXIS_NODES = 16


@dataclass(frozen=True, eq=False)
class Grid:
    """Increasing nodes along each state.

    Args:
        axes: One array of nodes for each state.

    Example:
        >>> fd.Grid.uniform([(0.0, 1.0), (0.0, 2.0)], [11, 21]).shape
        (11, 21)
    """

    axes: tuple[np.ndarray, ...]

    @classmethod
    def uniform(cls, box: Sequence[tuple[float, float]], shape: Sequence[int]) -> "Grid":
        return cls(tuple(np.linspace(*ends, n) for ends, n in zip(box, shape, strict=True)))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(nodes.size for nodes in self.axes)

    @cached_property
    def points(self) -> tuple[np.ndarray, ...]:
        """The states, shaped to broadcast against each other."""
        return np.ix_(*self.axes)

    @cached_property
    def steps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along each axis, the steps behind and ahead of each node. An end's one step is both."""
        padded = (
            np.concatenate([x[1:2] - x[:1], np.diff(x), x[-1:] - x[-2:-1]]) for x in self.axes
        )
        pairs = zip(padded, self.points, strict=True)
        return [(steps[:-1].reshape(x.shape), steps[1:].reshape(x.shape)) for steps, x in pairs]

    def cell_sizes(self) -> np.ndarray:
        return trapezoid_weights(self.axes)


def graded_nodes(
    low: float, high: float, count: int, spacing: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Nodes whose steps are proportional to `spacing`."""
    fine = np.linspace(low, high, 20_001)
    progress = np.concatenate([[0], np.cumsum(1 / spacing((fine[1:] + fine[:-1]) / 2))])
    return np.interp(np.linspace(0, progress[-1], count), progress, fine)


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
