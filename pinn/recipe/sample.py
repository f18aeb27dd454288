"""The points at which the equations are imposed, or checked."""

from collections.abc import Sequence

import numpy as np

from ...models.quadrature import gauss_rule
from ...problem.scan import Feature
from .networks import Networks, Reading

SIDES = [0, -1]
"""The first and the last point of each piece are on its edges."""


class Sample:
    """Arrays of points have the shape (pieces, points on each)."""

    def __init__(
        self,
        networks: Networks,
        breaks: Sequence[Feature],
        count: int,
        rng: np.random.Generator | None = None,
    ) -> None:
        """`count` Gauss points on each piece; or with `rng`, fresh ones that are spread alike."""
        self.networks, self.pieces = networks, (pieces := networks.pieces)
        t, shares = gauss_rule(np.array([0.0, 1.0]), count)
        if rng:
            angles = np.pi * (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
            t, shares = (1 - np.cos(angles)) / 2, np.sin(angles) / np.sin(angles).sum()
        self.shares = np.pad(shares, 1)
        """The weights of a mean over t."""
        self.x = pieces.place(t := np.array([0, *t, 1]))
        own = np.arange(pieces.size)[:, None]
        self.lengths = pieces.length(t, own)
        self.reading = networks.reading(self.x.ravel(), own.repeat(t.size))
        self.beside = self.x.copy()
        """Where the model's functions are read. On a jump, that is just inside each piece."""
        self.is_break = np.zeros(pieces.size + 1, bool)
        self.is_jump = np.zeros(pieces.size + 1, bool)
        for at, width, kind in breaks:
            edge = int(pieces.nearest_edge(np.array(at)))
            if abs(pieces.edges[edge] - at) <= width:
                self.is_break[edge] = True
                self.is_jump[edge] |= kind == "jump"
                for piece, side in ((edge, 0), (edge - 1, -1)):
                    if 0 <= piece < pieces.size:
                        step = min(width, pieces.widths[piece] / 2)
                        self.beside[piece, side] += -step if side else step

    @property
    def is_corner(self) -> np.ndarray:
        """For each edge, whether it is a break or an end."""
        return np.concatenate([[True], self.is_break[1:-1], [True]])

    @property
    def weights(self) -> np.ndarray:
        """Of an integral over x."""
        return self.shares * self.lengths

    def on_side(self, side: int) -> Reading:
        """At the lower (0) or the upper (1) edge of each piece."""
        return self.reading(np.arange(self.x.size).reshape(self.x.shape)[:, -side])

    def values(self, networks: Networks) -> np.ndarray:
        """(3, pieces, points, outputs)."""
        if networks.pieces is self.pieces:
            return self.reading.units.reshape(3, *self.x.shape, -1) @ networks.output.mT
        # Each of these pieces is read from inside, so that a kink on an edge has two sides.
        middles, own = self.x[:, self.x.shape[1] // 2, None], networks.pieces
        k = own.locate(self.x + 1e-3 * (middles - self.x))
        return networks(networks.reading(self.x.ravel(), k.ravel())).reshape(3, *self.x.shape, -1)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values, axis=None)
    shares = weights.ravel()[order].cumsum()
    return float(values.ravel()[order[np.searchsorted(shares, shares[-1] / 2)]])
