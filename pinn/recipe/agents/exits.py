"""Where agents exit, and policy iteration on that set.

In each regime it is a union of closed intervals, whose borders are edges of the pieces. v is then
smooth on every piece. A step adds the points at which v is below the exit value, and drops those at
which staying gains. Each border then moves by Newton's method on smooth pasting.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..pieces import Pieces
from .choices import Agents
from .hjb import Hjb, Stops

MOST_RETREAT = 0.45
"""The share of an interval that one border may give up in a step, so that the two never cross."""
NEAR = 1e-2
"""From within this share of the range, it may retreat all the way to a corner."""
VANISHED = 1e-7
"""An interval that has shrunk to this share of the range is dropped, unless it is on a break."""


class Exits(NamedTuple):
    """One entry for each interval."""

    regimes: np.ndarray
    borders: np.ndarray
    """(intervals, 2)."""

    @classmethod
    def none(cls) -> "Exits":
        return cls(np.zeros(0, int), np.zeros((0, 2)))

    def stops(self, pieces: Pieces, count: int) -> Stops:
        found = Stops(
            np.zeros((pieces.size, count), bool), np.zeros((pieces.size + 1, count), bool)
        )
        for regime, (first, last) in zip(
            self.regimes, pieces.nearest_edge(self.borders), strict=True
        ):
            found.inside[first:last, regime] = found.on_edges[first : last + 1, regime] = True
        return found

    def holds(self, x: np.ndarray, count: int) -> np.ndarray:
        """Whether each point is in the set, in each regime."""
        found = np.zeros((*x.shape, count), bool)
        for regime, (low, high) in zip(self.regimes, self.borders, strict=True):
            found[..., regime] |= (x >= low) & (x <= high)
        return found


class _Regime:
    """The step in one regime. Arrays run over the pieces, and the points on each."""

    def __init__(self, hjb: Hjb, regime: int, noise: float) -> None:
        self.hjb, self.regime, self.x = hjb, regime, hjb.sample.x
        self.edges, self.size = hjb.sample.pieces.edges, hjb.size[..., 0]
        self.noise = noise * self.size
        self.v, self.exit_value = hjb.v[..., regime], hjb.exit_value[..., regime]
        self.inside, self.on_edges = (x[:, regime] for x in hjb.stops)
        self.is_noisy = hjb.motion.diffusion[..., regime] > 0
        self.is_reached = [hjb.is_reached(side)[:, regime] for side in (0, 1)]
        self.is_corner = hjb.sample.is_corner

    def wanted(self) -> np.ndarray:
        """Howard's rule at each point."""
        hjb, regime = self.hjb, self.regime
        gain = (hjb.gain * hjb.duration)[..., regime]
        is_worse = self.v[0] < self.exit_value[0] - self.noise
        found = np.where(self.inside[:, None], ~(gain > self.noise), is_worse)
        # A side follows the point next to it, unless the model has a corner there.
        for side in (0, 1):
            corners = self.is_corner[side : len(found) + side] & ~self.inside
            found[~corners, -side] = found[~corners, 1 - 3 * side]
        # A gap in the set closes if nothing is gained anywhere in it.
        stops = np.flatnonzero(hjb.given_values()[0][:, regime])
        for first, last in pairwise(stops):
            gap = np.s_[first:last]
            is_beside = self.on_edges[[first, last]].any() and not self.inside[first]
            if is_beside and ((self.v[0] - self.exit_value[0])[gap] <= self.noise[gap]).all():
                found[gap] |= (self.v[2] - self.exit_value[2])[gap].mean() > 0
        for edge in np.flatnonzero(self.is_corner):
            self._around_a_corner(edge, found)
        return found

    def _around_a_corner(self, edge: int, wanted: np.ndarray) -> None:
        """Beside a convex kink or a jump of the exit value, or a better end, it pays to wait."""
        beside = [(k, side) for k, side in ((edge - 1, 1), (edge, 0)) if 0 <= k < len(wanted)]
        best = self.hjb.given_values()[1][edge, self.regime]
        end = None if len(beside) == 2 else self.hjb.agents.interval.ends[beside[0][1]]
        if end is None:
            kink = self.v[1, edge, 0] - self.v[1, edge - 1, -1]
        elif end.kind == "slope" and not end.is_cut:
            k, side = beside[0]
            constant, factor, *_ = self.hjb.slope_on(side)
            given = (constant + factor * self.hjb.v[0, k, -side])[self.regime]
            kink = (1 - 2 * side) * (self.v[1, k, -side] - given)
        else:
            kink = 0.0
        is_level = all(best - self.v[0, k, -side] <= self.noise[k, 0] for k, side in beside)
        reaches = [self._reach(k, side) for k, side in beside]
        is_convex = kink * min(reaches) > self.noise[beside[0][0], 0] and is_level
        if not self.on_edges[edge]:
            return
        for (k, side), reach in zip(beside, reaches, strict=True):
            is_lower = best - self.v[0, k, -side] > self.noise[k, 0] and self.is_reached[side][k]
            if self.inside[k] and (is_lower or is_convex):
                wanted[k, np.abs(self.x[k] - self.edges[edge]) < reach / 4] = False
                wanted[k, [-side, 1 - 3 * side]] = False
            elif not self.inside[k]:
                is_best = self.exit_value[0, k, -side] >= best - self.noise[k, 0]
                wanted[k, -side] = not is_convex and is_best

    def _reach(self, k: int, side: int) -> float:
        return float(self.hjb.backward.reach(side)[k, self.regime])

    def intervals(self) -> list[list[float]]:
        wanted, x = self.wanted().ravel(), self.x.ravel()
        changes = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
        middles = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        # A set that begins or ends with the side of a piece does so on its edge.
        points = self.x.shape[1]
        is_side = np.isin(np.arange(x.size) % points, (0, points - 1))
        found = []
        for first, last in zip(changes[::2], changes[1::2] - 1, strict=True):
            low = x[first] if is_side[first] else middles[first]
            found.append([low, x[last] if is_side[last] else middles[last + 1]])
        return found

    def pasting_step(self, edge: int, side: int) -> float:
        """How far into the staying region a border should move. It is the `side` of that piece."""
        k, away = edge - side, 1 - 2 * side
        surplus, slope, bend = self.v[:, k, -side] - self.exit_value[:, k, -side]
        if not self.is_reached[side][k] and abs(surplus) > 1e-12 * self.size[k, 0]:
            return float(-surplus / max(away * slope, 1e-300))
        reach, other = self._reach(k, side) + 1e-300, k - away
        has_interval = 0 <= other < len(self.x) and self.inside[other]
        if has_interval and not self.is_noisy[k, -side] and not self.is_corner[edge]:
            # With no noise, paths stop where staying at the exit value ceases to gain.
            points = other, [side - 1, 3 * side - 2]
            gain, distance = (
                self.hjb.gain[..., self.regime][points],
                abs(np.diff(self.x[points])[0]),
            )
            return float(-gain[0] * distance / max(gain[0] - gain[1], 1e-300))
        if away * slope < 0 and surplus <= self.noise[k, 0]:
            return float(abs(slope) / (max(bend, 0) + abs(slope) / reach))
        if not has_interval:
            return 0.0
        _, slope, bend = self.v[:, k, -side] - self.exit_value[:, other, side - 1]
        is_continuous = abs(self.v[0, k, -side] - self.exit_value[0, other, side - 1]) <= max(
            self.noise[k, 0], 1e-6 * self.size[k, 0]
        )
        if away * slope <= 0 or not is_continuous:
            return 0.0
        return float(-abs(slope) / (max(bend, 0) + abs(slope) / reach))

    def moved(self, low: float, high: float) -> list[float] | None:
        """An interval, with each border that has not changed moved by a step of Newton's."""
        corners, found = self.edges[self.is_corner], [low, high]
        for side, at in ((1, low), (0, high)):
            edge, away = int(np.abs(self.edges - at).argmin()), 1 - 2 * side
            is_old = self.edges[edge] == at and self.on_edges[edge]
            if not (is_old and 0 <= edge - side < len(self.x)) or self.inside[edge - side]:
                continue
            step, distances = self.pasting_step(edge, side), away * (corners - at)
            if step > 0:
                step = min(
                    step,
                    distances[distances > 0].min(),
                    self.x[edge - side, -1]
                    - self.x[edge - side, 0]
                    + 0.1 * distances[distances > 0].min(),
                )
            elif (behind := distances[(distances < 0) & (distances >= low - high)]).size and (
                behind.max()
                > -max(MOST_RETREAT * (high - low), NEAR * self.hjb.span[edge - side, -side, 0])
            ):
                step = max(step, behind.max())
            else:
                step = max(step, -MOST_RETREAT * (high - low))
            place = at + away * step
            nearest = corners[np.abs(corners - place).argmin()]
            found[1 - side] = nearest if abs(nearest - place) <= 1e-12 * abs(step) else place
        is_point = found[1] - found[0] < VANISHED * self.hjb.agents.marks.scale
        return None if is_point and not np.isin(found, corners).any() else sorted(found)


def distance(one: Exits, other: Exits, agents: Agents) -> float:
    """The largest move of a border, over the length on which the model varies there."""
    if not np.array_equal(one.regimes, other.regimes):
        return np.inf
    return float((np.abs(one.borders - other.borders) / agents.span(one.borders)).max(initial=0))


def forgone(hjb: Hjb) -> float:
    """The largest relative gain from a change of mind: to exit, to stay, or to wait at a border."""
    staying = np.where(
        hjb.stops.inside[:, None], hjb.gain * hjb.duration, hjb.exit_value[0] - hjb.v[0]
    )
    kinks = hjb.v[1, 1:, 0] - hjb.v[1, :-1, -1]
    reach = np.minimum(hjb.backward.reach(1)[:-1], hjb.backward.reach(0)[1:])
    is_level = np.isclose(hjb.v[0, 1:, 0], hjb.v[0, :-1, -1], 1e-3)
    waiting = kinks * reach * (hjb.stops.on_edges[1:-1] & is_level) / hjb.size[1:, 0]
    return float(max((staying / hjb.size)[:, 1:-1].max(), waiting.max(initial=0), 0))


def improved(hjb: Hjb, noise: float) -> Exits:
    """`noise` is the relative error of v, within which nothing counts as a gain."""
    regimes, borders = list[int](), list[list[float]]()
    for regime in range(hjb.agents.count):
        own = _Regime(hjb, regime, noise)
        for interval in sorted(filter(None, (own.moved(*x) for x in own.intervals()))):
            if regimes[-1:] == [regime] and interval[0] <= borders[-1][1]:
                borders[-1][1] = max(borders[-1][1], interval[1])
            else:
                regimes.append(regime)
                borders.append(interval)
    return Exits(np.array(regimes, int), np.reshape(borders, (-1, 2)))
