"""The economy at one date: its prices and its motion, at a given distribution and a given v.

A solver says how v and the distribution are held along the agent's state, at some nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError, NotConverged
from ...problem import Problem, prices
from .shocks import Shocked

USE_FIRST_ORDER = "Solve it classically to first order, with order=1 or --order 1."
CLEARING = 1e-9
"""Of a price's size. A small shock moves it by 1e-4, and that move is wanted to five digits."""
MOST_TRIALS = 40
SINGULAR = 1e-7
"""The least share of a condition's response to everything that the prices must have."""


class Policy(ABC):
    """The controls that are best for some v, with the generator A that they give."""

    problem: Problem
    v: np.ndarray

    @abstractmethod
    def gain(self) -> np.ndarray:
        """payoff + A v - discount v."""

    @abstractmethod
    def diagonals(self) -> Iterator[tuple[int, np.ndarray]]:
        """Of discount - A: each offset, with the entry in each row."""

    @abstractmethod
    def inflow(self, masses: np.ndarray) -> np.ndarray:
        """Their derivative in time, by Kolmogorov's forward equation."""

    @abstractmethod
    def moved(self, masses: np.ndarray, length: float) -> np.ndarray:
        """After an implicit step of that equation."""


class State(NamedTuple):
    """The economy at one date, with its markets cleared."""

    masses: np.ndarray
    prices: np.ndarray
    policy: Any
    """The solver's own kind of `Policy`."""


def require_form(problem: Problem) -> None:
    """Refuse what the global solver cannot hold."""
    assert problem.objective
    stops = problem.objective.exit_value or any(
        end.kind == "value" or end.or_stop for *_, end in problem.ends
    )
    causes = {
        "more than one continuous state for an agent": len(problem.states) > 1,
        "a price's derivative in time": problem.rates,
        "agents who exit": stops,
        "jumps, impulses or pushes": problem.process.has_jumps,
    }
    for cause in (name for name, holds in causes.items() if holds):
        raise InputError(f"The global solver takes no economy with {cause}. {USE_FIRST_ORDER}")


class Economy(ABC):
    x: np.ndarray
    """The nodes along the continuous state."""
    totals_by_masses: np.ndarray
    """In the steady state, with a row for each total. Those that the conditions read come first."""
    totals_by_prices: np.ndarray
    """The same for those that they read, with v held."""
    slopes_of_gaps: prices.GapSlopes
    usual_gaps: np.ndarray | float = 0.0
    """What the steady state leaves of the conditions, which a tiny shock must not have to undo."""

    def __init__(self, problem: Problem, steady: State) -> None:
        self.problem, self.steady, self.names = steady.policy.problem, steady, list(problem.prices)
        assert problem.time
        self.read, self.causes = prices.totals_read(problem), [*self.names, *problem.time.paths]
        spreads = [prices.spreads_of(problem).get(name, 0) for name in self.names]
        self.sizes = np.maximum(np.abs(steady.prices), spreads)
        self.statistics = [x for x in problem.outputs.statistics if x not in problem.outputs.mpcs]

    @abstractmethod
    def policy(self, problem: Problem, v: np.ndarray, near: Any) -> Policy: ...

    @abstractmethod
    def totals(
        self, problem: Problem, policy: Any, masses: np.ndarray, statistics: Collection[str]
    ) -> dict[str, float]:
        """The mass, the means and these statistics."""

    @abstractmethod
    def discounted(self, rows: np.ndarray, rate: float) -> np.ndarray:
        """For each row, the discounted future of that function of the state, without the shocks."""

    @abstractmethod
    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Along the continuous state, which is the second axis."""

    @cached_property
    def inverse(self) -> np.ndarray:
        """Of the conditions' slopes in the prices, with the distribution and v held."""
        by_prices, by_totals, _ = self.slopes_of_gaps
        slopes = by_prices[:, : len(self.names)] + by_totals @ self.totals_by_prices
        masses, totals = np.abs(self.steady.masses.ravel()), self.totals_by_masses
        scales = np.abs(slopes) @ self.sizes
        scales += np.abs(by_totals) @ np.abs(totals[: len(self.read)]) @ masses
        if np.linalg.svd(slopes * self.sizes / scales[:, None])[1].min() < SINGULAR:
            raise InputError(
                "The global solver needs conditions that give the prices at each date, from the "
                "distribution of that date. Here a price clears a stock, which it can only move "
                f"over time. {USE_FIRST_ORDER}"
            )
        return np.linalg.inv(slopes)

    def require_prices_at_once(self) -> None:
        """Refuse conditions that cannot be cleared at a given distribution."""
        if self.names:
            _ = self.inverse

    def problem_at(self, parameters: Mapping[str, float], values: np.ndarray) -> Problem:
        return self.problem.at({**parameters, **dict(zip(self.names, values, strict=True))})

    def _cleared(
        self, parameters: Mapping[str, float], start: np.ndarray, totals: Mapping[str, float]
    ) -> np.ndarray:
        """Broyden's method, with the totals linear in the prices. It is `start` if that clears."""
        usual, inverse = np.array([totals[name] for name in self.read]), self.inverse

        def gaps(values: np.ndarray) -> np.ndarray:
            own = dict(
                zip(self.read, usual + self.totals_by_prices @ (values - start), strict=True)
            )
            return prices.gaps(self.problem_at(parameters, values), own) - self.usual_gaps

        values, last = start, gaps(start)
        for _ in range(MOST_TRIALS):
            if (np.abs(move := -inverse @ last) < CLEARING * self.sizes).all():
                return values
            change = (new := gaps(values := values + move)) - last
            direction = move / self.sizes**2 @ inverse
            inverse = inverse + np.outer(move - inverse @ change, direction) / (direction @ change)
            last = new
        raise NotConverged("No prices cleared the conditions at one of the simulated dates.")

    def state(
        self, parameters: Mapping[str, float], masses: np.ndarray, v: np.ndarray, near: State
    ) -> State:
        """The prices that clear the conditions, with the controls that are best for this v."""
        values, policy, statistics = near.prices, near.policy, prices.statistics_read(self.problem)
        for _ in range(MOST_TRIALS):
            before = values
            if self.names:
                totals = self.totals(
                    self.problem_at(parameters, values), policy, masses, statistics
                )
                values = self._cleared(parameters, values, totals)
            if policy is not near.policy and values is before:
                return State(masses, values, policy)
            policy = self.policy(self.problem_at(parameters, values), v, policy)
        raise NotConverged("The prices and the controls did not settle at a simulated date.")

    def simulated(
        self, shocked: Shocked, v_at: Callable[[int, np.ndarray], np.ndarray]
    ) -> Iterator[State]:
        """From the steady state. `v_at` takes a date's place and the masses.

        Each implicit step of the masses has the policy of its first date, so is of first order.
        """
        state, masses = self.steady, self.steady.masses
        for k, length in enumerate([*np.diff(shocked.dates), 0.0]):
            yield (state := self.state(shocked.parameters_at(k), masses, v_at(k, masses), state))
            if length:
                masses = state.policy.moved(masses, length)

    def scalars(self, state: State) -> dict[str, float]:
        """The totals, the prices and the parameters that follow the shocks."""
        problem = state.policy.problem
        found = self.totals(problem, state.policy, state.masses, self.statistics)
        return found | {name: float(problem.values[name]) for name in self.causes}
