"""A transition's parts that training does not change: its steady states, its cuts and its dates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....numerics.clock import Clock
from ....problem import Problem, prices
from ....problem.landmarks import timeline_of
from ....problem.prices import Prices, Quotes
from ..agents import cuts
from ..agents.library import Library
from ..plan import Plan
from .calendar import ORDER, STEADIER_ORDER, Calendar


class Steady(NamedTuple):
    """A steady state, as it has been trained."""

    solution: Any
    prices: Prices
    scalars: Mapping[str, float]
    """With the prices."""
    mass_ratio: float
    """The mass, over that which its networks give."""


class Path(NamedTuple):
    """The networks at the dates. Those of v are found first, from the last date back."""

    quotes: np.ndarray
    """(dates, prices)."""
    values: tuple[Any, ...] = ()
    """The last date's first."""
    densities: tuple[Any, ...] = ()


class BaseEconomy(ABC):
    """In any number of states."""

    new_library: ClassVar[type[Library]]

    def __init__(
        self,
        problem: Problem,
        before: Steady | str,
        after: Steady | None,
        steps: int,
        roughness: float = 1.0,
        cuts_of: "BaseEconomy | None" = None,
    ) -> None:
        """`before` may be the reason why there is no distribution to start from.

        With a `roughness`, every step is so many times as long, and the cuts are so much nearer,
        unless they are those of another economy.
        """
        self.given, self.roughness = (problem, before, after, steps), roughness
        self.before, self.after = before if isinstance(before, Steady) else None, after
        self.missing = before if isinstance(before, str) else before.solution.missing
        self.has_start = self.missing is None
        self.clock, self.quotes = Clock(timeline_of(problem)), Quotes(problem, is_signed=True)
        is_steered = any(map(problem.depends_on_control, problem.process.drift))
        has_waves = self.has_start and (is_steered or any(problem.has_zero_volatility))
        order = STEADIER_ORDER if has_waves else ORDER
        self.calendar = Calendar(self.clock, steps, order, self.has_start, roughness)
        known = {**problem.values, **getattr(self.before, "prices", {})}
        known |= after.prices if after else {}
        self.usual = {name: float(known[name]) for name in problem.prices}
        cut = (cuts_of.problem, cuts_of.last) if cuts_of else self._with_cuts(problem)
        self.problem: Problem = cut[0]
        self.last: Any = cut[1]
        """The agents at the horizon, whose landmarks serve all dates."""

    def _with_cuts(self, problem: Problem) -> tuple[Problem, Any]:
        """Where the last steady state has them; or else as far out as any other trial."""
        library = self.new_library(problem.at_date(self.clock.length, self.usual))
        found = cuts.cut_at(problem, [x / self.roughness for x in library.folds_for({}, 0)])
        for axis, side, _ in problem.cut_ends if self.after else ():
            assert self.after
            found = found.with_cut(
                axis, side, self.after.solution.problem.intervals[axis].box[side]
            )
        last = library.new_agents(found.at_date(self.clock.length, self.usual))
        for axis, side, end in last.problem.cut_ends:
            found = found.with_end(axis, side, end)
        return found, last

    @cached_property
    def spreads(self) -> np.ndarray:
        """For each price: from the moves of its quote at the inner dates, to those at all."""
        fields = [self.problem.fields[name] for name in self.usual]
        ways = [0 if not x.rate else -1 if x.is_predetermined else 1 for x in fields]
        found = [self.calendar.from_inner(bool(self.after), way) for way in ways]
        return np.reshape(found, (len(ways), self.calendar.dates.size, self.calendar.inner.size))

    def quotes_at(self, moves: np.ndarray) -> np.ndarray:
        moves = moves.reshape(self.calendar.inner.size, -1)
        quotes = self.quotes.of(self.usual) + np.einsum("ptk,kp->tp", self.spreads, moves)
        ends = (x.prices if x else {} for x in (self.before, self.after))
        anchors = self.quotes.of(self.usual | prices.anchors_of(self.problem, *ends))
        is_given = [self.problem.fields[name].is_predetermined for name in self.usual]
        quotes[0, is_given] = anchors[is_given]
        return quotes

    def differences(self, price: str) -> np.ndarray:
        """The matrix that gives a price's derivative in time at the inner dates."""
        return self.calendar.derivative(-1 if self.problem.fields[price].is_predetermined else 1)

    def rates(self, path: Path) -> list[dict[str, float]]:
        """At each inner date, the derivatives that the conditions take."""
        found = {
            rate: self.differences(name) @ [self.quotes.prices(x)[name] for x in path.quotes]
            for name, rate in self.problem.rates.items()
        }
        return [{name: x[k] for name, x in found.items()} for k in range(self.calendar.inner.size)]

    def is_whole(self, path: Path) -> bool:
        return len(path.densities if self.has_start else path.values) == self.calendar.dates.size

    def problem_at(self, path: Path, place: int) -> Problem:
        return self.problem.at_date(
            self.calendar.dates[place], self.quotes.prices(path.quotes[place])
        )

    def value(self, path: Path, place: int) -> Any:
        """A period's last date has the policy of the date before, which has met the same news."""
        return path.values[self.calendar.dates.size - 1 - place + (place in self.calendar.lasts)]

    def gaps(self, solution: Any, t: float = 0.0, rates: Mapping[str, float] = {}) -> np.ndarray:
        """The conditions' values at one date."""
        return prices.gaps(solution.problem, {**solution.totals, **rates})

    @abstractmethod
    def rougher(self, factor: float) -> "BaseEconomy": ...

    @property
    @abstractmethod
    def start(self) -> Any:
        """The density of time zero, at its true mass, if it `has_start`."""

    @abstractmethod
    def last_value(self, plan: Plan, rng: np.random.Generator) -> Any:
        """The networks of v at the horizon."""

    @abstractmethod
    def value_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[Any, float]:
        """Those of one date, with their last loss. The path has all later ones."""

    @abstractmethod
    def density_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[Any, float]:
        """The same for g. The path has all earlier ones."""

    @abstractmethod
    def solution(self, path: Path, place: int) -> Any: ...

    @abstractmethod
    def gaps_after_steps(
        self, at: Prices, paces: np.ndarray, plan: Plan, rng: np.random.Generator
    ) -> np.ndarray:
        """From a steady state, at other prices: how the conditions have moved after one step of v
        at each pace, and then one of g at each. The second pace comes first."""
