"""Policy iteration on the set where agents exit.

A step drops the points at which staying gains, and adds some of those at which v is below the exit
value. Either change raises v. Each border that this leaves in place moves by Newton's method on
smooth pasting. Since the borders are edges of the pieces, v is smooth on every piece.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....models.quadrature import running_integral
from .. import gauss_newton
from .choices import Agents
from .exit_set import Exits
from .hjb import Hjb

LEAST_CHANCE = 1e-3
"""A smaller chance of getting to a border is lost in the error of its networks."""
MOST_RETREAT = 0.9
"""The share of an interval that one border may give up in a step."""
CONTINUOUS = 1e-6
"""A smaller relative gap between v and the exit value, on a border, is no jump."""
INDIFFERENT = 1e-13
"""A smaller relative loss from waiting is rounding."""
SAME_BORDER = 1e-6
"""A share of the length on which the model varies."""
CLOSED = 0.02
"""A gap between two intervals is closed if their moves leave this share of it."""


def runs(holds: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and the last place of each unbroken run."""
    changes = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return zip(changes[::2], changes[1::2] - 1, strict=True)


class _Chances:
    """Of exit at the nearest border below each point, and above it."""

    def __init__(self, hjb: Hjb) -> None:
        self.hjb = hjb

    @cached_property
    def values(self) -> list[np.ndarray]:
        sample = self.hjb.sample
        zero = sample.networks._replace(output=0 * sample.networks.output)
        found = (gauss_newton.step(self.hjb.rows_of_chance(k), zero, True)[0] for k in (0, 1))
        return [sample.values(x)[0] for x in found]


class _Regime:
    """The step in one regime. Arrays run over the pieces, and the points on each."""

    def __init__(self, hjb: Hjb, regime: int, noise: float, chances: _Chances) -> None:
        self.hjb, self.regime, self.x, self.chances = hjb, regime, hjb.sample.x, chances
        self.edges, self.size = hjb.sample.pieces.edges, hjb.size[..., 0]
        self.noise = noise * self.size
        self.v, self.exit_value = hjb.v[..., regime], hjb.exit_value[..., regime]
        self.inside = hjb.stops.inside[:, regime]
        stops, self.given = (x[:, regime] for x in hjb.given_values())
        self.on_edges = hjb.stops.on_edges[:, regime].copy()
        # An end that gives no more than the exit value is a border like any other.
        for k in (0, -1):
            self.on_edges[k] |= (
                stops[k] and self.given[k] <= self.exit_value[0, k, k] + self.noise[k, 0]
            )
        self.is_noisy = hjb.motion.diffusion[..., regime] > 0
        self.is_reached = [hjb.is_reached(side)[:, regime] for side in (0, 1)]
        self.is_corner = hjb.sample.is_corner

    def _like_the_next(self, holds: np.ndarray) -> np.ndarray:
        """With each side of a piece as the point next to it, unless agents stay at a corner."""
        for side in (0, 1):
            follows = ~self.is_corner[side : len(holds) + side] | self.inside
            holds[follows, -side] = holds[follows, 1 - 3 * side]
        return holds

    @cached_property
    def _loss(self) -> np.ndarray:
        """From waiting on a piece, if v is the exit value."""
        hjb, v = self.hjb, self.hjb.v.copy()
        v[0] = np.fmax(v[0], hjb.exit_value[0])
        v[..., self.regime] = self.exit_value
        return -(hjb.motion.gain(v) * hjb.duration)[..., self.regime]

    @cached_property
    def _loses(self) -> np.ndarray:
        """Only then can exit be better."""
        return ~(self._loss < INDIFFERENT * self.size)

    @cached_property
    def _may_exit(self) -> np.ndarray:
        """A shortfall that reaches no such point, and no corner, is an error of the networks."""
        corners, found = self.is_corner.copy(), self._loses.copy()
        corners[[0, -1]] = [not x.is_cut for x in self.hjb.agents.interval.ends]
        found[:, 0] |= corners[:-1]
        found[:, -1] |= corners[1:]
        return found

    def _added(self) -> np.ndarray:
        """Of each stretch on which v is below the exit value, a part where it is best to exit.

        With noise, to take all of it would go too far. A new interval begins where the shortfall is
        largest. An old border goes on to where the shortfall, over the chance of getting from there
        to that border, is largest: that raises v most at every point beyond.
        """
        shortfall = self.exit_value[0] - self.v[0]
        # In a short step of time, the whole loss may be below the error of other pieces.
        is_short = (shortfall > self.noise) | (self._loses & (shortfall > self._loss / 2))
        is_short = self._like_the_next(is_short & ~self.inside[:, None])
        found, count = is_short.ravel().copy(), self.x.shape[1]
        for first, last in runs(is_short.ravel()):
            own = np.arange(first, last + 1)
            if not self._may_exit.flat[own].any():
                found[own] = False
                continue
            if not self.is_noisy.flat[own].any():
                continue
            found[own], has_border = False, False
            for side, points in enumerate((own, own[::-1])):
                piece, place = divmod(int(points[0]), count)
                # The shortfall is zero on a border, and may be too small to tell just beside it.
                between = shortfall[piece, place:] if side else shortfall[piece, : place + 1]
                if self.on_edges[piece + side] and (between > -self.noise[piece]).all():
                    chance = self.chances.values[side][..., self.regime].flat[points]
                    best = points[(shortfall.flat[points] / chance).argmax()]
                    ends = (
                        piece * count + side * (count - 1),
                        points[-1] if chance.min() < LEAST_CHANCE else best,
                    )
                    found[min(ends) : max(ends) + 1] = has_border = True
                    # Each move is right only if the other border stays.
                    break
            if not has_border:
                best = own[shortfall.flat[own].argmax()]
                found[max(best - 1, first) : min(best + 1, last) + 1] = True
        return found.reshape(self.x.shape)

    def _wanted(self) -> np.ndarray:
        """At each point, whether agents are to exit."""
        stays_in = self._like_the_next(self._loses.copy())
        found = np.where(self.inside[:, None], stays_in, self._added())
        for edge in np.flatnonzero(self.is_corner & self.on_edges).tolist():
            self._around_a_corner(edge, found)
        return found

    def _kink(self, edge: int) -> float:
        """The rise of v's slope across a corner. A wall's own slope stands for its far side."""
        if 0 < edge < len(self.x):
            return float(self.v[1, edge, 0] - self.v[1, edge - 1, -1])
        side = int(edge > 0)
        if (end := self.hjb.agents.interval.ends[side]).kind != "slope" or end.is_cut:
            return 0.0
        constant, factor, *_ = self.hjb.slope_on(side)
        given = (constant + factor * self.hjb.v[0, -side, -side])[self.regime]
        return float((1 - 2 * side) * (self.v[1, -side, -side] - given))

    def _around_a_corner(self, edge: int, wanted: np.ndarray) -> None:
        """Beside a convex kink or a jump of the exit value, or a better end, it pays to wait.

        Over a short wait, the surplus is a parabola whose bend is the loss over the diffusion. That
        gives the length of the gap. Any other corner stays in the set, even if it is left alone.
        """
        beside = [(k, side) for k, side in ((edge - 1, 1), (edge, 0)) if 0 <= k < len(wanted)]
        kink, noise = self._kink(edge), self.noise[beside[0][0], 0]
        rises = [self.given[edge] - self.v[0, k, -side] for k, side in beside]
        is_convex = kink * min(self._reach(*x) for x in beside) > noise >= max(rises)
        for (k, side), rise in zip(beside, rises, strict=True):
            is_best = self.exit_value[0, k, -side] >= self.given[edge] - noise
            wanted[k, -side] = is_best and not is_convex
            if self.inside[k] and (is_convex or (rise > noise and self.is_reached[side][k])):
                here = k, -side, self.regime
                bend = np.abs(self.hjb.gain[here]) / self.hjb.motion.diffusion[here]
                length = kink / len(beside) / bend if is_convex else np.sqrt(2 * rise / bend)
                length = np.fmin(length, self._reach(k, side) / 4)
                wanted[k, np.abs(self.x[k] - self.edges[edge]) < length] = False
                wanted[k, [-side, 1 - 3 * side]] = False

    def _reach(self, k: int, side: int) -> float:
        return float(self.hjb.backward.reach(side)[k, self.regime])

    def _intervals(self) -> Iterator[tuple[float, float]]:
        """One that begins or ends with the side of a piece does so on its edge."""
        x, count = self.x.ravel(), self.x.shape[1]
        middles = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        is_side = np.isin(np.arange(x.size) % count, (0, count - 1))
        for first, last in runs(self._wanted().ravel()):
            low = x[first] if is_side[first] else middles[first]
            yield low, x[last] if is_side[last] else middles[last + 1]

    def _pasting_step(self, edge: int, side: int) -> float:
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
        surplus, slope, _ = self.v[:, k, -side] - self.exit_value[:, other, side - 1]
        if away * slope <= 0 or abs(surplus) > max(self.noise[k, 0], CONTINUOUS * self.size[k, 0]):
            return 0.0
        return -self._retreat(other, side, abs(slope), reach)

    def _retreat(self, piece: int, side: int, slope: float, reach: float) -> float:
        """How far into an interval a surplus of this slope goes on, if agents stay there too.

        It is bent by their loss over the diffusion. The interval begins with this piece.
        """
        way, hjb = 2 * side - 1, self.hjb
        count = np.append(self.inside[piece::way], False).argmin()
        bends = (-hjb.gain / hjb.motion.diffusion)[..., self.regime]
        x, bends = (each[piece::way][:count, ::way].ravel() for each in (self.x, bends))
        distances = np.abs(x - x[0])
        spent = running_integral(np.nan_to_num(bends).clip(0, 1e100) + slope / reach, distances)
        return float(np.interp(slope, spent, distances, right=2 * distances[-1]))

    def _moved(self, at: float, side: int) -> float:
        """A border after a step of Newton's, if it is an old one. It passes no corner."""
        edge, away = int(np.abs(self.edges - at).argmin()), 1 - 2 * side
        is_old = self.edges[edge] == at and self.on_edges[edge]
        if not (is_old and 0 <= edge - side < len(self.x)) or self.inside[edge - side]:
            return at
        corners = self.edges[self.is_corner]
        below, above = (
            corners[corners < at].max(initial=corners[0]),
            corners[corners > at].min(initial=corners[-1]),
        )
        return float(np.clip(at + away * self._pasting_step(edge, side), below, above))

    def improved(self) -> list[list[float]]:
        found, corners, last = list[list[float]](), self.edges[self.is_corner], -np.inf
        for old in self._intervals():
            low, high = self._moved(old[0], 1), self._moved(old[1], 0)
            if low >= high:
                # It shrinks to a corner, or vanishes, unless one of its borders holds.
                if (held := corners[(corners >= old[0]) & (corners <= old[1])]).size:
                    low = high = held[np.abs(held - (low + high) / 2).argmin()]
                elif low > old[0] and high < old[1]:
                    continue
                else:
                    low = min(low, old[0] + MOST_RETREAT * (old[1] - old[0]))
                    high = max(high, old[1] - MOST_RETREAT * (old[1] - old[0]))
            if found and low - found[-1][1] <= CLOSED * (old[0] - last):
                found[-1][1] = max(found[-1][1], high)
            else:
                found.append([low, high])
            last = old[1]
        return found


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


def _shared(hjb: Hjb, borders: np.ndarray) -> np.ndarray:
    """Regimes whose borders nearly agree get the same. A piece between would be all rounding."""
    kept, found = hjb.sample.pieces.edges[hjb.sample.is_corner], borders.copy()
    for k, x in enumerate(borders.flat):
        nearest = kept[np.abs(kept - x).argmin()]
        if abs(nearest - x) < SAME_BORDER * hjb.agents.span(np.array(x)):
            found.flat[k] = nearest
        else:
            kept = np.append(kept, x)
    return found


def improved(hjb: Hjb, noise: float) -> Exits:
    """`noise` is the relative error of v, within which nothing counts as a gain."""
    chances = _Chances(hjb)
    found = [_Regime(hjb, k, noise, chances).improved() for k in range(hjb.agents.count)]
    regimes = np.repeat(np.arange(len(found)), list(map(len, found)))
    borders = np.reshape([x for own in found for x in own], (-1, 2))
    return Exits(regimes, _shared(hjb, borders) if hjb.agents.count > 1 else borders)
