"""Where a jump from each node lands, as a stochastic matrix that need never be formed.

Each outcome spreads its chance over a stretch of one axis, with a linear density. A node gets the
integral of its hat function under that density, so no entry is negative, and the mass and the
mean are kept.

A stretch may cover any number of cells. The sum over them is read from a table of running sums, in
two entries (a disjoint sparse table): for each power of two, the cells are put into pairs of blocks
of that length, and summed outward from the middle of each pair. Every run of cells crosses exactly
one such middle. So time and memory grow like n log n, and no sum is a difference of larger ones.
"""

from collections.abc import Mapping
from itertools import product
from math import prod

import numpy as np
import scipy.sparse

from .grid import Grid
from .kernels import kernel

ENTRIES = 8
"""Of one outcome: the two nodes of the cell at each end of its stretch, and four of the table."""

Stretches = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The low and the high end of each, and the tilt of its density, as in `problem.draws.Pieces`."""


@kernel(error_model="numpy", inline="always")
def _on_cell(
    x: np.ndarray, cell: int, a: float, b: float, at_a: float, at_b: float
) -> tuple[float, float]:
    """The masses of a cell's two nodes, under a density that is linear between a and b."""
    one, other = (a - x[cell]) / (x[cell + 1] - x[cell]), (b - x[cell]) / (x[cell + 1] - x[cell])
    upper = (b - a) / 6 * (at_a * (2 * one + other) + at_b * (one + 2 * other))
    return (b - a) / 2 * (at_a + at_b) - upper, upper


@kernel(error_model="numpy", inline="always")
def _cell_of(x: np.ndarray, y: float, near: int) -> int:
    """It is often the one that was last asked for."""
    if x[near] <= y <= x[near + 1]:
        return near
    return min(max(int(np.searchsorted(x, y, side="right")) - 1, 0), x.size - 2)


@kernel(error_model="numpy")
def _entries(
    x: np.ndarray, chances: np.ndarray, low: np.ndarray, high: np.ndarray, tilt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each outcome: weights, and the rows of the table that they take."""
    weights, rows = np.zeros((low.size, ENTRIES)), np.zeros((low.size, ENTRIES), np.int32)
    last = 0
    for k in range(low.size):
        if chances[k] == 0:
            continue
        a, b = min(max(low[k], x[0]), x[-1]), min(max(high[k], x[0]), x[-1])
        first = _cell_of(x, a, last)
        last = _cell_of(x, b, first)
        rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3] = first, first + 1, last, last + 1
        if a == b:
            share = (a - x[first]) / (x[first + 1] - x[first])
            weights[k, 0], weights[k, 1] = chances[k] * (1 - share), chances[k] * share
            continue
        width = high[k] - low[k]
        start, slope = chances[k] * (1 - tilt[k]) / width, 2 * chances[k] * tilt[k] / width / width
        at_a, at_b = start + slope * (a - low[k]), start + slope * (b - low[k])
        if first == last:
            weights[k, 0], weights[k, 1] = _on_cell(x, first, a, b, at_a, at_b)
        else:
            p, q = x[first + 1], x[last]
            at_p, at_q = start + slope * (p - low[k]), start + slope * (q - low[k])
            weights[k, 0], weights[k, 1] = _on_cell(x, first, a, p, at_a, at_p)
            weights[k, 2], weights[k, 3] = _on_cell(x, last, q, b, at_q, at_b)
        # What lands beyond an end is put on it.
        weights[k, 0] += (a - low[k]) * (start + at_a) / 2
        weights[k, 3] += (high[k] - b) * (at_b + start + slope * width) / 2
        if last - first < 2:
            continue
        i, j, level = first + 1, last - 1, 0
        while (i ^ j) >> (level + 1):
            level += 1
        at_middle = start + slope * (x[(j >> level | 1) << level] - low[k])
        for slot, cell in enumerate((i, j)):
            if slot == 0 or j > i:
                row = x.size + 2 * (level * (x.size - 1) + cell)
                rows[k, 4 + 2 * slot], rows[k, 5 + 2 * slot] = row, row + 1
                weights[k, 4 + 2 * slot], weights[k, 5 + 2 * slot] = at_middle, slope
    return weights, rows


@kernel(error_model="numpy")
def _running_sums(x: np.ndarray, table: np.ndarray, is_adjoint: bool) -> None:
    """The first rows of the table are v at the nodes, with a column for each line. Then come, for
    each level and cell, the integrals of v and of v (x - middle) from the middle through that cell.

    This fills those from the first rows; or as its adjoint, adds to the first rows from those.
    """
    cells = x.size - 1
    for level in range((len(table) - x.size) // (2 * cells)):
        size, base = 1 << level, x.size + 2 * level * cells
        for middle in range(size, cells + 1, 2 * size):
            for way, count in ((-1, size), (1, min(size, cells - middle))):
                for step in range(count):
                    depth = count - 1 - step if is_adjoint else step
                    cell = middle + depth if way > 0 else middle - 1 - depth
                    row, inner = base + 2 * cell, base + 2 * (cell - way)
                    half, start = (x[cell + 1] - x[cell]) / 2, x[cell] - x[middle]
                    lower, upper = half * (start + 2 * half / 3), half * (start + 4 * half / 3)
                    for k in range(table.shape[1]):
                        if is_adjoint:
                            table[cell, k] += half * table[row, k] + lower * table[row + 1, k]
                            table[cell + 1, k] += half * table[row, k] + upper * table[row + 1, k]
                            if depth:
                                table[inner, k] += table[row, k]
                                table[inner + 1, k] += table[row + 1, k]
                        else:
                            table[row, k] = half * (table[cell, k] + table[cell + 1, k])
                            table[row + 1, k] = lower * table[cell, k] + upper * table[cell + 1, k]
                            if depth:
                                table[row, k] += table[inner, k]
                                table[row + 1, k] += table[inner + 1, k]


def neighbours(x: np.ndarray, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | float]]:
    """The nodes on either side of each place, with their shares; or the nodes that they all are."""
    places = np.clip(places, x[0], x[-1])
    above = np.searchsorted(x, places)
    if (x[above] == places).all():
        return [(above, 1.0)]
    above = np.maximum(above, 1)
    share = (places - x[above - 1]) / (x[above] - x[above - 1])
    return [(above - 1, 1 - share), (above, share)]


class Landing:
    def __init__(
        self,
        grid: Grid,
        chances: np.ndarray,
        places: Mapping[int, np.ndarray],
        spread: tuple[int, Stretches] | None = None,
    ) -> None:
        """Arrays have the grid's axes, of length one where they do not vary, and one for the
        outcomes. `places` are along each axis that changes, and the `spread` replaces one of them.
        """
        along = spread[0] if spread else min(places, default=0)
        start = [np.asarray(x)[..., None] for x in grid.points]
        point = places.get(along, start[along])
        stretches = spread[1] if spread else (point, point, np.zeros(1))
        shape = np.broadcast_shapes(*map(np.shape, (chances, *places.values(), *stretches)))
        # Along an axis that the jump neither changes nor reads, one matrix serves every node.
        idle = [k for k, n in enumerate(shape[:-1]) if n == 1 and k not in (along, *places)]
        others = [k for k in range(len(grid.shape)) if k not in (along, *idle)]
        self.grid, self.order, self.x = grid, [along, *others, *idle], np.array(grid.axes[along])
        self.lines = prod(grid.shape[k] for k in others)
        self.sources = [grid.shape[k] if k in idle else shape[k] for k in self.order]

        def flat(values: np.ndarray | float) -> np.ndarray:
            return np.broadcast_to(values, shape).transpose(*self.order, -1).flatten()

        weights, rows = _entries(self.x, *map(flat, (chances, *stretches)))
        levels = -(-(int(rows.max()) + 1 - self.x.size) // (2 * self.x.size - 2))
        self.rows = self.x.size + 2 * max(levels, 0) * (self.x.size - 1)
        count, parts = len(weights) // shape[-1], []
        for nodes in product(*(neighbours(grid.axes[k], places.get(k, start[k])) for k in others)):
            columns, own = rows, weights
            for k, (node, share) in zip(others, nodes, strict=True):
                columns = columns * grid.shape[k] + flat(node)[:, None].astype(np.int32)
                own = own * flat(share)[:, None] if np.ndim(share) else own
            starts = np.arange(count + 1) * shape[-1] * ENTRIES
            size = count, self.rows * self.lines
            parts.append(scipy.sparse.csr_array((own.ravel(), columns.ravel(), starts), size))
        self.matrix = sum(parts[1:], parts[0])
        self.matrix.eliminate_zeros()
        self.transposed = self.matrix.T
        self.chance = self.mean(np.ones(grid.shape))
        """That the jump is made."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """P v, in a shape that broadcasts to the grid."""
        table = np.empty((self.rows, values.size // self.x.size))
        table[: self.x.size] = values.transpose(self.order).reshape(self.x.size, -1)
        _running_sums(self.x, table, False)
        found = self.matrix @ table.reshape(self.rows * self.lines, -1)
        return found.reshape(self.sources).transpose(np.argsort(self.order))

    def arrivals(self, flows: np.ndarray) -> np.ndarray:
        """P' flows."""
        alike = tuple(k for k, n in enumerate(self.sources) if n == 1)
        flows = flows.transpose(self.order).sum(alike)
        table = (self.transposed @ flows.reshape(self.matrix.shape[0], -1)).reshape(self.rows, -1)
        _running_sums(self.x, table, True)
        found = table[: self.x.size].reshape([self.grid.shape[k] for k in self.order])
        return found.transpose(np.argsort(self.order))

    def formed(self) -> scipy.sparse.csr_array:
        """P over the nodes in C order. This is for coarse grids only."""
        table = np.eye(self.rows, self.x.size)
        _running_sums(self.x, table, False)
        idle, lines = prod(self.sources) // self.matrix.shape[0], scipy.sparse.eye_array(self.lines)
        found = self.matrix @ scipy.sparse.kron(scipy.sparse.csr_array(table), lines, "csr")
        found = scipy.sparse.kron(found, scipy.sparse.eye_array(idle), "csr")
        shape, back = [self.grid.shape[k] for k in self.order], np.argsort(self.order)
        rows, columns = (
            np.broadcast_to(np.arange(prod(x)).reshape(x), shape).transpose(back).ravel()
            for x in (self.sources, shape)
        )
        return found[rows][:, columns]
