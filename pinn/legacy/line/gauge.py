"""How large v can be along the line, and how much error a residual causes there.

Both are rough bounds from the model's functions. They scale the networks and the rows, so that a
loss measures v's relative error however many orders of magnitude v spans.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .pieces import Pieces
from .process import Process

POINTS = 48
STEEPEST = 8.0
"""Factors of e that the size may fall in one fold."""


class Border(NamedTuple):
    """An end of a stretch on which the process goes on."""

    at: float
    stops: bool
    given: float
    """The value if the process stops, and otherwise the slope."""


def walls_of(process: Process) -> list[Border]:
    """The two ends. Where v has no power series at one, the networks stop just short of it."""
    found = []
    for side, end in enumerate(process.marks.ends):
        absorbs = process.absorbs(side)
        at = process.inset(side, 1e-7) if end.trap or absorbs else end.at
        unreached = process.stops[side] and not absorbs
        found.append(Border(at, absorbs, 0 if unreached else process.given(side)))
    return found


def spread(logs: np.ndarray, down: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Along the last axis, the largest of the sources as each fades with distance; in logs."""
    return np.maximum(
        np.maximum.accumulate(logs + up, -1) - up,
        np.maximum.accumulate((logs - down)[..., ::-1], -1)[..., ::-1] + down,
    )


def envelope(features: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Weights for the features, and a constant, that give a smooth bound on these logs."""
    centred = features - features.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + np.eye(features.shape[1]), centred.T @ logs)
    # A flat envelope is best where it will do, since v may be flatter than its bound.
    slopes *= np.ptp(logs) > 2
    return np.append(slopes, (logs - features @ slopes).max())


class Gauge:
    def __init__(
        self, process: Process, pieces: Pieces, borders: Sequence[Sequence[Border]]
    ) -> None:
        self.process, self.pieces = process, pieces
        self.x, self.k = pieces.draw(POINTS, crowding=1.0)
        self.discount, self.span = np.zeros((2, pieces.size))
        self.log_size = np.zeros(self.x.size)
        for index, (low, high) in enumerate(borders):
            mine, span = pieces.stretch == index, high.at - low.at
            x, k = self.x[mine[self.k]], self.k[mine[self.k]]
            self.discount[mine], self.span[mine] = process.model.discount_rate, span
            if low.stops or high.stops:
                # A process that soon stops is as good as discounted at the rate of stopping.
                diffusion = process.diffusion(x)
                barrier = np.trapezoid(np.abs(process.drift(x)) / diffusion, x)
                self.discount[mine] += diffusion.min() / span**2 * np.exp(-barrier)
            self.log_size[mine[self.k]] = self._log_size(x, k, low, high)

    def response(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The change in v that a unit of payoff at the single point x would cause."""
        process, discount, length = self.process, self.discount[k], self.pieces.length(x, k)
        diffusion = process.diffusion(x) + 1e-300
        passing = np.sqrt(process.drift(x) ** 2 + 4 * discount * diffusion)
        found = 1 / np.minimum(passing, discount * self.span[k])
        for at, width in process.rests:
            found = np.maximum(found, width / (np.abs(x - at) + width) ** 2 / discount)
        for side, end in enumerate(process.marks.ends):
            d = np.abs(x - end.at) + length
            if end.degenerate and process.absorbs(side):
                found = np.where(d < end.length, np.minimum(found, 3 * d / diffusion), found)
            elif end.degenerate and not end.trap:
                share = np.minimum(d / end.length, 1) ** max(end.mass_power, 0) * (d < end.length)
                found = np.maximum(found, share / (discount * d))
        return found

    def duration(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The discounted time that the process may spend within a fold of x."""
        return np.minimum(self.pieces.length(x, k) * self.response(x, k), 1 / self.discount[k])

    def gains(self) -> np.ndarray:
        """How much v can vary within each piece, over its size."""
        process, pieces = self.process, self.pieces
        rates = process.rates(self.x, self.discount[self.k]).max(axis=0)
        for side, end in enumerate(process.marks.ends):
            if end.degenerate and not end.trap and not process.absorbs(side):
                # No layer forms at such an end, however thin one would be.
                slow = 1 / min(end.length, process.reach([end.at])[0])
                rates = np.where(
                    np.abs(self.x - end.at) < end.length, np.minimum(rates, slow), rates
                )
        return np.minimum(3 * pieces.width * rates.reshape(pieces.size, -1).max(axis=1), 1)

    def reach(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The change in v that a unit kink at x would cause."""
        return self.process.diffusion(x) * self.response(x, k)

    def fading(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The factors of e by which a source fades downward and upward, summed along x."""
        rates = self.process.rates(x, self.discount[k[0]])
        return (np.minimum(rates, STEEPEST / self.pieces.length(x, k)) * np.gradient(x)).cumsum(1)

    def _log_size(self, x: np.ndarray, k: np.ndarray, low: Border, high: Border) -> np.ndarray:
        sources = np.abs(self.process("payoff", x)) * self.duration(x, k)
        for border, at in ((low, slice(1)), (high, slice(-1, None))):
            sources[at] += abs(border.given) * (1 if border.stops else self.reach(x[at], k[at]))
        if not sources.any():
            return np.zeros(x.size)
        logs = np.log(sources + 1e-300)
        sizes = spread(logs, *self.fading(x, k))
        # Where v only fades, nobody needs its digits beyond the first few factors of ten.
        fed = logs > sizes - 7
        return np.logaddexp(sizes, np.interp(x, x[fed], sizes[fed]) - 4)

    def size(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        first, last = self.x[k * POINTS], self.x[(k + 1) * POINTS - 1]
        return np.exp(np.interp(x.clip(first, last), self.x, self.log_size))

    def envelopes(self, features: np.ndarray) -> np.ndarray:
        """For each piece, a constant and weights for its features at `x` that give log size."""
        rows = features.reshape(self.pieces.size, POINTS, -1)
        return np.array(list(map(envelope, rows, self.log_size.reshape(-1, POINTS))))
