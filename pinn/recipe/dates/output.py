"""The networks of all dates, read at any times and points, and on the grid of a result."""

from collections.abc import Mapping
from functools import cached_property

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
        place -= place in self.calendar.firsts[1:]
        own = self.solutions[place] if place else self.economy.before.solution
        low, high = own.agents.interval.box
        g = own.fields(x.clip(low, high))["g"] * ((x >= low) & (x <= high))[:, None]
        return g if place else g * self.economy.before.mass_ratio

    def fields(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        """At pairs of a time and a point, in every regime."""
        weights, found = self.calendar.between(t), dict[str, np.ndarray]()
        for place in np.flatnonzero(weights.any(axis=0)):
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
        dates, totals = self.calendar.dates, [x.totals for x in self.solutions]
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

    def _answer(
        self, t: float, fields: Mapping[str, np.ndarray], masses: np.ndarray | None, scalars: Mapping[str, float]
    ) -> Answer:
        economy, x = self.economy, self._nodes
        problem = economy.problem.at_date(t, {name: scalars[name] for name in economy.usual})
        axes, own = [x, *problem.regimes.values()], {k: self._shaped(y) for k, y in fields.items()}
        own["exits"] = own["exits"] > 0.5
        if masses is not None:
            masses = self._shaped(masses).clip(0)
            own["g"] = masses * (scalars["mass"] / masses.sum()) / trapezoid_weights(axes)
        return results.answer(problem, axes, own, scalars, economy.missing)

    def _opening(self, limits: dict[str, float]) -> dict[str, float]:
        """At time zero itself, before anybody exits, the totals are the steady state's."""
        economy = self.economy
        assert economy.before
        own = {k: economy.before.scalars[k] for k in inherited(economy.problem) if k in economy.before.scalars}
        return limits | own

    def answer(self) -> Answer:
        economy, places = self.economy, range(len(self.solutions))
        times = self.calendar.finer(PARTS)
        weights = self.calendar.between(times)
        names = ["v", "exits", *economy.problem.controls]
        at_dates = [self._fields(k, self._nodes) for k in places]
        fields = {x: np.tensordot(weights, [1.0 * own[x] for own in at_dates], 1) for x in names}
        masses = np.tensordot(weights, [self._masses(k) for k in places], 1) if economy.start else None
        series = {name: self._in_between(times, x) for name, x in self._series().items()}
        moments = [
            (t, {k: x[n] for k, x in fields.items()}, None if masses is None else masses[n], {k: float(x[n]) for k, x in series.items()})
            for n, t in enumerate(times)
        ]
        if masses is not None:
            _, own, first, limits = moments[0]
            leaves = own["exits"] > 0.5
            later = [(economy.clock.after(0), own, first * ~leaves, limits)]
            is_sudden = first[leaves].sum() > SUDDEN * first.sum()
            moments[:1] = [(0.0, own, first, self._opening(limits) if is_sudden else limits), *later * bool(is_sudden)]
        found = over_time([x[0] for x in moments], [self._answer(*x) for x in moments])
        ends = {"before": economy.before, "after": economy.after}
        return with_steady_states(economy.problem, found, {k: x.scalars for k, x in ends.items() if x})
