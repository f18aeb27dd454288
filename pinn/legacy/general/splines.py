"""Cubic B-splines on a tensor grid, as test functions, and Gauss points between their knots."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline

from ....models.quadrature import gauss_rule
from .grading import Grading


def points_between(
    grading: Grading, edges: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule along the last axis; beside a constraint, in the root of the distance."""
    if not any(end.constrains for end in grading.marks.ends):
        return gauss_rule(edges, order)
    angles, weights = gauss_rule(
        np.arcsin(np.sqrt((edges - grading.low) / grading.span).clip(0, 1)), order
    )
    return grading.low + grading.span * np.sin(angles) ** 2, grading.span * np.sin(
        2 * angles
    ) * weights


class Splines:
    def __init__(self, knots: Sequence[np.ndarray], flat_ends: Sequence[Sequence[bool]]) -> None:
        """On the `flat_ends` of each axis, every spline has no slope."""
        self.knots, self.flat_ends = knots, flat_ends
        self.shape = tuple(x.size + 2 for x in knots)

    def _along(self, axis: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four splines that are not zero at each point, and their derivatives by order."""
        knots = self.knots[axis]
        distinct, back = np.unique(x, return_inverse=True)
        # Splines four apart never overlap, so four sums of them tell all.
        combs = np.arange(knots.size + 2)[:, None] % 4 == np.arange(4)
        spline = BSpline(np.pad(knots, 3, "edge"), 1.0 * combs, 3)
        index = (np.searchsorted(knots, distinct, "right") - 1).clip(0, knots.size - 2)[
            :, None
        ] + np.arange(4)
        values = np.array(
            [np.take_along_axis(spline(distinct, order), index % 4, 1) for order in range(3)]
        )
        low, high = self.flat_ends[axis]
        return index.clip(int(low), knots.size + 1 - high)[back], values[:, back]

    def at(
        self, points: Sequence[np.ndarray], derivatives: Sequence[tuple[int, ...]]
    ) -> tuple[np.ndarray, dict[tuple[int, ...], np.ndarray]]:
        """The splines that reach each point, and their derivatives along some axes."""
        indices, values = zip(*(self._along(axis, x) for axis, x in enumerate(points)), strict=True)

        def joined(join: Callable[..., np.ndarray], parts: Sequence[np.ndarray]) -> np.ndarray:
            found = parts[0]
            for part in parts[1:]:
                found = join(found[:, :, None], part[:, None]).reshape(
                    len(part), 4 * found.shape[1]
                )
            return found

        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        index = joined(np.add, list(map(np.multiply, indices, strides)))
        return index, {
            axes: joined(np.multiply, [x[axes.count(k)] for k, x in enumerate(values)])
            for axes in derivatives
        }


def matrix(index: np.ndarray, values: np.ndarray, height: int) -> scipy.sparse.csc_array:
    """A column for each point."""
    starts = np.arange(0, index.size + 1, index.shape[1])
    return scipy.sparse.csc_array(
        (values.ravel(), index.ravel(), starts), shape=(height, len(index))
    )
