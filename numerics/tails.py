"""The part of a sum that lies in a tail: toward infinity, or toward a pole of the integrand.

The tail is cut into shells of equal width. If the integrand is a power of the distance, and the
shells are equal in its logarithm, their sums form a geometric series. The same holds for an
exponential, with shells that are equal in the distance itself. The rest of the series is then
known from the ratio of two shells (Aitken's delta-squared), and it is infinite unless they shrink.
"""

from typing import NamedTuple

import numpy as np

SHELLS = 3
"""Two give the rest of the series, and the third gives its error."""
LEAST_DECAY = 2e-3
"""In logs, from one shell to the next. A series that falls less cannot be told from one that
diverges like a logarithm."""
FEWEST_NODES = 1.5
"""In a shell. With fewer, its sum depends on where they happen to lie."""
LEAST_BORNE_OUT = 0.02
"""Of what a series foretells for the last shell before the cut, which the cut itself distorts."""
MOST_UNSTEADY = 0.25
"""A series is not geometric if the log of its ratio changes by more than this, or this share."""


class Tail(NamedTuple):
    """Along one axis, on one side of an origin."""

    axis: int
    origin: float
    direction: int
    """1 if it lies above the origin, and -1 if below."""
    first: float
    last: float
    """The distances from the origin at which the shells begin and end. Toward a pole they fall."""
    is_pole: bool = False

    def depth(self, x: np.ndarray, in_logs: bool) -> np.ndarray:
        """How far into the tail each place is, in shells. Shell k is centred on k + 1."""
        distance = self.direction * (x - self.origin)
        with np.errstate(all="ignore"):
            at, first, last = map(np.log if in_logs else np.abs, (distance, self.first, self.last))
        return np.where(distance >= 0, (SHELLS + 1) * (at - first) / (last - first), -1)

    def kept(self, x: np.ndarray, in_logs: bool = True) -> np.ndarray:
        """For each edge of a shell, a weight that is one before it and zero beyond it.

        The edges are smooth, so that the sums converge with the grid as any integral does.
        """
        s = (self.depth(x, in_logs) - np.arange(SHELLS + 1)[:, None]).clip(0, 1)
        return 1 - s**3 * (10 - 15 * s + 6 * s**2)


class Rest(NamedTuple):
    """Of a series, beyond its shells."""

    kept: np.ndarray
    """The weights of the terms that it does not stand for."""
    total: float
    """If the series diverges, this only has the right sign."""
    error: float
    """How much it differs from the estimate of one shell earlier, with its sign."""
    growth: float
    """The log of the ratio of the last two shells."""


def _dies_out(depth: np.ndarray, sizes: np.ndarray, last: float, growth: float) -> bool:
    """Whether the outermost terms are far below what the series foretells.

    The shells then lie where a thin tail has not yet begun to fall.
    """
    outermost = sizes[depth > depth.max() - 1].sum()
    foretold = np.log(last) + growth * (depth.max() - 0.5 - SHELLS)
    return not np.log(outermost + 1e-300) > foretold + np.log(LEAST_BORNE_OUT)


def rest_of(tail: Tail, x: np.ndarray, terms: np.ndarray, sizes: np.ndarray) -> Rest | None:
    """From the terms at the nodes, and their absolute values. None unless it is geometric."""
    found, least = None, MOST_UNSTEADY
    for in_logs in (True, False)[: 1 + (tail.last > tail.first)]:
        kept = tail.kept(x, in_logs)
        shells = np.diff(kept, axis=0)[:, inside := kept[-1] > 0]
        sums, absolute = shells @ terms[inside], shells @ sizes[inside]
        is_seen = shells.sum(axis=1).min() >= FEWEST_NODES
        if not (is_seen and np.isfinite(absolute).all() and absolute.all()):
            continue
        growth = np.diff(np.log(absolute))
        if not tail.is_pole and _dies_out(tail.depth(x, in_logs), sizes, absolute[-1], growth[-1]):
            continue
        if (unsteady := np.ptp(growth) / max(1, abs(growth[1]))) < least:
            earlier, rest = sums[1:] / np.expm1(np.maximum(-growth, LEAST_DECAY))
            found, least = Rest(kept[-1], rest, sums[2] + rest - earlier, growth[1]), unsteady
    return found
