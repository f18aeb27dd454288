"""Where a candidate exits, and the condition on the edge of that set.

The edge need not be the true one. Beside the true one the surplus over the exit value is a parabola
that touches zero, and its curvature is known from the loss of waiting. So at any point nearby,

    surplus = (volatility . gradient of the surplus)^2 / (4 loss).
"""

import numpy as np

from ..scattered.derivatives import Derivatives, Smooth
from ..scattered.equations import Equations, Linear, Motion

ROLE = "exit_value"
HALVINGS = 11


class ExitSet:
    def __init__(self, equations: Equations, candidate: Smooth) -> None:
        self.equations, self.candidate = equations, candidate
        self.rivals: list[Smooth] = []
        """Values of policies that were tried. Exit is also chosen where one is below its value."""

    def floor(self, x: np.ndarray) -> np.ndarray:
        return self.equations.in_every_regime(ROLE, x)

    def _loss(
        self, x: np.ndarray, regime: np.ndarray, v: Derivatives, motion: Motion, stride: float = 1.0
    ) -> tuple[np.ndarray, Derivatives]:
        """What waiting a moment before exit costs, and the exit value."""
        floor = self.equations.differentiated(ROLE, x, stride)
        is_own = np.arange(len(v.value))[:, None] == regime
        mixed = floor._replace(value=np.where(is_own, floor.value, v.value))
        return -self.equations.hjb(motion, regime, mixed).gap, floor

    def holds(self, x: np.ndarray, regime: np.ndarray, v: Derivatives | None = None) -> np.ndarray:
        """Where the candidate is under the exit value, or close to it and loses as that does."""
        equations, v, points = self.equations, v or self.candidate(x, 2), np.arange(len(x))
        motion = equations.motion(x, regime, v)
        shortfall, floor = -equations.hjb(motion, regime, v).gap, self.floor(x)[regime, points]
        surplus = v.value[regime, points] - floor
        lowest = np.min([surplus, *(w(x, 0).value[regime, points] - floor for w in self.rivals)], 0)
        lengths = equations.lengths(x) / 3
        pace = ((motion.volatility / lengths) ** 2 + np.abs(motion.drift) / lengths).sum(axis=1)
        is_close = surplus * (np.abs(motion.rate) + pace) < shortfall
        is_under = lowest <= 1e-14 * np.abs(floor)
        if (k := np.flatnonzero(found := is_close | is_under)).size:
            here = x[k], regime[k], v.at(k)
            loss = self._loss(*here, equations.motion(*here))[0]
            least = 1e-6 * (np.abs(motion.payoff) + np.abs(motion.rate * floor))[k]
            found[k] = (loss > least) & (is_under[k] | (shortfall[k] > loss / 2))
        return found

    def everywhere(self, x: np.ndarray) -> np.ndarray:
        """As `holds`, with a row for each regime."""
        v = self.candidate(x, 2)
        return np.array([self.holds(x, np.full(len(x), k), v) for k in range(len(v.value))])

    def edge(self, stays: np.ndarray, exits: np.ndarray, regime: np.ndarray) -> np.ndarray:
        """Between pairs of points: the pairs just on either side, shaped (2, points, states)."""
        for _ in range(HALVINGS * bool(len(stays))):
            out = self.holds(middle := (stays + exits) / 2, regime)[:, None]
            stays, exits = np.where(out, stays, middle), np.where(out, middle, exits)
        return np.array([stays, exits])

    def condition(
        self, edge: np.ndarray, regime: np.ndarray, within: Derivatives, beyond: Derivatives
    ) -> Linear:
        """For a function on the two sides of the edge."""
        equations, points = self.equations, np.arange(regime.size)
        motion = equations.motion(edge[0], regime, within)
        (loss, floor), (rough, _) = (self._loss(edge[1], regime, within, motion, k) for k in (1, 3))
        # On a kink or a jump of the exit value there is no smooth pasting.
        is_smooth = (loss > 0) & (np.abs(rough - loss) < 0.2 * loss)
        slopes = within.own(regime)[1] - floor.own(regime)[1]
        second, pull = equations.operator(motion, regime).second, 0 * slopes
        for k, (i, j) in enumerate(equations.pairs):
            pull[:, i] += second[:, k] * slopes[:, j]
            pull[:, j] += second[:, k] * slopes[:, i]
        pull *= (is_smooth / np.where(is_smooth, 2 * loss, 1))[:, None]
        values = 0 * beyond.value.T
        values[points, regime] = -1
        gap = (floor.value - beyond.value)[regime, points] + (pull * slopes).sum(axis=1) / 2
        return Linear(gap, values, pull, 0 * second)
