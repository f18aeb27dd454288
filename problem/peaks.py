"""The global maximum over a few controls: a long scan for peaks, each of which is then climbed."""

import numpy as np

from .maximum import Objective, Ranges, beside, maximise, values_at, varied

EVEN, OUTWARD, DECADES = 101, 200, 3
"""The scan has so many even values over a range, and so many to either side of the present value,
at distances in equal ratios. Those run from so many decades below the control's size to as many
above it, or above one. It sees a peak that is 2% of the range wide, or 10% of its distance."""
MOST_PEAKS = 3
"""Of each control's scan, the highest that are climbed."""
JOINT, JOINT_REACH = 256, 5.0
"""Trials in which several controls move at once; and how far, over their sizes, if unbounded."""
PROMINENT, ANOTHER_PEAK = 1e-9, 1e-6
"""Relative differences in height: one that is no rounding, and one that is no error of a climb."""
NARROWEST = 1e-3
"""Over a control's size. A peak that is narrower is a pole."""
BLOCK = 512
"""Points that are scanned at once, which bounds the memory."""


class _Climber:
    """The highest peak so far at some points, and whether each of them has shown another."""

    def __init__(
        self, objective: Objective, found: np.ndarray, ranges: Ranges, is_open: np.ndarray
    ) -> None:
        self.objective, self.best, self.ranges, self.is_open = objective, found, ranges, is_open
        self.points = np.arange(found.shape[1])
        self.several = np.zeros(self.points.size, bool)

    def _trials(self, k: int) -> np.ndarray:
        """Increasing values of one control."""
        low, high, usual = self.ranges.low[k], self.ranges.high[k], self.ranges.usual[k]
        size = np.abs(here := self.best[k]) + usual
        distances = np.geomspace(size / 10**DECADES, np.maximum(size, 1) * 10**DECADES, OUTWARD)
        parts = [np.linspace(low, high, EVEN), here - distances, here[None], here + distances]
        parts.append(beside(self.ranges.breaks[k], usual))
        return np.sort(np.concatenate(parts).clip(low, high), axis=0)

    def _are_peaks(self, heights: np.ndarray, k: int) -> np.ndarray:
        """A peak is reached by a rise and left by a fall. Between the two it may be level."""
        steps = np.diff(heights, axis=0)
        signs = np.where(np.abs(steps) > PROMINENT * np.abs(heights[1:]), np.sign(steps), 0)
        # A bound counts as a fall beyond it.
        is_bounded = ~self.is_open[:, k]
        signs = np.vstack([1 * is_bounded[0], signs, -1 * is_bounded[1]])
        latest = np.maximum.accumulate((signs != 0) * np.arange(len(signs))[:, None], axis=0)
        return (np.take_along_axis(signs, latest, 0)[:-1] > 0) & (signs[1:] < 0)

    def _is_pole(self, top: np.ndarray, points: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Whether the function falls below a level at once on both sides, where it has no break.

        So does -1 / c just below zero, if c is left without a bound. That is no choice.
        """
        ranges, found = self.ranges.part(points), np.zeros(points.size, bool)
        for k, control in enumerate(top):
            step = NARROWEST * (np.abs(control) + ranges.usual[k])
            sides = varied(top, k, np.array([control - step, control + step]))
            falls = (values_at(self.objective, sides, points) < level).all(axis=0)
            found |= falls & (np.abs(ranges.breaks[k] - control) > step).all(axis=0)
        return found

    def _climb(self, start: np.ndarray, points: np.ndarray) -> None:
        ranges = self.ranges.part(points)
        top = maximise(lambda x, k: self.objective(x, points[k]), start, ranges, scans=False)
        height, before = (self.objective(x, points) for x in (top, self.best[:, points]))
        runs_away = (self.is_open[..., points] & (top == [ranges.low, ranges.high])).any((0, 1))
        runs_away |= self._is_pole(top, points, height - np.abs(height) / 2)
        gain = np.where(runs_away, 0, (height - before) / (np.abs(height) + 1e-300))
        self.best[:, points[gain > PROMINENT]] = top[:, gain > PROMINENT]
        self.several[points] |= gain > ANOTHER_PEAK

    def scan(self, k: int) -> None:
        """One control, with the others held."""
        trials, own = self._trials(k), self.objective(self.best, self.points)
        heights = values_at(self.objective, varied(self.best, k, trials), self.points)
        is_peak = self._are_peaks(heights := np.maximum(heights, -1e300), k)
        order = np.argsort(np.where(is_peak, -heights, np.inf), axis=0)[:MOST_PEAKS]
        trials, heights, is_peak = (
            np.take_along_axis(x, order, 0) for x in (trials, heights, is_peak)
        )
        self.several |= is_peak[1]
        # A lone peak is the one that was found, unless that lay on a level stretch.
        is_new = is_peak[1] | (heights[0] - own > ANOTHER_PEAK * np.abs(own))
        for values, is_due in zip(trials, is_peak & is_new, strict=True):
            if (points := np.flatnonzero(is_due)).size:
                self._climb(varied(self.best[:, points], k, values[None, points])[:, 0], points)

    def scan_jointly(self) -> None:
        from scipy.stats import qmc

        low, high = self.ranges[:2]
        reach = JOINT_REACH * (np.abs(self.best) + self.ranges.usual)
        low = np.where(self.is_open[0], np.maximum(self.best - reach, low), low)
        high = np.where(self.is_open[1], np.minimum(self.best + reach, high), high)
        shares = qmc.Halton(len(low), scramble=False).random(JOINT).T[..., None]
        trials = low[:, None] + shares * (high - low)[:, None]
        highest = values_at(self.objective, trials, self.points).argmax(axis=0)
        self._climb(trials[:, highest, self.points], self.points)


def highest_peak(
    objective: Objective, found: np.ndarray, ranges: Ranges, is_open: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest of a peak that is `found` and any others; and whether each point has several.

    `is_open` says, for the low and the high end of each range, whether it stands for no bound.
    """

    def on(block: np.ndarray) -> _Climber:
        climber = _Climber(
            lambda x, k: objective(x, block[k]),
            found[:, block],
            ranges.part(block),
            is_open[..., block],
        )
        for k in range(len(found)):
            climber.scan(k)
        if len(found) > 1:
            climber.scan_jointly()
        return climber

    count = found.shape[1]
    blocks = list(map(on, np.array_split(np.arange(count), 1 + count // BLOCK)))
    return np.hstack([x.best for x in blocks]), np.concatenate([x.several for x in blocks])
