"""A range cut into pieces, each with a coordinate t on (0, 1) in which the solution is smooth.

On a piece, x = low + (high - low) expm1(folds t) / expm1(folds). So t is the logarithm of the
distance from a point outside it, which suits powers of that distance. With no folds it is linear.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.special import exprel

Anchor = tuple[float, float]
"""A place, and the distance over which the solution may change beside it."""

DIGITS = 1e-11
"""No piece is shorter than this share of its distance from zero: its points would run together."""
SLIVER = 1e-9
"""A new edge within this share of a piece's width of an old one is that edge."""


class Pieces(NamedTuple):
    edges: np.ndarray
    folds: np.ndarray
    """The logarithm of dx/dt at the upper edge over that at the lower one."""

    @classmethod
    def graded(
        cls, ends: Sequence[float], anchors: Iterable[Anchor], joints: Iterable[float], most: float
    ) -> Self:
        """With an edge at each joint, and `most` folds in the distance from the nearest anchor."""
        places, widths = np.transpose(list(anchors))
        widths = np.maximum(widths, 10 * DIGITS * np.abs(places))

        def scale(x: float) -> float:
            return float((np.abs(x - places) + widths).min())

        corners = list(ends)
        wanted = [(x, SLIVER) for x in joints] + [(x, 0.5) for x in places[np.argsort(widths)]]
        for x, apart in wanted:
            gap = max(apart * scale(x), DIGITS * abs(x))
            if ends[0] < x < ends[1] and np.abs(np.subtract(corners, x)).min() > gap:
                corners.append(x)
        edges, folds = [ends[0]], list[float]()
        for low, high in pairwise(sorted(corners)):
            # The scale rises from each corner, and is largest where the two slopes meet.
            middle = (low + high + scale(high) - scale(low)) / 2
            has_peak = scale(middle) > 1.5 * max(scale(low), scale(high))
            for a, b in pairwise([low, middle, high] if has_peak else [low, high]):
                total = np.log(scale(b) / scale(a))
                count = max(1, int(np.ceil(abs(total) / most)))
                inner = cls(np.array([a, b]), np.array([total])).place(np.arange(1, count) / count)
                edges, folds = [*edges, *inner[0], b], folds + [total / count] * count
        return cls(np.array(edges), np.array(folds))

    @property
    def size(self) -> int:
        return self.folds.size

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    def place(self, t: np.ndarray) -> np.ndarray:
        """x, with a row for each piece. It is measured from the nearer edge, for its digits."""
        folds, widths = self.folds[:, None], self.widths[:, None]
        above = widths * t * exprel(folds * t) / exprel(folds)
        below = widths * (1 - t) * exprel(-folds * (1 - t)) / exprel(-folds)
        return np.where(above < below, self.edges[:-1, None] + above, self.edges[1:, None] - below)

    def share(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """t, at points of the pieces k."""
        linear, growth = (x - self.edges[k]) / self.widths[k], np.expm1(self.folds[k])
        is_curved = growth != 0
        curved = np.log1p(linear * growth) / np.where(is_curved, self.folds[k], 1)
        return np.where(is_curved, curved, linear)

    def length(self, t: np.ndarray, k: np.ndarray) -> np.ndarray:
        """dx/dt."""
        return self.widths[k] * np.exp(self.folds[k] * t) / exprel(self.folds[k])

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The piece of each point. An edge belongs to the piece above it."""
        return (np.searchsorted(self.edges, x, "right") - 1).clip(0, self.size - 1)

    def nearest_edge(self, x: np.ndarray) -> np.ndarray:
        k = self.locate(x)
        return k + (self.edges[k + 1] - x < x - self.edges[k])

    def toward(self, side: int, depth: float, most: float) -> Self:
        """With the piece on an end graded down to a distance, in `most` folds on each part."""
        (edges, folds), way, width = self, 1 - 2 * side, self.widths[-side]
        if width < 2 * depth:
            return self
        count = int(np.ceil(np.log(width / depth) / most))
        inner = edges[-side] + way * np.geomspace(depth, width, count + 1)[:-1]
        edges, folds = edges[::way], folds[::way]
        own = [0.0, *[way * np.log(width / depth) / count] * count]
        edges, folds = np.concatenate([edges[:1], inner, edges[1:]]), np.append(own, folds[1:])
        return type(self)(edges[::way].copy(), folds[::way].copy())

    def without(self, places: np.ndarray) -> "Pieces":
        """Without some inner edges, of which no two are neighbours."""
        folds = self.folds.copy()
        folds[places - 1] += folds[places]
        return Pieces(np.delete(self.edges, places), np.delete(folds, places))

    def with_edges(self, places: Iterable[float]) -> Self:
        """Cut at these places too. The parts of a piece keep its coordinate."""
        found = self
        for x in places:
            k = int(found.locate(np.array(x)))
            low, high = found.edges[k : k + 2]
            if min(x - low, high - x) > max(SLIVER * (high - low), DIGITS * abs(x)):
                t, folds = float(found.share(np.array(x), np.array(k))), found.folds
                parts = [*folds[:k], folds[k] * t, folds[k] * (1 - t), *folds[k + 1 :]]
                found = type(self)(np.insert(found.edges, k + 1, x), np.array(parts))
        return found
