"""The error that is made further out than all but a few paths go.

There a candidate may follow a solution of the HJB that is not the true one. Along a line, the
discounted time spent at each place has a closed form if the motion changes slowly.
"""

from contextlib import suppress

import numpy as np

from ....models import InputError
from ....models.quadrature import running_integral
from ..scattered.derivatives import Smooth
from ..scattered.equations import Equations, Motion
from .exits import ExitSet

SEEN, NODES = 30, 150
"""Nodes of a line up to where paths go, and in all."""
AXES, OBLIQUE = 12, 16
"""The most lines of each kind."""
RARE = 3e-4
"""The share of the paths' points that lies beyond where they are taken to go."""
ENDLESS = 1e4
"""A fading, in factors of e from one node to the next, that lets nothing through."""


class Tails:
    """Lines from the middle of the focus, in the logs of the states that move geometrically."""

    def __init__(
        self,
        equations: Equations,
        exits: ExitSet | None,
        focus: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`focus` has some points that are spread evenly on it."""
        self.equations, self.exits, self.in_logs = equations, exits, equations.is_geometric
        self.focus = self._coordinates(focus)
        self.middle, is_far = self.focus.mean(axis=0), np.isinf(equations.ends)
        is_far[0] |= [equations.model.is_cut(state, 0) for state in equations.model.continuous]
        sides, axes = rng.permutation(np.argwhere(is_far))[:AXES].T
        normals = np.eye(equations.count)[axes] * (2 * sides[:, None] - 1)
        self.is_free = is_far.all(axis=0)
        if self.is_free.sum() > 1:
            oblique = rng.standard_normal((OBLIQUE, equations.count)) * self.is_free
            normals = np.vstack([normals, oblique / self.focus.std(axis=0)])
        waves = np.pi / 2 * equations.stops.sum(axis=0) / np.ptp(equations.ends, axis=0)
        self.stopping = waves**2 / 2 * ~self.in_logs
        """Times each state's variance, the rate at which the ends of a finite range stop paths."""
        self.normals, self.seen = normals, np.zeros(len(normals))
        self.regimes = rng.integers(len(equations.regimes), size=len(normals))

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.in_logs, np.log(np.abs(x) + 1e-300), x)

    def see(self, x: np.ndarray) -> None:
        """Take note of the points of some paths."""
        if len(self.normals) and len(x):
            distances = (
                self._coordinates(x[:: len(x) // 20_000 + 1]) - self.middle
            ) @ self.normals.T
            self.seen = np.maximum(self.seen, np.quantile(distances, 1 - RARE, axis=0))

    def _places(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.in_logs, np.exp(y * self.in_logs), y)

    def _across(self, motion: Motion, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, ...]:
        """How fast the discounted chance to get further fades, how fast those paths go further,
        and their mean motion."""
        spread = motion.volatility / np.where(self.in_logs, x, 1)
        drifts = motion.drift / np.where(self.in_logs, x, 1) - spread**2 / 2 * self.in_logs
        shared = spread**2 * normal
        for (i, j), each in motion.correlations.items():
            shared[:, [i, j]] += (each * spread[:, i] * spread[:, j])[:, None] * normal[[j, i]]
        drift, variance = drifts @ normal, shared @ normal
        rate = motion.rate + spread**2 @ self.stopping
        speed = np.sqrt(drift**2 + 2 * variance * rate.clip(0)) + 1e-300
        fading = np.where(drift > 0, 2 * rate / (drift + speed), (speed - drift) / variance)
        fading = np.nan_to_num(fading, nan=np.inf).clip(0, 1e100)
        return fading, speed, drifts + fading[:, None] * shared

    def _line(self, v: Smooth, normal: np.ndarray, own: np.ndarray, step: float) -> np.ndarray:
        heading = normal
        if np.count_nonzero(normal) > 1:
            x = self._places(self.middle[None])
            motion = self.equations.motion(x, own[:1], v(x, 2))
            heading = self._across(motion, x, normal)[2][0] * self.is_free
        moves = step * np.arange(NODES)[:, None] * heading / (heading @ normal)
        return self._places(self.middle + moves)

    def _along(self, v: Smooth, normal: np.ndarray, seen: float, regime: int) -> float:
        equations, step, own = self.equations, seen / SEEN, np.full(NODES, regime)
        at = v(x := self._line(v, normal, own, step), 2)
        count = int(np.logical_and.accumulate(np.isfinite(np.dstack(at)).all(axis=(0, 2))).sum())
        if count <= SEEN:
            return 0.0
        x, at, own = x[:count], at.at(slice(count)), own[:count]
        motion, value = equations.motion(x, own, at), at.value[regime]
        gaps, stops = equations.hjb(motion, own, at).gap, motion.runaway.copy()
        fading, speed, _ = self._across(motion, x, normal)
        if equations.hamiltonian:
            # Past a residual as large as the terms themselves, the policy means nothing.
            stops[1:] |= (np.abs(gaps) > np.abs(motion.payoff) + np.abs(motion.rate * value))[:-1]
        if self.exits:
            stops |= self.exits.holds(x, own, at)
        faded = running_integral((fading * step).clip(max=ENDLESS), np.arange(float(count)))
        arrives = np.exp(-faded) * ~np.logical_or.accumulate(stops)
        made = np.nansum((arrives * gaps / speed)[SEEN:]) * step
        # The discounted value of the true v dies away. What stays of the candidate's is a bubble.
        earlier, last = (arrives * value)[[-count // 4, -1]]
        made -= last if abs(last - earlier) < 0.2 * abs(last) else 0.0
        ahead = (self.focus - self.middle) @ normal / step
        # The focus may reach far along an oblique normal, and yet be nowhere near the line.
        is_on_line = (ahead > 0) & (np.count_nonzero(normal) == 1)
        starts = np.where(is_on_line, np.interp(ahead, np.arange(count), faded), ahead * faded[1])
        return float(abs(made) * np.sqrt(np.exp(2 * starts.clip(max=30)).mean()))

    def error(self, v: Smooth) -> float:
        """The most that one line adds to the root mean square on the focus."""
        found = [0.0]
        for normal, seen, regime in zip(self.normals, self.seen, self.regimes, strict=True):
            # So far out, the model's own functions may overflow.
            with suppress(InputError):
                found.append(self._along(v, normal, seen, regime) if seen else 0.0)
        return float(np.nanmax(found))
