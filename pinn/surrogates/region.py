"""The part of the cube in which something holds, from points with it and points without."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from .ranges import Ranges

HEAVY = 1e3
"""The weight of the row that makes the shares of a convex combination add up to one."""
INSIDE = 1e-4
"""A point so near the hull is in it."""
ROUNDING = 1e-9
NARROW = 0.85
"""A parameter is named in a message if the failures take up less than this share of its range."""


def _nearest_in_hull(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    matrix = np.vstack([(points - target).T, np.full(len(points), HEAVY)])
    shares, _ = nnls(matrix, np.append(0 * target, HEAVY), maxiter=100 * len(points))
    return shares @ points / shares.sum()


class Region:
    """Each point without cuts off all that lies beyond the convex hull of the points with, on its
    own side. One that is inside that hull takes the places near it instead. The region also
    ends with the least box around its own points."""

    def __init__(self, inside: np.ndarray, outside: np.ndarray) -> None:
        ways = outside - np.reshape([_nearest_in_hull(inside, x) for x in outside], outside.shape)
        gaps = np.linalg.norm(ways, axis=1)
        self.inside, self.holes = inside, outside[gaps <= INSIDE]
        axes = np.eye(inside.shape[1])
        self.normals = np.vstack([ways[gaps > INSIDE] / gaps[gaps > INSIDE, None], axes, -axes])
        self.limits = (inside @ self.normals.T).max(axis=0)

    def distances(self, shares: np.ndarray) -> np.ndarray:
        """About how far each point is outside it."""
        found = (shares @ self.normals.T - self.limits).max(axis=1, initial=0)
        if len(self.holes):
            ours, theirs = (cdist(shares, x).min(axis=1) for x in (self.inside, self.holes))
            found = np.maximum(found, (2 * ours - theirs) / 3)
        return found

    def holds(self, shares: np.ndarray) -> np.ndarray:
        return self.distances(shares) <= ROUNDING


def described(ranges: Ranges, bad: np.ndarray, tried: int) -> str:
    """As in "at 9 of the 60 points that were tried, all with gamma from 0.05 to 0.098"."""
    opening = f"at {len(bad)} of the {tried} points that were tried"
    low, high = (ranges.values(x) for x in (bad.min(axis=0), bad.max(axis=0)))
    parts = [
        f"{ranges.names[k]} "
        + (f"from {low[k]:.4g} to {high[k]:.4g}" if low[k] < high[k] else f"= {low[k]:.4g}")
        for k in np.flatnonzero(np.ptp(bad, axis=0) < NARROW)
    ]
    if parts and len(bad) > 1:
        return f"{opening}, all with {' and '.join(parts)}"
    return f"{opening}, such as {'; and '.join(map(ranges.listed, bad[:3]))}"
