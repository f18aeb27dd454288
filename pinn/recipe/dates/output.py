"""The networks of all dates, read at any times and points, and on the grid of a result."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....data.answers import agents as results
from ....data.answers.dates import over_time, with_steady_states
from ....models.contract import Answer
from ....models.quadrature import gauss_rule, trapezoid_weights
from ....numerics.projection import sharing
from ....problem.prices import inherited
from ..agents.output import Solution
from .economy import Economy, Path

NODES, SURVEYED = 1600, 12
"""Along the state, in all regimes together. They are placed for the solutions of so many dates."""
PARTS = 6
"""A result has so many steps for each of training's, so that straight lines between them serve."""
SUDDEN = 1e-6
"""A share of the mass that leaves at once, from which time zero gets a second date."""


class _Date(NamedTuple):
    t: float
    fields: dict[str, np.ndarray]
    masses: np.ndarray | None
    scalars: dict[str, float]


class History:
    def __init__(self, economy: Economy, path: Path) -> None:
        self.economy, self.path, self.calendar = economy, path, economy.calendar
        self.solutions = [economy.solution(path, k) for k in range(self.calendar.dates.size)]

    def _fields(self, place: int, x: np.ndarray) -> dict[str, np.ndarray]:
        """At one of training's dates, without g."""
        own = self.solutions[place]
        found = Solution(own.agents, own.value, "").fields(x)
        if place in self.calendar.lasts:
            found["v"] = self.economy.later(self.path, place).with_floor(x)[0]
        return found

    def _density(self, place: int, x: np.ndarray) -> np.ndarray:
        """Without any atom."""
        before = self.economy.before
        assert before
        place -= place in self.calendar.firsts[1:]
        own = self.solutions[place] if place else before.solution
        low, high = own.agents.interval.box
        g = own.fields(x.clip(low, high))["g"] * ((x >= low) & (x <= high))[:, None]
        return g if place else g * before.mass_ratio

    def fields(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        """At pairs of a time and a point, in every regime."""
        weights, found = self.calendar.between(t), dict[str, np.ndarray]()
        for place in np.flatnonzero(weights.any(axis=0)).tolist():
            rows = np.flatnonzero(weights[:, place])
            own = self._fields(place, x[rows])
            own |= {"g": self._density(place, x[rows])} if self.economy.start else {}
            for name, values in own.items():
                total = found.setdefault(name, np.zeros((t.size, values.shape[1])))
                total[rows] += weights[rows, place, None] * values
        return found | {"exits": found["exits"] > 0.5}

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Every so many of those that some dates would have by themselves, and each break."""
        economy, last = self.economy, self.economy.last
        places = np.unique(np.linspace(1, len(self.solutions) - 2, SURVEYED).round()).astype(int)
        x = np.sort(np.concatenate([self.solutions[k].nodes() for k in places]))
        x = x[:: max(1, x.size * last.count // NODES)]
        beside = [each.at + each.width * np.array([-1, 0, 1]) for each in last.breaks]
        if economy.before:
            beside.append(np.array(economy.before.solution.agents.interval.box))
        return np.unique(np.concatenate([x, last.interval.box, *beside]).clip(*last.interval.box))

    def _masses(self, place: int) -> np.ndarray:
        """Those that the nodes stand for, with the atoms."""
        networks, count = self.path.densities[place].networks, self.economy.last.count
        low, high = networks.pieces.edges[[0, -1]]
        x, weights = gauss_rule(np.union1d(self._nodes.clip(low, high), networks.pieces.edges), 2)
        points = x.clip(*self._nodes[[0, -1]])
        return sharing(self._nodes, points, weights) @ networks.at(x)[0, :, :count]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(x.size for x in self.economy.problem.regimes.values()))

    def _series(self) -> dict[str, np.ndarray]:
        """At training's dates. On the first of a period, they are the limits from after it."""
        totals = [x.totals for x in self.solutions]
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
        axes = [self._nodes, *problem.regimes.values()]
        fields = {name: self._shaped(x) for name, x in date.fields.items()}
        if date.masses is not None:
            masses = self._shaped(date.masses).clip(0)
            fields["g"] = masses * (scalars["mass"] / masses.sum()) / trapezoid_weights(axes)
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
        weights = self.calendar.between(times := self.calendar.finer(PARTS))
        trained = [self._fields(k, self._nodes) for k in places]
        fields = {
            name: np.tensordot(weights, [1.0 * own[name] for own in trained], 1)
            for name in ("v", "exits", *economy.problem.controls)
        }
        fields["exits"] = fields["exits"] > 0.5
        masses = np.array([self._masses(k) for k in places]) if economy.start else None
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
        ends = {"before": economy.before, "after": economy.after}
        return with_steady_states(
            economy.problem, found, {name: x.scalars for name, x in ends.items() if x}
        )
