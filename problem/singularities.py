"""Points of one state at which a moment has a pole, the noise vanishes, or v has a thin layer."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .form import Formula
from .landmarks import Landmarks, Pole, along
from .scan import sample_points
from .sketch import Sketch

Line = Callable[[np.ndarray], np.ndarray]

PROBES = np.array([1e-5, 1e-8, 1e-11])
"""Shares of a range. At a pole, a function grows from each of these distances to the next."""
GROWTH = 1.15
"""The least such factor. A logarithm has about 1.4."""
NEAREST, NEAREST_IF_STEERED = 1e-10, 1e-7
"""The share of its range to which nodes crowd toward a pole. Controls need differences of v, which
shorter steps would lose in rounding."""
DIGITS = 1e-8
"""Nor do they come closer than this share of the pole's own place."""
SAMPLES, MOST_ZEROS = 2048, 8
VANISHES = 1e-6
"""A volatility is zero where it falls to this share of its size one sample away. A root does."""


def _line(sketch: Sketch, formula: Formula, state: str) -> Line:
    return partial(along, partial(sketch.evaluate, formula), sketch.focus, state, None)


def _least_of(line: Line, low: float, high: float) -> float:
    """Where a function is least, to the last digit; or a rounder number that is as good."""
    size = high - low
    for _ in range(16):
        x = np.linspace(low, high, 33)
        k = int(np.argmin(line(x)))
        low, high = x[max(k - 1, 0)], x[min(k + 1, 32)]
    rounded = round(float(x[k]), 12 - int(np.log10(max(abs(x[k]), size))))
    return rounded if line(np.array([rounded]))[0] <= line(x[[k]])[0] else float(x[k])


def _flatness(sketch: Sketch, formula: Formula, state: str, x: np.ndarray) -> np.ndarray:
    """One over a function's size. The sketch reads a value that is not finite as zero."""
    size = np.abs(_line(sketch, formula, state)(x))
    return np.where(size > 0, 1 / size, 0)


def poles_of(sketch: Sketch, axis: int, marks: Landmarks) -> list[Pole]:
    """Those of the moments that are functions of the states, on an end or at a break inside."""
    problem, interval = sketch.problem, sketch.problem.intervals[axis]
    (low, high), state, found = interval.box, interval.name, set[Pole]()
    motion = problem.process.drift[axis], problem.process.volatility[axis]
    nearest = NEAREST_IF_STEERED if any(map(problem.depends_on_control, motion)) else NEAREST
    for moment in problem.outputs.under_g():
        if state not in moment.reads or moment.is_polynomial or moment.label not in marks.features:
            continue
        places = [at for at, end in zip(interval.box, interval.ends, strict=True) if not end.is_cut]
        flatness = partial(_flatness, sketch, moment, state)
        for at, width, _ in marks.of(moment.label):
            reach = 3 * width + PROBES[1] * marks.scale
            places.append(_least_of(flatness, max(at - reach, low), min(at + reach, high)))
        for at, direction in ((x, way) for x in places for way in (-1, 1)):
            x = at + direction * PROBES * max(marks.scale, abs(at))
            if low < x[0] < high:
                sizes = np.abs(_line(sketch, moment, state)(x))
                if (sizes[1:] > GROWTH * sizes[:-1]).all():
                    found.add(Pole(at, direction, max(nearest * marks.scale, DIGITS * abs(at))))
    return sorted(found)


def zeros_of_volatility(sketch: Sketch, axis: int) -> list[float]:
    """The places inside a range at which a state has no noise, wherever the others are."""
    problem, state = sketch.problem, sketch.problem.states[axis]
    volatility = problem.process.volatility[axis]
    if state not in volatility.reads or problem.depends_on_control(volatility):
        return []

    def size(x: np.ndarray) -> np.ndarray:
        return np.abs(_line(sketch, volatility, state)(x))

    f = size(x := sample_points(*problem.intervals[axis].first_box, SAMPLES))
    dips = 1 + np.flatnonzero((f[1:-1] < f[:-2]) & (f[1:-1] <= f[2:]) & (f[2:] > 0))
    places = {
        k: _least_of(size, x[k - 1], x[k + 1]) for k in dips[np.argsort(f[dips])][:MOST_ZEROS]
    }
    return sorted(
        at
        for k, at in places.items()
        if size(np.array([at]))[0] <= VANISHES * f[k - 1 : k + 2].max()
    )


def layers_of(sketch: Sketch, axis: int, marks: Landmarks) -> list[tuple[float, float]]:
    """Each break of the exit value, with the distance over which noise outweighs the drift there.

    The option to wait has its value within that distance, which a coarse grid may not see at all.
    """
    problem, state = sketch.problem, sketch.problem.states[axis]
    if not (problem.objective and problem.objective.exit_value):
        return []
    x = np.array([each.at for each in marks.breaks(problem.objective.exit_value.label)])
    if not x.size:
        return []
    drift, volatility = (_line(sketch, f[axis], state)(x) for f in problem.process[:2])
    widths = volatility**2 / 2 / np.abs(drift)
    return [
        (at, width) for at, width in zip(x, widths, strict=True) if 0 < width < marks.scale / 1e3
    ]
