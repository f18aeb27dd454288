"""The part of the cube in which something exists, from points with it and points without."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from .ranges import Ranges

HEAVY = 1e3
"""The weight of the row that makes the shares of a convex combination add up to one."""
INSIDE = 1e-4
"""A point so near the hull is in it."""
NEAR_ENOUGH = 0.04
"""The border is not sought more closely. A solution often has a pole on it."""
NARROW = 0.85
"""A parameter is named in a message if the failures take up less than this share of its range."""


def _nearest_in_hull(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    matrix = np.vstack([(points - target).T, np.full(len(points), HEAVY)])
    shares, _ = nnls(matrix, np.append(0 * target, HEAVY), maxiter=100 * len(points))
    return shares @ points / shares.sum()


class Region:
    """Each point without cuts off all that lies beyond the convex hull of the points with, on its
    own side. One that is inside that hull takes the places near it instead."""

    def __init__(self, good: np.ndarray, bad: np.ndarray) -> None:
        self.good, self.bad = good, bad
        self.feet = np.reshape([_nearest_in_hull(good, x) for x in bad], bad.shape)
        self.gaps = np.linalg.norm(bad - self.feet, axis=1)

    def holds(self, shares: np.ndarray) -> np.ndarray:
        is_outside = self.gaps > INSIDE
        normals = (self.bad - self.feet)[is_outside] / self.gaps[is_outside, None]
        found = (shares @ normals.T <= (self.good @ normals.T).max(axis=0) + 1e-12).all(axis=1)
        if not is_outside.all():
            good, bad = (cdist(shares, x).min(axis=1) for x in (self.good, self.bad[~is_outside]))
            found &= 2 * good < bad
        return found

    def next_to_try(self) -> np.ndarray | None:
        """Halfway across the widest gap in which no other failure lies, as in bisection."""
        middles = (self.bad + self.feet) / 2
        is_open = cdist(middles, self.bad).min(axis=1, initial=np.inf) > 0.499 * self.gaps
        gaps = self.gaps * is_open
        return middles[gaps.argmax()] if gaps.max(initial=0) > NEAR_ENOUGH else None


def described(ranges: Ranges, bad: np.ndarray, tried: int) -> str:
    """As in "at 9 of the 60 points that were tried, all with gamma from 0.05 to 0.098"."""
    opening = f"at {len(bad)} of the {tried} points that were tried"
    low, high = (ranges.values(x) for x in (bad.min(axis=0), bad.max(axis=0)))
    parts = [
        f"{ranges.names[k]} from {low[k]:.4g} to {high[k]:.4g}"
        for k in np.flatnonzero(np.ptp(bad, axis=0) < NARROW)
    ]
    if parts and len(bad) > 1:
        return f"{opening}, all with {' and '.join(parts)}"
    return f"{opening}, such as {'; and '.join(map(ranges.listed, bad[:3]))}"
