"""The grading of time: dates crowd after news, before a deadline, and where a path bends."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..models.quadrature import running_integral
from ..problem.landmarks import Timeline
from .grading import Grading, smoothed

MOST_KINKS = 8
"""A path with more, such as a table, gets no date on each."""
BESIDE = 1e-9
"""The share of the horizon between the two dates that stand for a jump."""
DEADLINE, NEWS, BENDS = 3.0, 2.0, 0.7
"""The dates that each of these draws, beside one share that is spread evenly."""
FASTEST, FASTEST_EXIT = 0.01, 0.03
"""The shares of the time between news in which prices, and an exit boundary, first respond."""


def _normalised(progress: np.ndarray) -> np.ndarray:
    return (progress - progress[0]) / (np.ptp(progress) or 1.0)


class Clock(Grading):
    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.length, self.jumps = timeline, timeline.horizon, timeline.jumps
        self.is_rough = len(timeline.kinks) > MOST_KINKS
        """Whether a path bends between dates."""
        self.pins = sorted(self.jumps + timeline.kinks * (not self.is_rough))
        spans = list(pairwise([0, *self.jumps, self.length]))
        parts = [a + (b - a) * np.sin(np.linspace(0, np.pi / 2, 801)) ** 2 for a, b in spans]
        self.x = np.unique(np.concatenate([*(x[:-1] for x in parts), [self.length]]))
        progress = _normalised(self.x / self.length)
        for start, end in spans:
            progress += self._between_jumps(start, end) / len(spans) ** 0.5
        for path in timeline.paths:
            progress += BENDS * self._demand(self.x, path(self.x)[None])
        super().__init__(self.x, _normalised(progress))

    def _between_jumps(self, start: float, end: float) -> np.ndarray:
        timeline, share = self.timeline, ((self.x - start) / (end - start)).clip(0, 1)
        # An exit boundary moves like the root of the time to or from any news.
        has_deadline = timeline.has_terminal if end == self.length else timeline.has_exit
        progress = has_deadline * DEADLINE * (1 - np.sqrt(1 - share))
        if timeline.responds_at_once:
            exits = timeline.has_exit * np.sqrt(share / (share + FASTEST_EXIT))
            progress += NEWS * (_normalised(np.log(share + FASTEST)) + exits)
        return progress

    def _demand(self, dates: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The progress in which these rows are interpolated equally well: sqrt|f''| summed."""
        ranges = np.ptp(series, axis=1)
        moves = ranges > 1e-7 * np.abs(series).max(axis=1)
        series, density = series[moves] / ranges[moves, None], np.zeros(self.x.size)
        for start, end in pairwise([0, *self.pins, self.length]):
            own = (dates > start) & (dates < end)
            if not moves.any() or (t := dates[own]).size < 3:
                continue
            turns = np.abs(np.diff(np.diff(series[:, own]) / np.diff(t))).max(axis=0)
            shares = np.pad(np.sqrt(turns / (t[2:] - t[:-2])), 1, "edge") * np.gradient(t)
            shares = smoothed(shares, max(t.size / 100, 1))
            inside = (self.x >= start) & (self.x <= end)
            density[inside] = np.interp(self.x[inside], t, shares / np.gradient(t))
        total = running_integral(density, self.x)
        # A straight path has only rounding for bends.
        return _normalised(total) if total[-1] > 1e-3 else 0 * total

    def follow(self, dates: np.ndarray, series: np.ndarray) -> None:
        """Give half of the dates to what a pilot solution does. It has a row for each series."""
        super().__init__(self.x, _normalised(self.progress + self._demand(dates, series)))

    def shares(self, dates: np.ndarray) -> np.ndarray:
        """The progress at these dates, as a smooth function of them."""
        return PchipInterpolator(self.x, self.progress)(dates)

    def _edges(self, pins: Sequence[float]) -> np.ndarray:
        """Read off the table, since stored networks are built on the dates that this gives."""
        return np.interp([0, *pins, self.length], self.x, self.progress)

    def steps(self, count: int, least: int = 2) -> np.ndarray:
        """The number of steps between each two pins."""
        return np.maximum(np.diff(np.round(self._edges(self.pins) * count)).astype(int), least)

    def dates(self, steps: np.ndarray) -> np.ndarray:
        """From zero to the horizon, with the pins among them."""
        return self.nodes(steps, self.pins)

    def after(self, start: float) -> float:
        """The first date after time zero, or after a jump."""
        return self.sides(start)[1] if start else BESIDE * self.length

    def sides(self, jump: float) -> tuple[float, float]:
        """The last date before a jump and the first after it. One of them is the jump's own."""
        step = BESIDE * self.length
        around = (path(jump + step * np.arange(-1, 2)) for path in self.timeline.paths)
        is_before = all(abs(on - below) <= abs(on - above) for below, on, above in around)
        return (jump, jump + step) if is_before else (jump - step, jump)


def in_parts(dates: np.ndarray, parts: int) -> np.ndarray:
    """With each step cut into so many."""
    return np.interp(np.arange((dates.size - 1) * parts + 1) / parts, np.arange(dates.size), dates)
