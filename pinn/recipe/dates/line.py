"""A transition in one continuous state, where each date has pieces of its own."""

import numpy as np

from ....problem import prices
from ....problem.prices import Prices
from ..agents.choices import Agents
from ..agents.library import LineLibrary
from ..agents.output import Solution
from ..agents.value import Value, first_value
from ..density import Density
from ..plan import Plan
from . import stepping
from .economy import BaseEconomy, Path, Steady
from .stepping import Dated, Earlier, Later, Step

LOOSER_FOR_G = 1e3
"""Times the goal for v."""
MERGE_EVERY = 3
"""Dates between two searches for pieces that v has ceased to need."""
GOAL_FOR_SLOPES = 1e-8
"""The differences need more digits than the path itself."""


def _at_its_mass(steady: Steady) -> Density:
    found = steady.solution.density
    networks = found.networks._replace(output=found.networks.output * steady.mass_ratio)
    return found._replace(networks=networks)


class Economy(BaseEconomy):
    new_library = LineLibrary

    def rougher(self, factor: float) -> "Economy":
        return Economy(*self.given, factor)

    @property
    def start(self) -> Density:
        assert self.before
        return _at_its_mass(self.before)

    def last_value(self, plan: Plan, rng: np.random.Generator) -> Value:
        """The steady state's; or if v is given at the horizon, untrained networks."""
        return self.after.solution.value if self.after else first_value(self.last, plan, rng)

    def agents(self, path: Path, place: int) -> Agents:
        return Agents(self.problem_at(path, place), self.last)

    def later(self, path: Path, place: int, weight: float = 1.0) -> Later:
        """v itself does not jump with the news."""
        if place < self.calendar.dates.size - 1:
            own = place + (place in self.calendar.lasts)
            return Later(weight, self.agents(path, own), self.value(path, own))
        return Later(weight, self.agents(path, place), self.after and self.after.solution.value)

    def dated(self, path: Path, place: int) -> Dated:
        pace, others, weights = self.calendar.difference(place, 1)
        later = [self.later(path, k, x) for k, x in zip(others, weights, strict=True)]
        return Dated(self.problem_at(path, place), self.last, pace, later)

    def step(self, path: Path, place: int) -> Step:
        pace, others, weights = self.calendar.difference(place, -1)
        earlier = [Earlier(x, path.densities[k]) for k, x in zip(others, weights, strict=True)]
        return Step(self.agents(path, place), self.value(path, place), pace, earlier)

    def solution(self, path: Path, place: int) -> Solution:
        """A period's first date has no step of g, and so no density of its own."""
        agents, value = self.agents(path, place), self.value(path, place)
        if not self.has_start or place in self.calendar.firsts:
            return Solution(agents, value, self.missing or "")
        return Solution(agents, value, path.densities[place], self.step(path, place).population())

    def value_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[Value, float]:
        agents, start = self.dated(path, place), path.values[-1]
        if start.is_chosen and place % MERGE_EVERY == 0:
            start = stepping.with_fewer_splits(agents, start, plan, place // MERGE_EVERY)
        return stepping.value_at(agents, start, plan, rng)

    def density_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[Density, float]:
        step, plan = self.step(path, place), plan._replace(goal=plan.goal * LOOSER_FOR_G)
        start = stepping.with_fewer_edges(step.agents, path.densities[-1].networks, plan, place)
        return step.density(start, plan, rng)

    def gaps_after_steps(
        self, at: Prices, paces: np.ndarray, plan: Plan, rng: np.random.Generator
    ) -> np.ndarray:
        steady, plan = self.after or self.before, plan._replace(goal=GOAL_FOR_SLOPES)
        assert steady
        own, start = steady.solution, _at_its_mass(steady)
        problem = own.problem.at(at)
        agents, found = Agents(problem, own.agents), np.zeros((paces.size, paces.size, len(at)))
        for k, backward in enumerate(paces):
            dated = Dated(problem, own.agents, backward, [Later(backward, own.agents, own.value)])
            value, _ = stepping.value_at(dated, own.value, plan, rng)
            for j, forward in enumerate(paces):
                step = Step(agents, value, forward, [Earlier(forward, start)])
                density, _ = step.density(start.networks, plan, rng)
                found[j, k] = self.gaps(Solution(agents, value, density, step.population()))
        return found - prices.gaps(own.problem.at(self.usual), steady.scalars)
