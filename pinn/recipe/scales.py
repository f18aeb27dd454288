"""The distances over which a model's functions change, along one state."""

from collections.abc import Callable

import numpy as np

from ...problem.form import Interval
from ...problem.landmarks import Landmarks
from .plan import MOST_PIECES

OF_THE_PAYOFF, STEEP_POWER = 4.0, 2.0
"""The most factors of e that the payoff spans on a piece beyond the focus, where it is steeper than
this power."""


def length_at(interval: Interval, marks: Landmarks, side: int) -> float:
    """Beside one end."""
    if interval.ends[side].is_cut:
        return abs(interval.box[side] - interval.origin(side))
    return min(marks.ends[side].length, np.ptp(interval.focus))


def span(interval: Interval, marks: Landmarks, x: np.ndarray) -> np.ndarray:
    """At any points."""
    (low, high), beside = interval.focus, []
    for side, (at, end) in enumerate(zip(interval.box, interval.ends, strict=True)):
        if not end.is_infinite:
            beside.append(np.abs(x - at) + length_at(interval, marks, side))
    return np.min([*beside, high - low + np.abs(x - (low + high) / 2)], axis=0)


def toward_a_cut(
    interval: Interval, side: int, payoffs: Callable[[np.ndarray], np.ndarray]
) -> list[float]:
    """The edge of the focus, and wherever the payoff has since changed by some factors of e.

    `payoffs` gives a row for each point.
    """
    edge, origin = interval.focus[side], interval.origin(side)
    x = origin + np.geomspace(edge - origin, interval.box[side] - origin, 1000)[:-20]
    sizes = np.log(np.abs(payoffs(x)).max(axis=1))
    changes = np.maximum.accumulate(np.nan_to_num(np.abs(sizes - sizes[0]), posinf=0))
    # The first pieces already suit a low power.
    changes -= STEEP_POWER * np.abs(np.log((x - origin) / (edge - origin)))
    levels = OF_THE_PAYOFF * np.arange(1, MOST_PIECES // 8)
    places = np.searchsorted(np.maximum.accumulate(changes), levels)
    return [edge, *x[places[places < x.size]]]
