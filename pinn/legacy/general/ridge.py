"""Where the drift of a state with no volatility turns away to both sides.

Paths that start on its two sides part for good, so v nearly jumps across it. Only the other
state's shocks blur it.
"""

from collections.abc import Sequence

import numpy as np

from ....problem.sketch import Sketch
from .grading import Grading

LINES = 65


class Ridge:
    def __init__(self, sketch: Sketch, gradings: Sequence[Grading], axis: int, rate: float) -> None:
        self.sketch, self.axis, self.own, self.states = (
            sketch,
            axis,
            gradings[axis],
            sketch.problem.states,
        )
        process = sketch.problem.process
        self.formula = process.drift[axis]
        other = gradings[axis - 1]
        self.across = np.linspace(other.low, other.high, LINES)
        x = self.own.place(np.linspace(0, 1, 400))
        drift = self.drift(x, self.across[:, None])
        turns = (drift[:, :-1] < 0) & (drift[:, 1:] >= 0)
        self.crossed, k = turns.any(axis=1), turns.argmax(axis=1)
        below, above = (drift[np.arange(LINES), j] for j in (k, k + 1))
        slopes = np.abs(above - below) / (x[k + 1] - x[k]) + 1e-300
        self.places = x[k] - below / slopes * self.crossed
        self.size = float(np.abs(drift).mean()) or 1.0
        self.blur, self.width = 0.03 * self.size, 0.01 * self.own.span
        if self.crossed.any():
            step, at = (
                1e-4 * other.span,
                (self.places, self.across.clip(other.low, other.high - 1e-4 * other.span)),
            )
            tilt = (self.drift(at[0], at[1] + step) - self.drift(*at)) / step
            shocks = sketch.evaluate(process.volatility[axis - 1], self._named(*at))
            blurs = np.abs(tilt * shocks) / np.sqrt(2 * slopes + rate)
            self.blur = max(2 * float(np.median(blurs[self.crossed])), 1e-3 * self.size)
            self.width = min(self.blur / float(np.median(slopes[self.crossed])), self.width)

    def _named(self, own: np.ndarray, other: np.ndarray) -> dict[str, np.ndarray]:
        own, other = np.broadcast_arrays(own, other)
        return {self.states[self.axis - 1]: other, self.states[self.axis]: own}

    def drift(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.sketch.evaluate(self.formula, self._named(own, other))

    def at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        return self.drift(points[self.axis], points[1 - self.axis])

    def beside(self, shares: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Points along the ridge that crowd toward it, from even ones in the unit square."""
        across, places = self.across[self.crossed], self.places[self.crossed]
        other = np.interp(shares[0], np.linspace(0, 1, across.size), across)
        offsets = self.width / 2 * np.sinh(9 * shares[1] - 3)
        own = (np.interp(other, across, places) + offsets).clip(self.own.low, self.own.high)
        return [own, other][:: 1 - 2 * self.axis]
