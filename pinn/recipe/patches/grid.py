"""The patches, which are products of a piece of each state, and their points."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from math import prod

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ....numerics.projection import along_axes
from .axis import Axis

CHUNK = 8192


class Grid:
    """Arrays have an axis for each continuous state, and then one for each state with regimes."""

    def __init__(self, axes: Sequence[Axis], regimes: Sequence[int]) -> None:
        self.axes, self.regimes = axes, tuple(regimes)
        self.shape = (*(x.size for x in axes), *regimes)
        self.size = prod(self.shape)

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """An array along one state, shaped to broadcast over the others."""
        return values.reshape([-1 if k == axis else 1 for k in range(len(self.shape))])

    @cached_property
    def weights(self) -> np.ndarray:
        """Of an integral over the states."""
        own = (self.along(k, x.weights) for k, x in enumerate(self.axes))
        return reduce(np.multiply, own, np.ones(self.shape))

    @cached_property
    def is_edge(self) -> np.ndarray:
        """Whether each point lies on an edge of its patch."""
        own = (self.along(k, np.isin(x.x, x.pieces.edges)) for k, x in enumerate(self.axes))
        return reduce(np.logical_or, own, np.zeros(self.shape, bool))

    def whole(self, axis: int, matrix: csr_array) -> csr_array:
        """A matrix along one state, as one on all the points."""
        before, after = (prod(x) for x in (self.shape[:axis], self.shape[axis + 1 :]))
        inner = scipy.sparse.kron(matrix, scipy.sparse.eye_array(after), "csr")
        return csr_array(scipy.sparse.kron(scipy.sparse.eye_array(before), inner, "csr"))

    def by_piece(self, axis: int, values: np.ndarray) -> np.ndarray:
        """(pieces, their points along this state, lines through them)."""
        own = self.axes[axis]
        return values.swapaxes(0, axis).reshape(own.pieces.size, own.units.count, -1)

    def over_patches(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduced over each patch, in each regime, and then repeated at its points."""
        for k, axis in enumerate(self.axes):
            values = operation.reduceat(values, np.append(0, axis.firsts), k).take(axis.piece, k)
        return values

    def values_on(self, other: "Grid", values: np.ndarray) -> np.ndarray:
        pairs = zip(self.axes, other.axes, strict=True)
        return along_axes([own.values_on(x) for own, x in pairs], values)

    def nearest_on(self, other: "Grid", values: np.ndarray) -> np.ndarray:
        """For a choice: a mean across a jump would be worse than either side."""
        pairs = zip(self.axes, other.axes, strict=True)
        return values[np.ix_(*(own.nearest(x.inner()) for own, x in pairs))]

    @cached_property
    def order(self) -> np.ndarray:
        """The points in the order of nested dissection (George, 1973), which keeps factors sparse.

        The two lines of points on an edge separate the pieces on its two sides.
        """
        index, found = np.arange(self.size).reshape(self.shape), list[np.ndarray]()

        def dissect(ranges: list[tuple[int, int]]) -> None:
            def part(low: int, high: int) -> list[tuple[int, int]]:
                return [(low, high) if k == axis else x for k, x in enumerate(ranges)]

            axis = int(np.argmax([high - low for low, high in ranges]))
            (low, high), count = ranges[axis], self.axes[axis].units.count
            if high - low > count:
                edge = round((low + high) / 2 / count) * count
                dissect(part(low, edge - 1))
                dissect(part(edge + 1, high))
                ranges = part(edge - 1, edge + 1)
            found.append(index[tuple(slice(*x) for x in ranges)].ravel())

        dissect([(0, x.size) for x in self.axes])
        return np.concatenate(found)


class Places:
    """Any points at which the networks are read: a product of axes, or else a list.

    What is read has their shape, and then the axes of the regimes.
    """

    def __init__(self, grid: Grid, x: Sequence[np.ndarray], is_product: bool) -> None:
        self.grid, self.is_product = grid, is_product
        self._pieces = [axis.pieces.locate(own) for axis, own in zip(grid.axes, x, strict=True)]
        self._readings = [
            a.reading(*own) for a, *own in zip(grid.axes, x, self._pieces, strict=True)
        ]
        self._around = [axis.around(own) for axis, own in zip(grid.axes, x, strict=True)]
        self.x = list(np.ix_(*x)) if is_product else list(x)

    def _at(self, values: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
        return values[np.ix_(*places) if self.is_product else tuple(places)]

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self._at(values, [x[0] for x in self._around])

    def all_around(self, holds: np.ndarray) -> np.ndarray:
        """Whether something holds at all the surrounding points."""
        return np.all([self._at(holds, corner) for corner in product(*self._around)], axis=0)

    def read(self, values: np.ndarray, *along: int) -> np.ndarray:
        """The networks with these values at their points, or a derivative along some states."""
        entries = [x[along.count(k)] for k, x in enumerate(self._readings)]
        parts = list(zip(self.grid.axes, self._pieces, entries, strict=True))
        if self.is_product:
            return along_axes([axis.matrix(k, own) for axis, k, own in parts], values)
        (first, rows, across), (second, columns, up) = parts
        patches = values[first.columns(rows)[:, :, None], second.columns(columns)[:, None]]
        return np.einsum("pi,pj,pij...->p...", across, up, patches)
