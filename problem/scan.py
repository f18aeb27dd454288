"""Finding the jumps, kinks and narrow bumps of a function that can only be called."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

Line = Callable[[np.ndarray], np.ndarray]
"""A function of one state."""

MOST_SPIKES = 64
MOST_ZOOMS = 2000
"""These two bound the work on a function that is rough everywhere, such as a noisy table."""
BLOCK = 8192
"""So many samples at a time stay in the processor's cache."""
CLEAR, ROUNDING = 1e4, 30
"""In roundings, a point's distance from its neighbours' chord: above the first it is looked at
more closely, and below the second nothing more can be seen."""
STANDS_OUT = 6
"""A spike's curvature is at least this many times that on one side of it."""
NEGLIGIBLE = 1e-6
"""A feature this small beside the function is taken for rounding, as of float32."""


class Feature(NamedTuple):
    at: float
    width: float
    """Of a bump; for a jump or a kink, a distance at which each side is safely reached."""
    kind: str
    """"jump", "kink" or "bump"."""


def sample_points(low: float, high: float, count: int) -> np.ndarray:
    """Points inside a range: half of them even, and half geometric from its ends."""
    span = high - low
    least = [1e-9 * (min(abs(end), span) or span) + 1e-11 * abs(end) for end in (low, high)]
    table = np.unique(
        [
            np.linspace(low + least[0], high - least[1], 2000),
            low + np.geomspace(least[0], span / 2, 2000),
            high - np.geomspace(least[1], span / 2, 2000),
        ]
    )
    folds = np.log(table - low) - np.log(high - table)
    progress = folds + np.ptp(folds) * (table - low) / span
    return np.interp(np.linspace(progress[0], progress[-1], count), progress, table)


def pins_of(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """Points between those at which the function's own comparisons turn.

    With these among the samples, a band written as (x > a) & (x < b) is seen however narrow.
    """
    turns = _turning_points(function, x)
    # In abs(x - a) < b, the comparison shows only once a is a sample.
    turns = _turning_points(function, np.union1d(x, turns)) if turns.size else turns
    gaps = np.diff(turns)
    apart = gaps > 1e-13 * np.abs(turns[1:])
    return np.concatenate([(turns[:-1] + share * gaps)[apart] for share in (0.382, 0.667)])


def _turning_points(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    tests: list[np.ndarray] = []

    class Watched(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
            plain = [np.asarray(each) for each in inputs]
            if ufunc.__name__.startswith(("greater", "less", "maximum", "minimum")):
                tests.append(np.subtract(plain[0], plain[1], dtype=float))
            elif ufunc is np.absolute:
                tests.append(plain[0].astype(float))
            options.pop("out", None)
            return np.asarray(getattr(ufunc, method)(*plain, **options)).view(Watched)

    # A function that cannot be watched is still sampled.
    with suppress(Exception), np.errstate(all="ignore"):
        function(x.view(Watched))
    found = [np.zeros(0)]
    for test in (each for each in tests if each.shape == x.shape):
        is_finite = np.isfinite(test)
        k = np.flatnonzero(np.diff(test > 0) & is_finite[:-1] & is_finite[1:])[:MOST_SPIKES]
        found.append(x[k] - test[k] * (x[k + 1] - x[k]) / (test[k + 1] - test[k]))
    return np.unique(np.concatenate(found))


def _bends(x: np.ndarray, f: np.ndarray, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's curvature, and its distance from its neighbours' chord over the rounding."""
    bends = np.zeros((2, x.size))
    for start in range(0, x.size - 2, BLOCK):
        own = slice(start, start + BLOCK + 2)
        bends[:, own][:, 1:-1] = _inner_bends(x[own], f[own], largest)
    return bends[0], bends[1]


def _inner_bends(x: np.ndarray, f: np.ndarray, largest: float) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(x)
    slopes = np.diff(f) / steps
    curvature = 2 * np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1])
    steepest = np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    rounding = 2e-15 * (np.abs(f[1:-1]) + np.abs(x[1:-1]) * steepest + largest) + 1e-290
    return curvature, curvature * steps[1:] * steps[:-1] / 2 / rounding


def _spikes(curvature: np.ndarray, clarity: np.ndarray, least: float) -> np.ndarray:
    """The points whose curvature stands far above that on one side, the clearest first."""
    middle = curvature[1:-1]
    k = 1 + np.flatnonzero(
        (clarity[1:-1] > least) & (middle > curvature[:-2]) & (middle >= curvature[2:])
    )
    k = k[(k > 3) & (k < curvature.size - 4)]
    flanks = [np.maximum(curvature[k + 2 * side], curvature[k + 3 * side]) for side in (-1, 1)]
    k = k[curvature[k] > STANDS_OUT * np.minimum(*flanks)]
    return k[np.argsort(-clarity[k])[:MOST_SPIKES]]


class _Zoom:
    """Looks ever closer at a spike, until it is smooth (a bump) or lost in rounding (a break)."""

    def __init__(self, line: Line, pins: np.ndarray, largest: float, span: float) -> None:
        self.line, self.pins, self.largest, self.span = line, pins, largest, span
        self.found: list[Feature] = []
        self.budget = MOST_ZOOMS

    def into(self, low: float, high: float, centre: float) -> None:
        self.budget -= 1
        x = np.union1d(
            np.linspace(low, high, 65), self.pins[(self.pins > low) & (self.pins < high)]
        )
        f = self.line(x)
        curvature, clarity = _bends(x, f, self.largest)
        step = int(np.argmax(np.abs(np.diff(f))))
        rise, size = abs(f[step + 1] - f[step]), np.abs(f).max()
        if clarity.max() < ROUNDING or high - low < 1e-15 * self.span:
            if rise < 0.5 * np.ptp(f) or rise < 1e-11 * self.largest:
                self.found.append(Feature(centre, high - low, "kink"))
            elif rise > NEGLIGIBLE * size:
                self.found.append(Feature(self._pinned(x[step], x[step + 1]), high - low, "jump"))
        elif (spikes := _spikes(curvature, clarity, ROUNDING)).size:
            for k in spikes[: max(self.budget, 0)]:
                self.into(x[k - 4], x[k + 4], float(x[k]))
        elif rise > 0.5 * np.ptp(f):
            self.into(x[step], x[step + 1], x[step])
        else:
            peak = int(np.argmax(curvature * (np.abs(x - centre) < (high - low) / 4)))
            outside = np.flatnonzero(curvature <= curvature[peak] / 2)
            edges = outside[np.searchsorted(outside, peak) + np.array([-1, 0])]
            width = float(np.ptp(x[edges])) / 1.5
            if curvature[peak] * width**2 > 10 * NEGLIGIBLE * size:
                self.found.append(Feature(x[peak], width, "bump"))

    def _pinned(self, low: float, high: float) -> float:
        """A jump's place to the last digit, since a narrow band's mass depends on it."""
        for _ in range(3):
            x = np.linspace(low, high, 65)
            step = int(np.argmax(np.abs(np.diff(self.line(x)))))
            low, high = x[step], x[step + 1]
        return min(low, high, key=lambda each: len(repr(float(each))))


def sharpened(feature: Feature) -> Feature:
    """A bump no wider than rounding is a kink, which a zoom has followed too far."""
    if feature.kind == "bump" and feature.width < 1e-11 * abs(feature.at):
        return Feature(feature.at, 10 * feature.width, "kink")
    return feature


def merged(features: list[Feature]) -> list[Feature]:
    """One feature for each place, in order; a jump stands for a kink, a narrow for a wide."""
    kept: list[Feature] = []
    for new in sorted(features, key=lambda x: (x.kind == "bump", x.kind == "kink", x.width)):
        if not any(coincide(new, old) for old in kept):
            kept.append(new)
    return sorted(kept)


def coincide(one: Feature, other: Feature) -> bool:
    return abs(one.at - other.at) <= 3 * max(one.width, other.width)


def features_of(line: Line, samples: np.ndarray, pins: np.ndarray) -> list[Feature]:
    """Every jump and kink that the samples show, and bumps up to 1% of the range wide."""
    x = np.union1d(samples, pins) if pins.size else samples
    f = line(x)
    zoom = _Zoom(line, pins, float(np.median(np.abs(f[::16]))), x[-1] - x[0])
    while x.size > 200:
        for k in _spikes(*_bends(x, f, zoom.largest), CLEAR):
            seen = any(x[k - 2] <= each.at <= x[k + 2] for each in zoom.found)
            if not seen:
                zoom.into(x[k - 4], x[k + 4], x[k])
        x, f = x[::4], f[::4]
    return merged(zoom.found)
