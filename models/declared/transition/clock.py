"""Where in time a `Transition` needs care, read from its declaration alone."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from ...quadrature import running_integral
from .. import scan
from .declaration import Transition

MOST_KINKS = 8
BESIDE = 1e-9
"""The share of the horizon between the two dates that stand for a jump."""


class Clock:
    """A map from even steps to dates. They crowd after news, and before a finite horizon."""

    def __init__(self, model: Transition) -> None:
        self.model, self.length = model, model.length
        samples, features = scan.sample_points(0, self.length, 4096), list[scan.Feature]()
        for line in (partial(model.values, name) for name in model.paths):
            features += scan.features_of(line, samples, scan.pins_of(line, samples[::16]))
        features = [x for x in scan.merged(features) if abs(x.at / self.length - 0.5) < 0.4999999]
        self.jumps = [x.at for x in features if x.kind == "jump"]
        kinks = [x.at for x in features if x.kind == "kink"]
        self.pins = sorted(self.jumps + kinks * (len(kinks) <= MOST_KINKS))
        self.is_rough = len(kinks) > MOST_KINKS
        """Whether a path bends between dates."""
        spells = list(pairwise([0, *self.jumps, self.length]))
        parts = [a + (b - a) * np.sin(np.linspace(0, np.pi / 2, 801)) ** 2 for a, b in spells]
        self.table = np.unique(np.concatenate([*(x[:-1] for x in parts), [self.length]]))
        self.progress = self._even(self.table / self.length)
        for start, end in spells:
            self.progress += self._within(start, end) / len(spells) ** 0.5
        for name in model.paths:
            self.progress += 0.7 * self._demand(self.table, model.values(name, self.table)[None])
        self.progress = self._even(self.progress)

    @staticmethod
    def _even(progress: np.ndarray) -> np.ndarray:
        return (progress - progress[0]) / (np.ptp(progress) or 1.0)

    def _within(self, start: float, end: float) -> np.ndarray:
        model, share = self.model, ((self.table - start) / (end - start)).clip(0, 1)
        # An exit boundary moves like the root of the time to or from any news.
        exits, is_last = model.agents.exit_value is not None, end == self.length
        has_deadline = model.terminal is not None if is_last else exits
        found = np.zeros(share.size)
        if has_deadline:
            found += 3 * (1 - np.sqrt(1 - share))
        if model.terminal is None or model.prices or model.agents.entry is not None:
            found += 2 * self._even(np.log(share + 0.01)) + exits * 2 * np.sqrt(
                share / (share + 0.03)
            )
        return found

    def _demand(self, dates: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The progress along `table` in which these rows are interpolated equally well."""
        ranges = np.ptp(series, axis=1)
        moves = ranges > 1e-7 * np.abs(series).max(axis=1)
        series, density = series[moves] / ranges[moves, None], np.zeros(self.table.size)
        for start, end in pairwise([0, *self.pins, self.length]):
            own = (dates > start) & (dates < end)
            if not moves.any() or (t := dates[own]).size < 3:
                continue
            turns = np.abs(np.diff(np.diff(series[:, own]) / np.diff(t))).max(axis=0)
            shares = np.pad(np.sqrt(turns / (t[2:] - t[:-2])), 1, "edge") * np.gradient(t)
            # Extrapolation needs steps that change smoothly.
            shares = gaussian_filter1d(shares, max(t.size / 100, 1), mode="nearest")
            inside = (self.table >= start) & (self.table <= end)
            density[inside] = np.interp(self.table[inside], t, shares / np.gradient(t))
        total = running_integral(density, self.table)
        return self._even(total) if total[-1] > 1e-3 else 0 * total

    def follow(self, dates: np.ndarray, series: np.ndarray) -> None:
        """Give half of the dates to what a pilot solution does. It has a row for each series."""
        self.progress = self._even(self.progress + self._demand(dates, series))

    def shares(self, dates: np.ndarray) -> np.ndarray:
        """The progress at these dates, as a smooth function of them."""
        return PchipInterpolator(self.table, self.progress)(dates)

    def share_out(self, steps: int, least: int = 2) -> np.ndarray:
        """The number of steps between each two pins."""
        edges = np.interp([0, *self.pins, self.length], self.table, self.progress)
        return np.maximum(np.diff(np.round(edges * steps)).astype(int), least)

    def dates(self, counts: np.ndarray) -> np.ndarray:
        """From zero to the horizon, with the pins among them."""
        corners, pins = np.append(0, np.cumsum(counts)), [0, *self.pins, self.length]
        edges = np.interp(pins, self.table, self.progress)
        shares = np.interp(np.arange(corners[-1] + 1), corners, edges)
        found = PchipInterpolator(self.progress, self.table)(shares)
        found[corners] = pins
        return found

    def after(self, start: float) -> float:
        """The first date after time zero, or after a jump."""
        return self.sides(start)[1] if start else BESIDE * self.length

    def sides(self, jump: float) -> tuple[float, float]:
        """The last date before a jump and the first after it. One of them is the jump's own."""
        step = BESIDE * self.length
        is_before = all(
            abs(on - below) <= abs(on - above)
            for name in self.model.paths
            for below, on, above in [self.model.values(name, jump + step * np.arange(-1, 2))]
        )
        return (jump, jump + step) if is_before else (jump - step, jump)
