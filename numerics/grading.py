"""Graded nodes along one axis, by equidistribution (de Boor, 1973).

A method says how many nodes it wants per unit of the axis. The integral of that density, here
called the progress, is cut into equal parts. The map from progress to nodes is smooth and does not
depend on the number of cells, so halving the steps gives errors that can be extrapolated.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

LEAST_RISE = 1e-9
"""Of the progress between two points of a table. Less would be lost in rounding."""


class Grading:
    def __init__(self, x: np.ndarray, progress: np.ndarray) -> None:
        """From a table of increasing points, and the progress at each, which starts at zero."""
        distinct = np.diff(progress, prepend=-1) > LEAST_RISE
        distinct[1:] &= progress[1:] < progress[-1] - LEAST_RISE
        distinct[-1] = True
        self.x, self.progress, self.total = x[distinct], progress[distinct], progress[-1]
        self.place = PchipInterpolator(self.progress, self.x)

    @classmethod
    def of_shares(cls, x: np.ndarray, shares: np.ndarray) -> Self:
        """With these shares of the nodes in the cells of x."""
        return cls(x, np.append(0, shares.cumsum()))

    def _edges(self, pins: Sequence[float]) -> np.ndarray:
        """The progress at the ends and at the pins, by Newton's method on the smooth map."""
        at = np.interp(pins, self.x, self.progress)
        for _ in range(3 * bool(pins)):
            at -= (self.place(at) - pins) / self.place(at, 1)
        return np.array([0, *at, self.total])

    def share_out(self, cells: int, pins: Sequence[float] = ()) -> np.ndarray:
        """The number of cells between each two pins, with at least one for each."""
        spare = cells - len(pins) - 1
        return np.diff(np.round(self._edges(pins) / self.total * spare)).astype(int) + 1

    def nodes(self, counts: np.ndarray | int, pins: Sequence[float] = ()) -> np.ndarray:
        """Nodes that include the ends and the pins, with these counts of cells between."""
        corners = np.append(0, np.cumsum(counts))
        x = self.place(np.interp(np.arange(corners[-1] + 1), corners, self._edges(pins)))
        x[corners] = [self.x[0], *pins, self.x[-1]]
        return x


def with_limited_growth(x: np.ndarray, steps: np.ndarray, growth: float) -> np.ndarray:
    """The longest steps, up to these, that change by at most `growth` times the distance."""
    slope = growth * x
    steps = np.minimum(steps, np.minimum.accumulate(steps - slope) + slope)
    return np.minimum(steps, np.minimum.accumulate((steps + slope)[::-1])[::-1] - slope)


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean over so many entries. Extrapolation needs steps that change smoothly."""
    return gaussian_filter1d(values, width, mode="nearest")
