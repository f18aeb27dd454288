"""The networks of all dates, read at any times and points, and on the grid of a result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....audit import mpcs_of
from ....data.answers import agents as results
from ....data.answers.dates import over_time, with_mpcs, with_steady_states
from ....models.contract import Answer
from ....models.quadrature import trapezoid_weights
from ....problem.prices import inherited
from .economy import Path

SUDDEN = 1e-6
"""A share of the mass that leaves at once, from which time zero gets a second date."""


class _Date(NamedTuple):
    t: float
    fields: dict[str, np.ndarray]
    masses: np.ndarray | None
    scalars: dict[str, float]


class BaseHistory(ABC):
    """In any number of states."""

    parts: ClassVar[int]
    """A result's steps for each of training's, so that straight lines between them serve."""

    def __init__(self, economy: Any, path: Path) -> None:
        self.economy, self.path, self.calendar = economy, path, economy.calendar
        self.solutions = [economy.solution(path, k) for k in range(self.calendar.dates.size)]

    @property
    @abstractmethod
    def axes(self) -> list[np.ndarray]:
        """The nodes of a result, along each continuous state."""

    @abstractmethod
    def on_the_nodes(self, place: int) -> dict[str, np.ndarray]:
        """The fields at one of training's dates, without g."""

    @abstractmethod
    def masses(self, place: int) -> np.ndarray:
        """Those that the nodes stand for, with the atoms."""

    @abstractmethod
    def at(self, place: int, x: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """All fields at a list of points, with a column for each combination of regimes."""

    def fields(self, t: np.ndarray, x: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """At pairs of a time and a point, in every regime."""
        weights, found = self.calendar.between(t), dict[str, np.ndarray]()
        for place in np.flatnonzero(weights.any(axis=0)).tolist():
            rows = np.flatnonzero(weights[:, place])
            for name, values in self.at(place, [own[rows] for own in x]).items():
                total = found.setdefault(name, np.zeros((t.size, values.shape[1])))
                total[rows] += weights[rows, place, None] * values
        return found | {name: found[name] > 0.5 for name in self.indicators}

    @property
    def indicators(self) -> list[str]:
        """The fields that are one or zero."""
        return ["exits", *(x.name for x in self.economy.problem.process.actions)]

    def _series(self) -> dict[str, np.ndarray]:
        """At training's dates. On the first of a period, they are the limits from after it."""
        totals = [x.integrals for x in self.solutions]
        names = dict.fromkeys(name for x in totals for name in x)
        found = {name: np.array([x.get(name, np.nan) for x in totals]) for name in names}
        continued = self.calendar.from_inner(is_pinned=False)
        for x in found.values():
            for k in self.calendar.firsts:
                line = continued[k, continued[k] != 0] @ x[k + 1 : k + 3]
                x[k] = x[k] if np.isfinite(x[k]) else line
        prices = [self.economy.quotes.prices(x) for x in self.path.quotes]
        return found | {k: np.array([x[k] for x in prices]) for k in self.economy.usual}

    def _in_between(self, times: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A series that some dates lack is missing only beside those."""
        found = np.full(times.size, np.nan)
        for weights in (self.calendar.between(times, 2), self.calendar.between(times)):
            is_known = ~((np.abs(weights) > 1e-9) & ~np.isfinite(x)).any(axis=1)
            found = np.where(is_known, weights @ np.nan_to_num(x, posinf=0, neginf=0), found)
        return found

    def _answer(self, date: _Date) -> Answer:
        economy, scalars = self.economy, date.scalars
        problem = economy.problem.at_date(date.t, {name: scalars[name] for name in economy.usual})
        axes = [*self.axes, *problem.regimes.values()]
        shape = [x.size for x in axes]
        fields = {name: x.reshape(shape) for name, x in date.fields.items()}
        if date.masses is not None:
            masses = date.masses.reshape(shape).clip(0)
            fields["g"] = masses * (scalars["mass"] / masses.sum()) / trapezoid_weights(axes)
            if problem.outputs.statistics:
                scalars = scalars | results.statistics_of(
                    problem, results.under_g(problem, axes, fields, {})
                )
        return results.answer(problem, axes, fields, scalars, economy.missing)

    def _opening(self, first: _Date) -> list[_Date]:
        """If agents exit at once, time zero has the steady state's totals, and a date follows."""
        before, leaves = self.economy.before, first.fields["exits"]
        if not before or first.masses is None:
            return [first]
        if not first.masses[leaves].sum() > SUDDEN * first.masses.sum():
            return [first]
        names = before.scalars.keys() & inherited(self.economy.problem)
        return [
            first._replace(scalars=first.scalars | {x: before.scalars[x] for x in names}),
            first._replace(t=self.economy.clock.after(0), masses=first.masses * ~leaves),
        ]

    def _dates(self) -> Iterator[_Date]:
        """Those of a result."""
        economy, places = self.economy, range(len(self.solutions))
        weights = self.calendar.between(times := self.calendar.finer(self.parts))
        trained = [self.on_the_nodes(k) for k in places]
        fields = {
            name: np.tensordot(weights, [1.0 * own[name] for own in trained], 1)
            for name in ("v", *self.indicators, *economy.problem.choices)
        }
        fields |= {name: fields[name] > 0.5 for name in self.indicators}
        masses = np.array([self.masses(k) for k in places]) if economy.has_start else None
        series = {name: self._in_between(times, x) for name, x in self._series().items()}
        for k, t in enumerate(times):
            yield _Date(
                t,
                {name: x[k] for name, x in fields.items()},
                None if masses is None else np.tensordot(weights[k], masses, 1),
                {name: float(x[k]) for name, x in series.items()},
            )

    def answer(self) -> Answer:
        economy, (first, *later) = self.economy, self._dates()
        dates = [*self._opening(first), *later]
        found = over_time([x.t for x in dates], list(map(self._answer, dates)))
        if economy.has_start and economy.problem.outputs.mpcs:
            found = with_mpcs(economy.problem, found, mpcs_of(economy.problem, found))
        ends = {"before": economy.before, "after": economy.after}
        return with_steady_states(
            economy.problem, found, {name: x.scalars for name, x in ends.items() if x}
        )
