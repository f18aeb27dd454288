"""The economy on one grid: its prices and its motion, at a given distribution and a given v."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...data.answers import agents
from ...models import InputError, NotConverged
from ...problem import Problem, prices
from ..marching.at_rest import AtRest
from ..marching.stepping import Step, moved
from ..monotone.flow import flow_of
from ..monotone.policy import policy_at
from ..monotone.scheme import Chain
from .shocks import Shocked

USE_FIRST_ORDER = "Solve it to first order, with order=1 or --order 1."
CLEARING = 1e-9
"""Of a price's size. A small shock moves it by 1e-4, and that move is wanted to five digits."""
MOST_TRIALS = 40
SINGULAR = 1e-7
"""The least share of a condition's response to everything that the prices must have."""


class State(NamedTuple):
    """The economy at one date, with its markets cleared."""

    masses: np.ndarray
    prices: np.ndarray
    step: Step
    chain: Chain | None
    """None in the steady state."""

    @property
    def inflow(self) -> np.ndarray:
        """The derivative of the masses in time, by Kolmogorov's forward equation."""
        flow = self.step.flow
        found = flow.generator.apply_transpose(self.masses) - flow.death * self.masses
        return found if flow.entrants is None else found + flow.entrants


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
        "jumps, impulses or pushes": problem.process.has_jumps or problem.process.actions,
    }
    for cause in (name for name, holds in causes.items() if holds):
        raise InputError(f"The global solver takes no economy with {cause}. {USE_FIRST_ORDER}")


class Economy:
    def __init__(self, problem: Problem, rest: AtRest) -> None:
        assert rest.level.masses is not None
        self.rest, self.mesh, self.names = rest, rest.mesh, list(problem.prices)
        self.problem, self.read = rest.step.problem, prices.totals_read(problem)
        usual = np.array([rest.level.prices[name] for name in self.names])
        self.steady = State(rest.level.masses, usual, rest.step, None)
        spreads = prices.spreads_of(problem)
        self.sizes = np.maximum(np.abs(usual), [spreads.get(name, 0) for name in self.names])
        self.statistics = [x for x in problem.outputs.statistics if x not in problem.outputs.mpcs]
        self.totals_by_prices = rest.tangent.totals_by_prices[: len(self.read), : usual.size]
        self.inverse = self._inverse_of_slopes() if self.names else np.zeros((0, 0))

    def _inverse_of_slopes(self) -> np.ndarray:
        """Of the conditions in the prices, with the distribution and v held."""
        by_prices, by_totals, _ = self.rest.gaps
        slopes = by_prices[:, : len(self.names)] + by_totals @ self.totals_by_prices
        masses, totals = self.steady.masses.ravel(), self.rest.tangent.totals_by_masses
        scales = np.abs(slopes) @ self.sizes
        scales += np.abs(by_totals) @ np.abs(totals[: len(self.read)]) @ masses
        if np.linalg.svd(slopes * self.sizes / scales[:, None])[1].min() < SINGULAR:
            raise InputError(
                "The global solver needs conditions that give the prices at each date, from the "
                "distribution of that date. Here a price clears a stock, which it can only move "
                f"over time. {USE_FIRST_ORDER}"
            )
        return np.linalg.inv(slopes)

    def _at(self, parameters: Mapping[str, float], values: np.ndarray) -> Problem:
        return self.problem.at({**parameters, **dict(zip(self.names, values, strict=True))})

    def _cleared(
        self, parameters: Mapping[str, float], start: np.ndarray, totals: Mapping[str, float]
    ) -> np.ndarray:
        """Broyden's method, with the totals linear in the prices. It is `start` if that clears."""
        usual, inverse = np.array([totals[name] for name in self.read]), self.inverse

        def gaps(values: np.ndarray) -> np.ndarray:
            own = usual + self.totals_by_prices @ (values - start)
            return prices.gaps(self._at(parameters, values), dict(zip(self.read, own, strict=True)))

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
        values, step, chain = near.prices, near.step, None
        for _ in range(MOST_TRIALS):
            before = values
            if self.names:
                totals = self.mesh.scalars(self._at(parameters, values), step, masses)
                values = self._cleared(parameters, values, totals)
            if chain and values is before:
                return State(masses, values, step, chain)
            scheme = self.mesh.scheme(self._at(parameters, values))
            policy = policy_at(scheme, step.guess(v), step.stops)
            flow, chain = flow_of(scheme, policy), policy.chain
            step = Step(scheme.problem, v, policy.controls, step.stops, flow, {}, policy.acts)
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
                masses = moved(masses, state.step.flow, length)

    def series(self, state: State) -> dict[str, float]:
        """The prices, the moments and the parameters that follow the shocks."""
        problem = state.step.problem
        found = self.mesh.scalars(problem, state.step, state.masses, self.statistics)
        causes = {name: float(problem.values[name]) for name in self.rest.causes}
        return agents.completed(problem, found | causes)
