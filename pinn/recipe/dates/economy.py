"""A transition's parts that training does not change: its steady states, its cuts and its dates."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....numerics.clock import Clock
from ....problem import Problem
from ....problem.landmarks import timeline_of
from ....problem.prices import Prices, Quotes
from ..agents import cuts
from ..agents.choices import Agents
from ..agents.library import LineLibrary
from ..agents.output import Solution
from ..agents.value import Value, first_value
from ..density import Density
from ..plan import Plan
from .calendar import ORDER, STEADIER_ORDER, Calendar
from .stepping import Dated, Earlier, Later, Step


class Steady(NamedTuple):
    """A steady state, as it has been trained."""

    solution: Solution
    prices: Prices
    scalars: Mapping[str, float]
    """With the prices."""
    mass_ratio: float
    """The mass, over that which its networks give."""

    def start(self) -> Density | None:
        """Its density, at the true mass."""
        if not (found := self.solution.density):
            return None
        networks = found.networks
        return found._replace(networks=networks._replace(output=networks.output * self.mass_ratio))


class Path(NamedTuple):
    """The networks at the dates. Those of v are found first, from the last date back."""

    quotes: np.ndarray
    """(dates, prices)."""
    values: tuple[Value, ...] = ()
    """The last date's first."""
    densities: tuple[Density, ...] = ()


class Economy:
    def __init__(
        self,
        problem: Problem,
        before: Steady | str,
        after: Steady | None,
        steps: int,
        roughness: float = 1.0,
    ) -> None:
        """`before` may be the reason why there is no distribution to start from.

        With a `roughness`, every step is so many times as long, and the cuts are so much nearer.
        """
        self._given, self.roughness = (problem, before, after, steps), roughness
        self.before, self.after = before if isinstance(before, Steady) else None, after
        self.start = self.before and self.before.start()
        self.missing = before if isinstance(before, str) else before.solution.missing
        self.clock, self.quotes = Clock(timeline_of(problem)), Quotes(problem, is_signed=True)
        is_steered = problem.depends_on_control(problem.process.drift[0])
        has_waves = self.start and (is_steered or problem.has_zero_volatility[0])
        order = STEADIER_ORDER if has_waves else ORDER
        self.calendar = Calendar(self.clock, steps, order, bool(self.start), roughness)
        known = {**problem.values, **getattr(self.before, "prices", {})}
        known |= after.prices if after else {}
        self.usual = {name: float(known[name]) for name in problem.prices}
        self.problem = self._with_cuts(problem)
        self.last = Agents(self.problem.at_date(self.clock.length, self.usual))
        """The agents at the horizon, whose landmarks and first pieces serve all dates."""

    def rougher(self, factor: float) -> "Economy":
        return Economy(*self._given, factor)

    def _with_cuts(self, problem: Problem) -> Problem:
        """Where the last steady state has them; or else as far out as any other trial."""
        last = Agents(problem.at_date(self.clock.length, self.usual))
        folds = np.array(LineLibrary(last.problem).folds_for({}, 0)) / self.roughness
        found = cuts.cut_at(problem, folds.tolist())
        for axis, side, _ in problem.cut_ends:
            if self.after:
                found = found.with_cut(axis, side, self.after.solution.agents.interval.box[side])
        return found

    @cached_property
    def spread(self) -> np.ndarray:
        """From the moves of the quotes at the inner dates, to those at all."""
        return self.calendar.from_inner(is_pinned=bool(self.after))

    def quotes_at(self, moves: np.ndarray) -> np.ndarray:
        return self.quotes.of(self.usual) + self.spread @ moves.reshape(self.spread.shape[1], -1)

    def is_whole(self, path: Path) -> bool:
        return len(path.densities if self.start else path.values) == self.calendar.dates.size

    def last_value(self, plan: Plan, rng: np.random.Generator) -> Value:
        """The steady state's; or if v is given at the horizon, untrained networks."""
        return self.after.solution.value if self.after else first_value(self.last, plan, rng)

    def agents(self, path: Path, place: int) -> Agents:
        prices = self.quotes.prices(path.quotes[place])
        return Agents(self.problem.at_date(self.calendar.dates[place], prices), self.last)

    def value(self, path: Path, place: int) -> Value:
        """A period's last date has the policy of the date before, which has met the same news."""
        return path.values[self.calendar.dates.size - 1 - place + (place in self.calendar.lasts)]

    def later(self, path: Path, place: int, weight: float = 1.0) -> Later:
        """v itself does not jump with the news."""
        if place < self.calendar.dates.size - 1:
            own = place + (place in self.calendar.lasts)
            return Later(weight, self.agents(path, own), self.value(path, own))
        return Later(weight, self.agents(path, place), self.after and self.after.solution.value)

    def dated(self, path: Path, place: int) -> Dated:
        pace, others, weights = self.calendar.difference(place, 1)
        later = [self.later(path, k, x) for k, x in zip(others, weights, strict=True)]
        return Dated(self.agents(path, place).problem, self.last, pace, later)

    def step(self, path: Path, place: int) -> Step:
        pace, others, weights = self.calendar.difference(place, -1)
        earlier = [Earlier(x, path.densities[k]) for k, x in zip(others, weights, strict=True)]
        return Step(self.agents(path, place), self.value(path, place), pace, earlier)

    def solution(self, path: Path, place: int) -> Solution:
        """A period's first date has no step of g, and so no density of its own."""
        agents, value = self.agents(path, place), self.value(path, place)
        if not self.start or place in self.calendar.firsts:
            return Solution(agents, value, self.missing or "")
        return Solution(agents, value, path.densities[place], self.step(path, place).population())
