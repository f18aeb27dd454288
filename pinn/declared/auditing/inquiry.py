"""The audit of one candidate in two continuous states or more.

If u has the residual R, then v - u is the discounted integral of R along paths, plus the mismatch
at each end that stops a path, plus the mismatch in slope times the push of each end that reflects.
Paths follow the controls and the exits that the corrected candidate implies.
"""

from typing import NamedTuple

import numpy as np

from ....audit import Audit
from ..scattered.derivatives import Derivatives, Smooth
from ..scattered.equations import Equations
from ..scattered.walk import Trace, Walk
from . import kinks, limits
from .candidates import finite
from .correction import Correction
from .exits import ExitSet
from .region import Region
from .tails import Tails
from .units import warped, warps_of

SURVEY = {2: 10_000, 3: 10_000}
"""Points of the focus, by the number of states; 2000 with more."""
COARSE = 3.0
"""The paths that show the bias of time stepping have steps this many times as long."""
GROUP, STARTS = 8, 96
"""The fewest paths from each start, and the fewest starts. Products of different paths from one
start estimate a square without their noise."""
TAIL = 1.8
"""Far out a residual may be so large that it tells long after the discount has faded."""
SHARP = 0.1
"""The half-width of the interval, over the estimate, at which no more paths are drawn."""
DEVIATIONS = 2.5
ROUNDING = 1e-13
POLICIES = 3
"""The most exit sets to try."""


class Rest(NamedTuple):
    """What the correction leaves of the error, by paths."""

    sums: np.ndarray
    """Shaped (starts, paths from each)."""
    size: float
    """The mean of the same integral in absolute values, which bounds it."""
    left: float
    samples: int


class Round(NamedTuple):
    squares: np.ndarray
    """For each start, what fine and what coarse paths add to the square of the error."""
    sizes: np.ndarray
    """The same for the square of v."""
    fine: Rest
    cost: int


Limits = tuple[float, float, float]


class Inquiry:
    def __init__(self, equations: Equations, candidate: Smooth, seed: int) -> None:
        self.equations, self.rng = equations, np.random.default_rng(seed)
        self.unchecked = candidate
        self.given = finite(candidate, equations)
        self.warps, model = warps_of(equations), equations.model
        self.exits = None if model.exit_value is None else ExitSet(equations, self.given)
        self.walk = self._walk(self.given)
        self.lifetime = limits.lifetime(self.walk, self.rng)
        self.region = Region(equations, self.warps, self.walk, self.rng)
        self.x, self.weights = self.region.on_focus(SURVEY.get(equations.count, 2000), self.rng)
        self.values = self.given(self.x, 0).value
        limits.require_no_bubble(equations, candidate, self.walk, self.norm(self.values), self.rng)
        self._correct()
        self.tails = Tails(equations, self.exits, self.walk.starts(500, self.rng)[0], self.rng)
        self.walk = self._walk(self.correction.improved)

    def norm(self, values: np.ndarray) -> float:
        return float(np.sqrt((values**2 @ self.weights).mean()))

    def _walk(self, v: Smooth) -> Walk:
        is_slow = self.equations.hamiltonian or self.exits
        return Walk(
            self.equations,
            v,
            self.exits.holds if self.exits else None,
            100 if is_slow else 300,
            self.rng,
        )

    def _breaks(self) -> float:
        """How far the candidate's kinks and jumps could move v."""
        equations, region, given, rng = self.equations, self.region, self.given, self.rng
        starts = region.draw(1200, self.lifetime, rng)[0][:1200]
        paces = np.maximum(warped(self.warps, starts)[1], 1 / equations.lengths(starts))
        moves = 0.05 * rng.standard_normal(starts.shape) / paces
        moves = (starts + moves).clip(*region.box) - starts
        lengths = np.abs(moves * paces).max(axis=1) + 1e-300
        size = np.abs(given(starts, 0).value).max(axis=0) + 0.1 * self.norm(self.values)
        sides, sizes = kinks.breaks_on(given, starts, moves, lengths, size)
        inside = np.ones(sizes.size, bool)
        if self.exits and sizes.size:
            # On the edge of the exit set, its own condition takes a kink in.
            surplus = [(given(x, 0).value - self.exits.floor(x)).min(axis=0) for x in sides]
            is_edge = np.any([self.exits.everywhere(x) for x in sides], axis=(0, 1))
            inside = (np.min(surplus, axis=0) > 1e-7 * self.norm(self.values)) | ~is_edge
        # A kink is felt each time that a path crosses it.
        spread = np.abs(self.walk.first.volatility).mean(axis=0) * np.median(paces, axis=0)
        crossings = max(self.lifetime * spread.max() ** 2 / 2, 1)
        return float(crossings * sizes[inside].sum() / lengths.sum())

    def _correct(self) -> None:
        """Where the candidate exits far too late, by policy iteration."""
        exits, self.unseen = self.exits, self._breaks()
        for left in reversed(range(POLICIES)):
            self.correction = fit = Correction(self.region, self.given, exits, self.lifetime)
            self.unsettled = fit.fit(self.x[:3000], self._first_weights(), self.rng)
            self.guess, shortfall = self.guess_at(self.x)
            if not exits:
                return
            size, peak = self.norm(self.guess), np.abs(self.guess).max()
            surplus = self.guess + self.values - exits.floor(self.x)
            self.unsettled += 2 * self.norm(surplus * exits.everywhere(self.x))
            if not (left and (self.norm(shortfall) > 0.1 * size or shortfall.max() > 0.3 * peak)):
                return
            exits.rivals.append(fit.improved)

    def _first_weights(self) -> np.ndarray:
        return self.weights[:3000] / self.weights[:3000].sum()

    def guess_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v - u by the correction alone; and by how much that fell short of the exit value."""
        own, better = self.given(x, 0).value, self.correction.improved(x, 0).value.copy()
        if not self.exits:
            return better - own, 0 * own
        floor = self.exits.floor(x)
        for k, out in enumerate(self.exits.everywhere(x)):
            better[k, out] = floor[k, out] + self.correction.surplus_in_exit(x[out], k)
        return np.maximum(better, floor) - own, (floor - better).clip(0)

    def _integrands(self, trace: Trace) -> list[np.ndarray]:
        equations, v, (inside, ends, exits, _) = self.equations, self.correction.improved, trace
        found = [np.zeros(len(each.x)) for each in (inside, ends, exits)]
        for k in np.array_split(np.arange(len(inside.x)), len(inside.x) // 8000 + 1):
            x, regime = inside.x[k], inside.regime[k]
            own = self.given(x, 2)
            at = own.plus(self.correction(x, 2))
            motion = equations.motion(x, regime, at)
            limits.require_maximum(motion, 0.005, "the points that paths visit")
            found[0][k] = equations.hjb(motion, regime, at).gap
            if self.exits:
                found[0][k] *= ~self.exits.holds(x, regime, own)
        if len(ends.x):
            found[1] = equations.on_ends(ends.x, ends.regime, ends.detail, v(ends.x, 1)).gap
            if self.exits:
                found[1] *= ~self.exits.holds(ends.x, ends.regime)
        if self.exits and len(exits.x):
            x, regime, before = exits.x, exits.regime, exits.detail
            # One that exits at its start has the error that the guess gives it.
            moved = (x != before).any(axis=1)
            mismatch = self.exits.floor(x) - v(x, 0).value
            found[2] = mismatch[regime, np.arange(len(x))] * moved
            if (k := np.flatnonzero(moved & ~self.exits.holds(before, regime))).size:
                edge = self.exits.edge(before[k], x[k], regime[k])
                found[2][k] = self.exits.condition(
                    edge, regime[k], v(edge[0], 2), v(edge[1], 0)
                ).gap
        return found

    def rest(self, x: np.ndarray, regime: np.ndarray, paths: int, stride: float = 1.0) -> Rest:
        samples = np.clip(self.lifetime / self.walk.step / 4, 4, 16)
        starts = x.repeat(paths, axis=0), regime.repeat(paths)
        tail = TAIL if self.equations.is_unbounded else 1.0
        trace = self.walk.run(*starts, tail * self.lifetime / samples, self.rng, stride, 1, tail)
        self.tails.see(trace.inside.x)
        parts = [
            (each.path, each.weight * gaps)
            for each, gaps in zip(trace[:3], self._integrands(trace), strict=True)
        ]
        path, terms = map(np.concatenate, zip(*parts, strict=True))
        sums = np.bincount(path, terms, len(x) * paths).reshape(-1, paths)
        return Rest(sums, np.abs(terms).sum() / sums.size, trace.left, len(trace.inside.x))

    def _residual(self) -> float:
        equations, x, weights = self.equations, self.x[::2], self.weights[::2]
        v, regime = self.given(x, 2), np.arange(len(x)) % len(self.values)
        motion, own = equations.motion(x, regime, v), v.own(regime)[0]
        gaps = equations.hjb(motion, regime, v).gap
        if self.exits:
            surplus = own - self.exits.floor(x)[regime, np.arange(len(x))]
            gaps = np.minimum(-gaps, surplus / self.lifetime)
        sizes = (np.sqrt(y**2 @ weights) for y in (motion.payoff, own / self.lifetime, gaps))
        payoff, discounted, gap = sizes
        return float(gap / (max(payoff, discounted) or 1.0))

    def _round(self, starts: int, group: int) -> Round:
        rng, chances = self.rng, np.tile(self.weights, len(self.values)) / len(self.values)
        places = (np.arange(starts) + rng.random()) / starts
        drawn = np.searchsorted(chances.cumsum(), places).clip(max=chances.size - 1)
        if self.region.is_cloud:
            drawn = rng.permutation(chances.size)[:starts]
        regime, k = np.divmod(drawn, len(self.x))
        fine = self.rest(self.x[k], regime, group)
        coarse = self.rest(self.x[k], regime, max(group // 3, GROUP // 2), COARSE)
        guess, own = self.guess[regime, k], self.values[regime, k]
        return Round(
            np.array([_added_square(guess, each.sums) for each in (fine, coarse)]),
            np.array([_added_square(guess + own, each.sums) for each in (fine, coarse)]),
            fine,
            fine.samples + coarse.samples + fine.sums.size,
        )

    def _rounds(self, known: float, size: float) -> tuple[list[Round], Limits]:
        """Paths are drawn until the interval is sharp, or the budget of samples is spent."""
        is_cloud = self.region.is_cloud
        budget = np.clip(6e6 / self.equations.count, 4e4, 5e5) if is_cloud else 4e4
        is_settled = not is_cloud and self.unsettled**2 < known / 4
        rounds, starts, group = list[Round](), STARTS, GROUP
        while True:
            rounds.append(last := self._round(starts, group))
            limits.require_finite(squares := np.hstack([each.squares for each in rounds]))
            bound = float(np.mean([each.fine.size for each in rounds]))
            low, middle, high = found = _interval(known, squares, bound, is_settled)
            paths = (budget := budget - last.cost) * last.fine.sums.size / last.cost
            if high - low < 2 * SHARP * middle + ROUNDING * size**0.5 or paths < 30 * group:
                return rounds, found
            # Where single paths are mostly noise, more of them from fewer starts do better.
            noise = last.fine.sums.var(axis=1).mean() / max(low, middle / 3) ** 2
            if (wanted := int(min(noise, paths / STARTS))) > 3 * group:
                rounds, starts, group = [], STARTS, wanted
            else:
                starts = int(min(3 * squares.shape[1], paths / group, 1500))

    def _far_out(self, x: np.ndarray, order: int) -> Derivatives:
        return self.unchecked(x, order).plus(self.correction(x, order))

    def verdict(self) -> Audit:
        known, size = self.norm(self.guess) ** 2, self.norm(self.values + self.guess) ** 2
        rounds, (low, middle, high) = self._rounds(known, size)
        left, sizes = max(x.fine.left for x in rounds), np.hstack([x.sizes for x in rounds])
        limits.require_ended(left)
        scale = max(_interval(size, sizes, np.inf, True)[1], size**0.5 / 10) or 1.0
        limits.require_smooth(self.unseen, middle, scale)
        far = self.tails.error(self._far_out)
        # What the survey's points, the paths cut short and the last level of the fit leave open.
        margin = (
            (0.05 + left) * middle
            + 0.5 * self.unsettled * (middle < 1.2 * known**0.5)
            + ROUNDING * scale
        )
        low, high = (
            max(low - margin - self.unseen, 0) / scale,
            (max(high + margin, far) + self.unseen + far) / scale,
        )
        limits.require_finite(np.array([low, high]))
        return Audit(float(max(middle, far) / scale), (float(low), float(high)), self._residual())


def _added_square(guess: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For each start, an estimate of (guess + rest)^2 - guess^2 that has no bias."""
    total, paths = sums.sum(axis=1), sums.shape[1]
    return 2 * guess * total / paths + (total**2 - (sums**2).sum(axis=1)) / (paths * (paths - 1))


def _interval(known: float, squares: np.ndarray, bound: float, is_settled: bool) -> Limits:
    """The norm of the error with its limits, from what fine and coarse paths add to its square."""
    added, noise = squares[0].mean(), squares[0].std() / np.sqrt(squares.shape[1])
    # The coarse paths are noisier, and their bias is at least twice the gap between the two.
    moves = squares[1] - squares[0]
    bias = max(abs(moves.mean()) - moves.std() / np.sqrt(moves.size), 0) / (COARSE - 1)
    low, high = (np.sqrt(max(known + added + k * (DEVIATIONS * noise + bias), 0)) for k in (-1, 1))
    # Where paths are mostly noise, the correction alone is the better estimate.
    if is_settled or known > noise / 10:
        trust = added**4 / (added**4 + (2 * noise + bias) ** 4 + 1e-300)
        middle = np.sqrt(max(known + trust * added, min(known, high**2) / 4))
    else:
        middle = np.sqrt(max(known + added, noise / 2))
    return min(low, middle), middle, max(min(high, known**0.5 + 2 * bound), middle)
