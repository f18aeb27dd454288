"""Where agents exit: in each regime a union of closed intervals, whose borders are edges."""

from typing import NamedTuple

import numpy as np

from ..pieces import Pieces


class Stops(NamedTuple):
    """Whether agents exit, in each regime."""

    inside: np.ndarray
    """On each piece."""
    on_edges: np.ndarray


class Exits(NamedTuple):
    """One entry for each interval."""

    regimes: np.ndarray
    borders: np.ndarray
    """(intervals, 2)."""

    @classmethod
    def none(cls) -> "Exits":
        return cls(np.zeros(0, int), np.zeros((0, 2)))

    def stops(self, pieces: Pieces, count: int) -> Stops:
        found = Stops(
            np.zeros((pieces.size, count), bool), np.zeros((pieces.size + 1, count), bool)
        )
        for regime, (first, last) in zip(
            self.regimes, pieces.nearest_edge(self.borders), strict=True
        ):
            found.inside[first:last, regime] = found.on_edges[first : last + 1, regime] = True
        return found

    def holds(self, x: np.ndarray, count: int) -> np.ndarray:
        """Whether each point is in the set, in each regime."""
        found = np.zeros((*x.shape, count), bool)
        for regime, (low, high) in zip(self.regimes, self.borders, strict=True):
            found[..., regime] |= (x >= low) & (x <= high)
        return found
