"""Where a jump lands, as weights on the Legendre polynomials of each piece.

With them, the mean of v after the jump is a sum over v's own coefficients. Their transpose gives
the coefficients of the density of those who land, so that no mass is lost on the way.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre

from ...problem.draws import Pieces as Stretches
from .pieces import Pieces

TERMS = 28
"""Of a series. That is more than a network can fit, so its residuals show what a piece misses."""
FOR_INTEGRALS = 40
"""Terms of the integral of such a series, along a piece's curved coordinate."""
NARROW = 1e-6
"""An outcome that covers less than this share of its piece is a point."""
ON_AN_EDGE = 1e-7
"""A point that is within this share of the longer piece beside an edge lies on that edge."""
LEAST_ATOM = 1e-7
CHUNK = 2**16


def gauss_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Their places t, and the matrix that takes a function's values there to its series."""
    s, weights = legendre.leggauss(count)
    return (s + 1) / 2, (legendre.legvander(s, count - 1) * (np.arange(count) + 0.5)).T * weights


def polynomials(t: np.ndarray, count: int = TERMS) -> np.ndarray:
    return legendre.legvander(2 * t - 1, count - 1)


def _integrals(pieces: Pieces) -> np.ndarray:
    """The series of the integrals of P and of P (x - low) over x: (pieces, 2, series, each P)."""
    t, to_series = gauss_points(FOR_INTEGRALS - 1)
    lengths = pieces.length(t, np.arange(pieces.size)[:, None])
    factors = np.stack([lengths, lengths * (pieces.place(t) - pieces.edges[:-1, None])], axis=1)
    return legendre.legint(to_series @ (factors[..., None] * polynomials(t)), scl=0.5, axis=2)


def _summed(
    keys: np.ndarray, weights: np.ndarray, t: np.ndarray, count: int, size: int
) -> np.ndarray:
    """For each key, the sums of the polynomials at its points, under each row of weights."""
    found = np.zeros((len(weights), size, count))
    for start in range(0, t.size, CHUNK):
        own = slice(start, start + CHUNK)
        values, columns = polynomials(t[own], count), np.arange(keys[own].size + 1)
        for total, row in zip(found, weights, strict=True):
            total += (
                scipy.sparse.csc_array((row[own], keys[own], columns), (size, len(values))) @ values
            )
    return found


class Landings:
    def __init__(
        self, pieces: Pieces, count: int, regimes: np.ndarray, outcomes: Stretches
    ) -> None:
        """The `outcomes` and the `regimes` in which they land broadcast to (*starts, outcomes)."""
        self.pieces, self.count = pieces, count
        *own, regimes = np.broadcast_arrays(*outcomes, regimes)
        self.shape, is_possible = regimes.shape[:-1], own[0] > 0
        self.size = int(np.prod(self.shape))
        self.starts, self.numbers = np.nonzero(is_possible.reshape(self.size, -1))
        self.outcomes, self.regimes = (
            Stretches(*(x[is_possible] for x in own)),
            regimes[is_possible],
        )
        self.chance = np.bincount(self.starts, self.outcomes.chances, self.size).reshape(self.shape)

    @cached_property
    def _parts(self) -> tuple[Stretches, Stretches, Stretches]:
        """Below the range, within it, and above it."""
        outcomes, (low, high) = self.outcomes, self.pieces.edges[[0, -1]]
        is_point, one = outcomes.low == outcomes.high, np.ones(self.starts.size)
        first, last = (
            np.where(
                is_point,
                np.where(outcomes.low < end, 1, -1),
                (2 * (end - outcomes.low) / (outcomes.high - outcomes.low + is_point) - 1).clip(
                    -1, 1
                ),
            )
            for end in (low, high)
        )
        inside = outcomes.part(first, last)
        inside = inside._replace(low=inside.low.clip(low, high), high=inside.high.clip(low, high))
        return outcomes.part(-one, first), inside, outcomes.part(last, one)

    def past(self, side: int) -> np.ndarray:
        """The mean distance beyond one end, for each start and each regime that it lands in."""
        part = self._parts[2 * side]
        distances = part.chances * np.abs(part.place(part.tilt / 3) - self.pieces.edges[-side])
        keys = self.starts * self.count + self.regimes
        return np.bincount(keys, distances, self.size * self.count).reshape(*self.shape, -1)

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the outcomes within the range: which are points, their means, and any edge there."""
        inside, pieces = self._parts[1], self.pieces
        means = inside.place(inside.tilt / 3)
        is_point = inside.high - inside.low <= NARROW * pieces.widths[pieces.locate(means)]
        edge, widths = pieces.nearest_edge(means), np.pad(pieces.widths, 1)
        is_near = (
            np.abs(means - pieces.edges[edge])
            <= ON_AN_EDGE * np.maximum(widths[1:], widths[:-1])[edge]
        )
        return is_point, means, np.where(is_point & is_near, edge, -1)

    @cached_property
    def on_edges(self) -> scipy.sparse.csr_array:
        """The chance of landing on each edge, in each regime. What passes an end lands on it."""
        (below, inside, above), edge = self._parts, self._points[2]
        chances = np.concatenate([below.chances, inside.chances * (edge >= 0), above.chances])
        edges = np.concatenate([0 * edge, edge.clip(0), 0 * edge + self.pieces.size])
        places, is_used = (
            (np.tile(self.starts, 3), edges * self.count + np.tile(self.regimes, 3)),
            chances > 0,
        )
        size = self.size, self.pieces.edges.size * self.count
        return scipy.sparse.csr_array((chances[is_used], tuple(x[is_used] for x in places)), size)

    @cached_property
    def within(self) -> scipy.sparse.bsr_array:
        """The mean of each polynomial of each piece and regime, over all else that lands."""
        pieces, inside, (is_point, means, edge) = self.pieces, self._parts[1], self._points
        points = np.flatnonzero(is_point & (edge < 0) & (inside.chances > 0))
        spread = np.flatnonzero(~is_point & (inside.chances > 0))
        first, last = (pieces.locate(x[spread]) for x in (inside.low, inside.high))
        counts = last - first + 1
        # Each stretch is cut where it passes from one piece to the next.
        own, k = (
            spread.repeat(counts),
            (last + 1 - counts.cumsum()).repeat(counts) + np.arange(counts.sum()),
        )
        both, at = np.append(own, points), np.append(k, on := pieces.locate(means[points]))
        columns = pieces.size * self.count
        blocks, keys = np.unique(
            self.starts[both] * columns + at * self.count + self.regimes[both], return_inverse=True
        )
        t = pieces.share(means[points], on)
        (found,) = _summed(keys[own.size :], inside.chances[None, points], t, TERMS, blocks.size)
        if own.size:
            chances, low, high, tilt = (x[own] for x in inside)
            slope = 2 * chances * tilt / (high - low) ** 2
            line = np.array(
                [chances * (1 - tilt) / (high - low) + slope * (pieces.edges[k] - low), slope]
            )
            t = pieces.share(np.clip([low, high], pieces.edges[k], pieces.edges[k + 1]), k).ravel()
            sums = _summed(
                np.tile(keys[: own.size], 2),
                np.hstack([-line, line]),
                t,
                FOR_INTEGRALS,
                blocks.size,
            )
            for piece, integrals in enumerate(_integrals(pieces)):
                its = np.flatnonzero(blocks % columns // self.count == piece)
                found[its] += (sums[:, its] @ integrals).sum(axis=0)
        starts = np.searchsorted(blocks // columns, np.arange(self.size + 1))
        size = self.size, columns * TERMS
        return scipy.sparse.bsr_array((found[:, None], blocks % columns, starts), size)

    def mean(self, series: np.ndarray, on_edges: np.ndarray) -> np.ndarray:
        """Of a function: from its series, (pieces, regimes, terms), and its values on the edges."""
        return (self.within @ series.ravel() + self.on_edges @ on_edges.ravel()).reshape(self.shape)

    @cached_property
    def _transposed(self) -> tuple[scipy.sparse.sparray, scipy.sparse.sparray]:
        return self.within.T, self.on_edges.T

    def arrivals(self, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `mean`, for flows from the starts."""
        flows = flows.sum(tuple(k for k, n in enumerate(self.shape) if n == 1)).ravel()
        within, on_edges = (x @ flows for x in self._transposed)
        return within.reshape(self.pieces.size, self.count, -1), on_edges.reshape(-1, self.count)

    def fronts(self) -> np.ndarray:
        """The least and the greatest place on which each start may land; NaN if there is none."""
        found = np.full((2, self.size), np.nan)
        np.fmin.at(found[0], self.starts, self.outcomes.low)
        np.fmax.at(found[1], self.starts, self.outcomes.high)
        return found.reshape(2, *self.shape)

    def singular_places(self) -> np.ndarray:
        """The fronts; or if the outcomes are atoms, each of those that matter."""
        if not self.outcomes.are_atoms:
            return self.fronts()
        matters = self.outcomes.chances > LEAST_ATOM
        found = np.full((self.numbers.max(initial=0) + 1, self.size), np.nan)
        found[self.numbers[matters], self.starts[matters]] = self.outcomes.low[matters]
        return found.reshape(-1, *self.shape)
