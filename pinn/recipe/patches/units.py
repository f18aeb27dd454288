"""The units of one piece along one state: 1, t, and a few tanh units with fixed random weights.

A patch's network is a weighted sum of products of one unit from each state. Such gentle units are
nearly collinear, so the output layer is held as the network's values at Lobatto's points.
"""

from functools import lru_cache

import numpy as np

from ....models.quadrature import lobatto_rule
from ..networks import Networks
from ..pieces import Pieces

SEEN = Pieces(np.array([-3.0, 4.0]), np.zeros(1))
"""The units are drawn for this range, and a piece is its part from 0 to 1. That makes them gentle
enough to fit any cubic to six digits, so that the error keeps falling as pieces are split."""
DRAWS = 12
"""Of the hidden weights. Some draws are nearly dependent, and the best is kept."""
COUNTS = 4, 8
"""The fewest and the most units. With more, rounding would hide their differences."""


def count_for(width: int) -> int:
    """Along each state, for a patch of about so many units."""
    return int(np.clip(round(width**0.5), *COUNTS))


class Units:
    def __init__(self, hidden: np.ndarray, count: int) -> None:
        self.hidden, self.count = hidden, count
        self.t, self.shares = lobatto_rule(count)
        self._network = Networks(SEEN, hidden[None], np.zeros((1, 1, count)))
        self.mixing = np.linalg.inv(self._network.reading(self.t).units[0])
        """The matrix from the values at the points to the output layer."""
        self.slopes = self.at(self.t)[1]
        """The matrix from the values at the points to the slopes there."""
        self.modes = np.linalg.inv(np.polynomial.legendre.legvander(2 * self.t - 1, count - 1))
        """The same to Legendre's coefficients, of which the last show what the units cannot fit."""

    def at(self, t: np.ndarray) -> np.ndarray:
        """The weight of each point's value in the network and two derivatives: (3, t, points)."""
        found = self._network.reading(t).units @ self.mixing
        # A constant must have no derivative, to the last digit, or mass would leak.
        found -= found.mean(axis=2, keepdims=True)
        found[0] += 1 / self.count
        found[0, t == 0], found[0, t == 1] = np.eye(self.count)[[0, -1]]
        return found

    def miss(self) -> float:
        """Of the slope of the highest power that so many units could fit."""
        degree = self.count - 1
        return float(np.abs(self.slopes @ self.t**degree - degree * self.t ** (degree - 1)).max())


def drawn(depth: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Hidden weights."""
    draws = [Networks.zero(SEEN, 1, depth, count - 2, rng).hidden[0] for _ in range(DRAWS)]
    return min(draws, key=lambda hidden: Units(hidden, count).miss())


@lru_cache(16)
def _units(hidden: bytes, count: int) -> Units:
    return Units(np.frombuffer(hidden).copy(), count)


def units_of(hidden: np.ndarray, count: int) -> Units:
    return _units(hidden.tobytes(), count)
