"""A quantity from the chain that follows a solution, with its error.

The error has three parts: what refinement of the chain shows; what the solution's own stated errors
would change; and what depends on where an infinite range is cut.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..fd.following import Chain, Follower, Sampled, extrapolated
from ..models import MacropinnWarning
from ..models.contract import Answer
from ..numerics.projection import edge
from ..numerics.refinement import error_from_trend
from .subject import Quantity, Subject

POINTS = {1: 801, 2: 81, 3: 21}
"""Along each state of the focus, at which errors are measured."""
INSET = 0.25
"""Of a step. The grid's cells change in size at the ends of the focus, so errors peak there."""
FOR_CHANGES = 1
"""The level on which the effect of a slight change in the solution is measured."""
WEAK = 1e-2
"""A stated relative error above this is worth a warning."""
POSSIBLE, LIKELY = 1e-6, 0.1
"""A mean given some event is reported where the event has the first chance. Its error is measured
where the event has the second."""
FLOOR = 1e-9
"""Relative: what rounding leaves."""

Chains = Callable[[float], Chain]
"""On one grid, at any date."""
Measure = Callable[[Chains, int], np.ndarray]
"""From the chains of a level, to arrays at their nodes. The grid's axes come first."""
Finish = Callable[[np.ndarray, Sequence[np.ndarray], float], np.ndarray]
"""From those arrays on any nodes, to the quantity that is wanted there. If that is a mean given
some event, it is not finite where the event has less than the chance in the last argument."""


def focus_of(subject: Subject) -> list[np.ndarray]:
    """Equally spaced points, which stop just short of its ends: agents may leave at once there."""
    problem, found = subject.problem, []
    for interval, x in zip(problem.intervals, subject.solved.axes, strict=False):
        ends = np.clip(interval.focus, x[0], x[-1]) if problem.objective else x[[0, -1]]
        count = POINTS[len(problem.states)]
        inset = INSET * (ends[1] - ends[0]) / count
        found.append(np.linspace(ends[0] + inset, ends[1] - inset, count))
    return found


def distance(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The largest, and the root mean square, over the points where both are known."""
    is_known = np.isfinite(values) & np.isfinite(other)
    gaps = np.abs(values[is_known] - other[is_known])
    return np.array([gaps.max(), np.sqrt(np.mean(gaps**2))]) if gaps.size else np.zeros(2)


def with_errors(result: xr.DataArray, errors: np.ndarray, values: np.ndarray) -> xr.DataArray:
    """`errors` are as from `distance`, and `values` are the result at the points of those."""
    sizes = distance(values, np.zeros(values.shape))
    largest, typical = errors + FLOOR * sizes
    relative = typical / (sizes[1] or 1.0)
    if not relative <= WEAK:
        warnings.warn(
            f"The answer is weak: {result.attrs['long_name']} has a stated relative error of "
            f"{relative:.2g}.",
            MacropinnWarning,
            stacklevel=5,
        )
    return result.assign_attrs(uncertainty=float(largest), relative_uncertainty=float(relative))


class Refined:
    def __init__(
        self,
        subject: Subject,
        measure: Measure,
        finish: Finish,
        quantity: Quantity | None = None,
        pins: Mapping[str, Iterable[float]] = {},
    ) -> None:
        self.subject, self.measure, self.finish, self.quantity = subject, measure, finish, quantity
        self.follower, self.focus = Follower(subject.solved, pins), focus_of(subject)
        self.count = len(subject.problem.states)
        self.levels = [self._on(level) for level in range(self.follower.levels)]
        self.rows = extrapolated(self.levels)[-3:]

    def _on(self, level: int, answer: Answer | None = None, leaks: bool = False) -> Sampled:
        """If it `leaks`, agents who reach a cut are lost."""

        @lru_cache(2)
        def chains(t: float) -> Chain:
            chain = self.follower.on(level, self.subject.at(t, answer))
            for axis, side, _ in chain.problem.cut_ends if leaks else ():
                chain.motion.stops[edge(axis, side)] = True
            return chain

        return Sampled(chains(0.0).grid.axes[: self.count], self.measure(chains, level))

    def _on_the_focus(self, sampled: Sampled) -> np.ndarray:
        return self.finish(sampled.on(self.focus), self.focus, LIKELY)

    def errors(self) -> np.ndarray:
        coarsest, coarser, best = map(self._on_the_focus, self.rows)
        moves = distance(best, coarser), distance(coarser, coarsest), distance(best, coarsest)
        found = np.array([error_from_trend(a, b, c, False) for a, b, c in zip(*moves, strict=True)])
        usual = self._on_the_focus(self.levels[FOR_CHANGES])
        for answer in self.subject.within_its_errors(self.quantity):
            if answer is None:
                return np.full(2, np.inf)
            found += distance(usual, self._on_the_focus(self._on(FOR_CHANGES, answer)))
        if self.subject.problem.cut_ends:
            found += distance(usual, self._on_the_focus(self._on(FOR_CHANGES, leaks=True)))
        return found

    @property
    def parts(self) -> np.ndarray:
        """What was measured, at the solution's nodes."""
        return self.rows[-1].on(self.subject.solved.axes[: self.count])

    def result(
        self,
        name: str,
        label: str,
        more: Mapping[str, Any] = {},
        other: np.ndarray | float = 0.0,
    ) -> xr.DataArray:
        """`more` are the axes after the states', and `other` any further errors."""
        values = self.finish(self.parts, self.subject.solved.axes[: self.count], POSSIBLE)
        found = self.subject.labelled(values, more).rename(name).assign_attrs(long_name=label)
        return with_errors(found, self.errors() + other, self._on_the_focus(self.rows[-1]))
