"""The dates at which there are networks, and the backward differences that tie them together.

At each date, the derivative in time is that of the polynomial through it and a few dates that are
already solved (the backward differentiation formula; Gear, 1971). Those are later dates for v, and
earlier ones for g.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ....models.quadrature import running_integral
from ....numerics.clock import Clock, in_parts
from ....numerics.stencils import stencils

ORDER, STEADIER_ORDER = 4, 3
"""The second damps more of the waves that a drift carries, where noise may not."""
FIRST_STEP, GROWTH = 0.05, 12.0
"""From a date with news, steps begin at this share of their usual length, so that the first ones,
which are of a lower order, do no harm. Each is longer by `GROWTH` over the number of steps."""
MOST_GROWTH = 0.2
"""The formula is unstable if its steps grow much faster (Calvo, Grande and Grigorieff, 1990)."""
LEAST_SPAN = 2e-3
"""A path's bend counts for at least this share of the horizon, however short the steps are."""
LEAST_STEPS = 8
"""Between two jumps or kinks of the paths."""


class Difference(NamedTuple):
    """Along its way of solving, u changes at the rate pace u - sum of weights u(others)."""

    pace: float
    others: np.ndarray
    """The places of their dates."""
    weights: np.ndarray


class Calendar:
    def __init__(
        self, clock: Clock, steps: int, order: int, starts_forward: bool, roughness: float = 1.0
    ) -> None:
        """`starts_forward` tells whether a density has to be followed from each piece of news."""
        self.order, self.roughness = order, roughness
        usual, parts = clock.dates(clock.steps(steps, LEAST_STEPS)), list[np.ndarray]()
        self.periods = list[np.ndarray]()
        """The places of the dates from each piece of news to the next."""
        for start, end in pairwise([0.0, *clock.jumps, clock.length]):
            is_abrupt = end < clock.length or clock.timeline.has_terminal
            own = usual[(usual >= start) & (usual <= end)]
            own = _graded(own, starts_forward, is_abrupt, min(GROWTH / steps, MOST_GROWTH))
            places = np.linspace(0, own.size - 1, round((own.size - 1) / roughness) + 1)
            own = np.interp(places, np.arange(own.size), own)
            own[0] = clock.sides(start)[1] if start else 0.0
            own[-1] = clock.sides(end)[0] if end < clock.length else end
            first = sum(map(len, parts))
            self.periods.append(np.arange(first, first + own.size))
            parts.append(own)
        self.dates = np.concatenate(parts)
        self.firsts, self.lasts = ([x[k] for x in self.periods] for k in (0, -1))
        self.inner = np.setdiff1d(np.arange(self.dates.size), [*self.firsts, *self.lasts])

    def difference(self, place: int, way: int) -> Difference:
        """For v (way 1), or for g (way -1). The given function at the start of that way may not
        suit the equation, so only the first step reads it."""
        (period,) = (x for x in self.periods if x[0] <= place <= x[-1])
        solved = abs(period[-1 if way > 0 else 0] - place)
        others = place + way * np.arange(1, np.clip(solved - 1, 1, self.order) + 1)
        times = np.abs(self.dates[[place, *others]] - self.dates[place])
        slopes = stencils(times, times[:1], times.size, 2)[1].weights[0]
        return Difference(-slopes[0], others, slopes[1:])

    def from_inner(self, is_pinned: bool, way: int = 0) -> np.ndarray:
        """The matrix that continues a path in straight lines to both ends of each period.

        If it `is_pinned`, the path is zero at the horizon. A path that is solved along a `way`, as
        for `difference`, does not jump between periods, and is zero where that way starts.
        """
        matrix = np.eye(self.dates.size)
        for place, inward in (*((x, 1) for x in self.firsts), *((x, -1) for x in self.lasts)):
            near, far = place + inward, place + 2 * inward
            beyond = (self.dates[place] - self.dates[near]) / (self.dates[near] - self.dates[far])
            matrix[place, [near, far]] = 1 + beyond, -beyond
        matrix[-1] *= not is_pinned or way < 0
        for place in {0: (), 1: self.lasts, -1: self.firsts}[way]:
            matrix[place] = matrix[place + way] if 0 <= place + way < len(matrix) else 0
        return matrix[:, self.inner]

    def derivative(self, way: int) -> np.ndarray:
        """The matrix that gives the derivative in time at the inner dates, along a way."""
        matrix = np.zeros((self.inner.size, self.dates.size))
        for row, place in zip(matrix, self.inner, strict=True):
            pace, others, weights = self.difference(place, way)
            row[place], row[others] = -way * pace, way * weights
        return matrix

    def bends(self) -> np.ndarray:
        """For a path on the inner dates: within each period, how far it is from going straight."""
        blocks = []
        for t in (self.dates[x[1:-1]] for x in self.periods):
            slopes = np.diff(np.eye(t.size), axis=0) / np.diff(t)[:, None]
            steps = (t[2:] - t[:-2])[:, None] / 2
            spans = np.maximum(steps, LEAST_SPAN * self.roughness * self.dates[-1])
            blocks.append(np.diff(slopes, axis=0) / steps * spans**2)
        return block_diag(*blocks)

    def between(self, times: np.ndarray, width: int = ORDER) -> np.ndarray:
        """The matrix that interpolates by polynomials through so many dates, but across no jump."""
        matrix = np.zeros((times.size, self.dates.size))
        own = np.searchsorted(self.dates[self.firsts], times, "right").clip(1) - 1
        for k, period in enumerate(self.periods):
            rows = np.flatnonzero(own == k)
            ((nodes, weights),) = stencils(self.dates[period], times[rows], width)
            matrix[rows[:, None], period[nodes]] = weights
        return matrix

    def finer(self, parts: int) -> np.ndarray:
        """With each step cut into so many parts."""
        return np.concatenate([in_parts(self.dates[x], parts) for x in self.periods])


def _graded(usual: np.ndarray, from_start: bool, from_end: bool, growth: float) -> np.ndarray:
    """These dates, with shorter steps toward the first or the last."""
    steps, (start, end) = np.diff(usual), usual[[0, -1]]
    near = np.geomspace(1e-4, 8, 400)
    t = np.concatenate([usual, start + steps[0] * near, end - steps[-1] * near])
    t = np.unique(t.clip(start, end))
    lengths = np.interp(t, (usual[1:] + usual[:-1]) / 2, steps)
    if from_start:
        lengths = np.minimum(lengths, FIRST_STEP * steps[0] + growth * (t - start))
    if from_end:
        lengths = np.minimum(lengths, FIRST_STEP * steps[-1] + growth * (end - t))
    progress = running_integral(1 / lengths, t)
    return np.interp(np.linspace(0, progress[-1], round(progress[-1]) + 1), progress, t)
