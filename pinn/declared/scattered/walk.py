"""Discounted paths of the states, and the points along them at which an integral is sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....numerics import paths
from .derivatives import Smooth
from .equations import Equations, Motion

STRIDE = 0.15
"""A time step, over the time in which the motion changes."""
FADED = 5.0
"""Factors of e in the discount after which a path ends."""
UNDISCOUNTED_STEPS = 1500

Exits = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From points and their regimes: whether exit is chosen there."""


class Visits(NamedTuple):
    """Summed by path, these weights times a function at the points give its discounted integral."""

    path: np.ndarray
    x: np.ndarray
    regime: np.ndarray
    weight: np.ndarray
    detail: np.ndarray
    """On an end, its number; at an exit, the last point before it."""


class Trace(NamedTuple):
    inside: Visits
    """Over time."""
    ends: Visits
    """Over the push of an end that reflects, and at the moment when one stops a path."""
    exits: Visits
    left: float
    """The mean weight of the paths when they were given up."""


def even_points(count: int, states: int, rng: np.random.Generator) -> np.ndarray:
    """In the unit cube: a shifted lattice, or above three states, a Latin hypercube."""
    ordered = (np.arange(count) + rng.random()) / count
    if states > 3:
        return rng.permuted(np.tile(ordered, (states, 1)), axis=1).T
    ratios = [[], [0.6180339887], [0.7548776662, 0.5698402910]][states - 1]
    return np.transpose([ordered, *((np.arange(count) * x + rng.random()) % 1 for x in ratios)])


class Walk:
    """Paths under the controls that a function implies, to second order in the drift."""

    def __init__(
        self,
        equations: Equations,
        v: Smooth | None,
        exits: Exits | None,
        most_steps: int,
        rng: np.random.Generator,
        reach: float = np.inf,
    ) -> None:
        self.reach = reach
        self.equations, self.v, self.exits, model = equations, v, exits, equations.model
        x, regime = self.starts(300, rng)
        self.first = self.motion(x, regime)
        self.rate = max(float(np.median(self.first.rate)), float(self.first.rate.mean()) / 2, 0.0)
        pace = self._pace(x, regime, rng)
        self.step = STRIDE / max(pace, 0.7 * self.rate, 1e-12)
        self.steps = most_steps if self.rate * self.step > 1e-4 else UNDISCOUNTED_STEPS
        self.is_open = np.array([self._is_reached(x[:40], side) for side in (0, 1)])
        """For each side and state, whether a path can get to that end."""
        self.feeds = [
            2 * model.continuous.index(state) + side
            for state, side in model.ends
            if "v" in model.scope.needs[model.end_role(state, side)]
        ]
        """The ends whose slope uses v."""

    def starts(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Even on the focus, and over the regimes."""
        equations = self.equations
        x = equations.focus[0] + equations.widths * even_points(count, equations.count, rng)
        return x, rng.permutation(np.arange(count) % len(equations.regimes))

    def motion(self, x: np.ndarray, regime: np.ndarray) -> Motion:
        equations = self.equations
        v = self.v(x, equations.control_order) if self.v and equations.hamiltonian else None
        return equations.motion(x, regime, v, self.reach)

    def _pace(self, x: np.ndarray, regime: np.ndarray, rng: np.random.Generator) -> float:
        """How fast the motion changes along a path, and how fast a path crosses the box."""
        (low, high), lengths, here = self.equations.ends, self.equations.lengths(x), self.first
        shift = np.where(x - low < high - x, 0.03, -0.03) * lengths * rng.uniform(0.5, 1, x.shape)
        shift = np.where(high - low < np.inf, shift, shift * rng.choice([-1, 1], x.shape))
        there = self.motion((x + shift).clip(low, high), regime)

        def slope(change: np.ndarray) -> np.ndarray:
            return np.hypot.reduce(change / lengths, 1) / np.hypot.reduce(shift / lengths, 1)

        crossing = (4 * here.volatility / (high - low)) ** 2 + 2 * np.abs(here.drift) / (high - low)
        paces = [
            slope(there.drift - here.drift),
            3 * slope(there.volatility - here.volatility) ** 2,
            crossing.max(axis=1),
            here.switches.sum(axis=1) / 2,
        ]
        return float(np.quantile(np.max(paces, axis=0), 0.8))

    def _is_reached(self, x: np.ndarray, side: int) -> np.ndarray:
        """Not where the motion dies away toward an end, or pushes back hard enough (Feller)."""
        equations, found = self.equations, np.isfinite(self.equations.ends[side])
        for axis in np.flatnonzero(found):
            end = equations.model.continuous[axis], side
            found[axis] = not (equations.model.constrains(*end) or equations.model.is_cut(*end))
            if not found[axis]:
                continue
            near, stops = x.copy(), equations.stops[side, axis]
            near[:, axis] = equations.ends[side][axis]
            gap = 1e-8 * equations.lengths(near)[0, axis]
            near[:, axis] += (1 - 2 * side) * gap * stops
            motion = self.motion(near, np.arange(len(x)) % len(equations.regimes))
            outward, spread = (2 * side - 1) * motion.drift[:, axis], motion.volatility[:, axis]
            is_quick = (np.abs(outward) / gap + (spread / gap) ** 2) * self.step > 100
            found[axis] = (is_quick & (spread**2 / 2 > -1.001 * outward * gap)).any()
        return found

    def _moved(
        self,
        x: np.ndarray,
        move: np.ndarray,
        motion: Motion,
        dt: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points after a step, and the push of each end, shaped (points, states, sides)."""
        (low, high), spread = self.equations.ends, motion.volatility * np.sqrt(dt)[:, None]
        walls = np.where(self.is_open[0], low, -np.inf), np.where(self.is_open[1], high, np.inf)
        moved, pushes = paths.step(x, move, spread, motion.correlations, walls, rng)
        # A path that overshoots an end which it cannot reach must not be trapped there.
        for side, (wall, beyond) in enumerate(((low, moved < low), (high, moved > high))):
            if beyond.any():
                moved = np.where(beyond, wall, moved)
                stuck = beyond & ~self.is_open[side] & ((spread != 0) | self.equations.is_geometric)
                moved[stuck] += (x - moved)[stuck] / 10
        return moved, pushes

    def _on_walls(self, x: np.ndarray, walls: np.ndarray) -> np.ndarray:
        found, (axis, side) = x.copy(), np.divmod(walls, 2)
        found[np.arange(walls.size), axis] = self.equations.ends[side, axis]
        return found

    def _gains(self, x: np.ndarray, regime: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        """The log of the factor by which ends whose slope uses v feed back on it."""
        k, which = np.nonzero(pushes[:, self.feeds])
        if not (k.size and self.v):
            return np.zeros(len(x))
        at = self._on_walls(x[k], walls := np.array(self.feeds)[which])
        gains = self.equations.on_ends(at, regime[k], walls, self.v(at, 0)).values.sum(axis=1)
        return np.bincount(k, gains * pushes[k, walls], len(x))

    @staticmethod
    def _switched(
        regime: np.ndarray, switches: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if switches.shape[1] == 1:
            return regime
        draws, chances = rng.random(regime.size), switches.cumsum(axis=1) * dt[:, None]
        chances /= np.maximum(chances[:, -1:], 1)
        return np.where(draws < chances[:, -1], (chances < draws[:, None]).sum(axis=1), regime)

    def _hurry(self, step: int, shares: np.ndarray, fading: np.ndarray) -> float:
        """Where the process mixes long before the discount tells, later steps stand for more."""
        rate = float(np.average(fading, weights=shares))
        if step < self.steps / 4 or self.steps == UNDISCOUNTED_STEPS or rate < 1e-6:
            return 1.0
        return max((FADED + np.log(shares.sum())) / rate / max(0.9 * self.steps - step, 2), 1.0)

    def run(
        self,
        x: np.ndarray,
        regime: np.ndarray,
        quantum: float,
        rng: np.random.Generator,
        stride: float = 1.0,
        patience: float = 1.0,
        tail: float = 1.0,
    ) -> Trace:
        """A sample for each `quantum` of discounted time. `patience` divides the discount.

        With a `tail`, paths go on so many times as long, and late samples are more and lighter.
        """
        steps, stops = self.steps, self.equations.stops.T.ravel()
        count, none = len(x), np.zeros(0, int)
        path: np.ndarray = np.arange(count)
        weight: np.ndarray = np.ones(count)
        credit: np.ndarray = rng.random(count)
        before, drift, boost = x, None, 1.0
        found = [[Visits(none, x[:0], none, x[:0, 0], each)] for each in (none, none, x[:0])]
        for step in range(steps):
            if self.exits and (out := self.exits(x, regime)).any():
                found[2].append(Visits(*(each[out] for each in (path, x, regime, weight, before))))
                path, x, regime, weight, credit = (
                    y[~out] for y in (path, x, regime, weight, credit)
                )
                drift = drift if drift is None else drift[~out]
            if boost * weight.sum() < np.exp(-FADED) * count:
                break
            motion, dt = self.motion(x, regime), np.full(len(x), self.step * stride)
            # The last step's drift is made up to the trapezoid rule's.
            lag = 0 * x if drift is None else (motion.drift - drift) * dt[0] / 2
            hurry = self._hurry(step, boost * weight / count, motion.rate * dt / patience / tail)
            time = dt * hurry
            fading = (motion.rate / patience * time).clip(-2, 30) + 1e-12
            mass = weight * time * -np.expm1(-fading) / fading
            samples, credit = np.divmod(credit + boost * mass / quantum, 1)
            samples *= quantum / boost
            boost *= np.exp((1 - 1 / tail) * max(np.average(fading, weights=weight), 0))
            if (k := np.flatnonzero(samples)).size:
                # A branch leaves the path at a random moment within the step.
                share = -np.log1p(rng.random(k.size) * np.expm1(-fading[k])) / fading[k]
                here, part = _part(motion, k), share * dt[k]
                at, pushes = self._moved(x[k], lag[k] + here.drift * part[:, None], here, part, rng)
                goes_on = ~pushes.reshape(k.size, -1)[:, stops].any(axis=1)
                own = self._switched(regime[k], here.switches, part, rng)
                branch = path[k], at, own, samples[k], k
                found[0].append(Visits(*(each[goes_on] for each in branch)))
            before, drift = x, motion.drift
            x, pushes = self._moved(x, lag + drift * dt[0], motion, dt, rng)
            pushes = pushes.reshape(len(x), -1)
            ended = pushes[:, stops].any(axis=1)
            shares = pushes * ~stops * (samples / dt * ~ended)[:, None]
            last = (pushes * stops).argmax(axis=1)[ended]
            shares[ended, last] = (mass / time)[ended]
            k, walls = np.nonzero(shares)
            at = self._on_walls(x[k], walls)
            found[1].append(Visits(path[k], at, regime[k], shares[k, walls], walls))
            gains = self._gains(x, regime, pushes) if self.feeds else 0 * weight
            gains += (hurry - 1) * np.average(gains, weights=weight)
            weight = weight * np.exp(np.minimum(gains - fading, 5)) * ~ended
            regime = self._switched(regime, motion.switches, dt, rng)
            if ended.any():
                path, x, regime, weight, credit, before, drift = (
                    y[~ended] for y in (path, x, regime, weight, credit, before, drift)
                )
        inside, ends, exits = (Visits(*map(np.concatenate, zip(*x, strict=True))) for x in found)
        return Trace(inside, ends, exits, float(weight.sum() / count))


def _part(motion: Motion, k: np.ndarray) -> Motion:
    return motion._replace(
        drift=motion.drift[k],
        volatility=motion.volatility[k],
        correlations={pair: x[k] for pair, x in motion.correlations.items()},
        switches=motion.switches[k],
    )
