"""Where a candidate exits, and the condition on the edge of that set.

The edge need not be the true one. Beside the true one the surplus over the exit value is a parabola
that touches zero, and its curvature is known from the loss of waiting. So at any point nearby,

    surplus = (volatility . gradient of the surplus)^2 / (4 loss).

Further off, the HJB is integrated along a line to where the surplus is least.
"""

import numpy as np

from ..scattered.derivatives import Derivatives, Smooth
from ..scattered.equations import Equations, Linear, Motion

ROLE = "exit_value"
HALVINGS = 11
MOST_OF = 0.53
"""Of the loss of waiting. A half would be a tie all over for the mean of v and the exit value."""
NEARBY, STEPS = 0.03, 40
"""The share of a state's length within which the parabola serves, and the steps of a line."""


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
            found[k] = (loss > least) & (is_under[k] | (shortfall[k] > MOST_OF * loss))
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

    def _parabola(
        self, v: Smooth, edge: np.ndarray, regime: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The surplus of v on the edge, and its gradient."""
        floor, own = self.equations.differentiated(ROLE, edge[1]), (regime, np.arange(len(edge[0])))
        surplus = (v(edge[1], 0).value - floor.value)[own].clip(1e-300)
        return surplus, (v(edge[0], 1).first - floor.first)[own]

    def surplus_beyond(self, v: Smooth, edge: np.ndarray, regime: int, x: np.ndarray) -> np.ndarray:
        """At points of the exit set, each with a pair of `edge`: the rest of v's parabola."""
        surplus, slopes = self._parabola(v, edge, regime)
        fall = (slopes * (edge[0] - x)).sum(axis=1)
        return surplus * (1 - fall.clip(0, 2 * surplus) / (2 * surplus)) ** 2 * (fall > 0)

    def _pull(self, second: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The covariance of the shocks times some slopes."""
        found = 0 * slopes
        for k, (i, j) in enumerate(self.equations.pairs):
            found[:, i] += second[:, k] * slopes[:, j]
            found[:, j] += second[:, k] * slopes[:, i]
        return found

    def _fall(
        self,
        x: np.ndarray,
        regime: np.ndarray,
        v: Derivatives,
        slopes: np.ndarray,
        move: np.ndarray,
    ) -> np.ndarray:
        """How far the surplus falls along a move, before it turns."""
        equations, points = self.equations, np.arange(len(x))
        k, shares = np.tile(points, STEPS), (np.arange(STEPS).repeat(len(x)) + 0.5) / STEPS
        at, surplus = x[k] + shares[:, None] * move[k], v.value - self.floor(x)
        held = v.at(k)._replace(value=surplus[:, k] + self.floor(at))
        rows = equations.operator(motion := equations.motion(at, regime[k], held), regime[k])
        normal, slope = slopes[k] / (slopes * move).sum(1)[k, None], (slopes * move).sum(1)
        terms = (
            self._loss(at, regime[k], held, motion)[0],
            (rows.first * normal).sum(1),
            rows.values[np.arange(k.size), regime[k]],
            (self._pull(rows.second, normal) * normal).sum(1) / 2 + 1e-300,
        )
        fall, dt = np.zeros(len(x)), 1 / STEPS
        for loss, drift, own, diffusion in np.reshape(terms, (4, STEPS, -1)).transpose(1, 0, 2):
            force = loss - drift * slope - own * (surplus[regime, points] - fall + slope * dt / 2)
            bend = force / (diffusion + np.abs(drift) * dt / 2)
            step = np.minimum(-slope / bend.clip(1e-300), dt) * (slope < 0)
            fall = fall - step * (slope + bend * step / 2)
            slope = np.where(step < dt, 0, slope + bend * step)
        return fall

    def condition(
        self,
        edge: np.ndarray,
        regime: np.ndarray,
        within: Derivatives,
        beyond: Derivatives,
        pastes: bool = True,
    ) -> Linear:
        """For a function on the two sides of the edge. Unless it `pastes`, the edge is as it is."""
        equations, points, x = self.equations, np.arange(regime.size), edge[1]
        motion, lengths = equations.motion(edge[0], regime, within), equations.lengths(x)
        (loss, floor), (rough, _) = (self._loss(x, regime, within, motion, k) for k in (1, 3))
        # On a kink or a jump of the exit value there is no smooth pasting.
        least = 1e-4 * np.abs(motion.rate) * (np.abs(within.own(regime)[1]) * lengths).sum(axis=1)
        is_smooth = pastes & (loss + least > 0) & (np.abs(rough - loss) < 0.2 * loss + least)
        loss = np.maximum(loss, least)
        slopes = within.own(regime)[1] - floor.own(regime)[1]
        second = equations.operator(motion, regime).second
        pull = self._pull(second, slopes) * (is_smooth / np.where(is_smooth, 2 * loss, 1))[:, None]
        fall = (pull * slopes).sum(axis=1) / 2
        is_far = np.abs(pull / lengths).max(axis=1) > NEARBY
        is_late = (pull * (x - edge[0])).sum(axis=1) >= 0
        # An edge far too late is taken as it is. The next policy then exits sooner.
        fall[is_far & is_late], pull[is_far & is_late] = 0, 0
        if (k := np.flatnonzero(is_far & ~is_late)).size:
            room = np.minimum(
                np.where(pull > 0, x - equations.ends[0], equations.ends[1] - x), lengths
            )
            most = (room[k] / (np.abs(pull[k]) + 1e-300)).min(axis=1).clip(1e-12, 3)
            move = -pull[k] * most[:, None]
            fall[k], steeper = (
                self._fall(x[k], regime[k], within.at(k), factor * slopes[k], move)
                for factor in (1, 1.01)
            )
            pull[k] = move * ((steeper - fall[k]) / 0.01 / (move * slopes[k]).sum(axis=1))[:, None]
        values = 0 * beyond.value.T
        values[points, regime] = -1
        return Linear((floor.value - beyond.value)[regime, points] + fall, values, pull, 0 * second)
