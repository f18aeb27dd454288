"""One date's networks, from those of the dates that are already solved.

An implicit step is a stationary problem. For v, the pace is added to the discount, and the later
values to the payoff. For g, it is added to the rate of death, and the earlier densities enter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....problem import Problem
from .. import density
from ..agents import population, value
from ..agents.choices import Agents
from ..agents.value import Value
from ..density import Density, Population
from ..forward import Flow, Outputs
from ..motion import Motion
from ..networks import Networks
from ..plan import Plan, Progress
from ..sample import Sample

SPARE = 0.1
"""Two pieces are merged if one network then fits the function to this share of the goal."""


class Later(NamedTuple):
    """v at a later date, and its weight in the backward difference."""

    weight: float
    agents: Agents
    value: Value | None
    """None for the terminal value."""

    def with_floor(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v, and the exit value or zero."""
        agents, objective = self.agents, self.agents.objective
        floor = agents.values(objective.exit_value, x)
        if not self.value:
            v = agents.values(objective.terminal, x)
            return np.fmax(v, floor) if objective.exit_value else v, floor
        v = self.value.networks.at(x.ravel())[0].reshape(floor.shape)
        if agents.problem.process.impulses:
            # Some of those who stop do not exit.
            return np.fmax(v, floor) if objective.exit_value else v, floor
        return np.where(self.value.exits.holds(x, agents.count), floor, v), floor


class Earlier(NamedTuple):
    """g at an earlier date, and its weight in the backward difference."""

    weight: float
    density: Density

    def at(self, x: np.ndarray, count: int) -> np.ndarray:
        networks = self.density.networks
        low, high = networks.pieces.edges[[0, -1]]
        g = networks.at(x.clip(low, high).ravel())[0, :, :count].reshape(*x.shape, count)
        return self.weight * g * ((x >= low) & (x <= high))[..., None]


class Dated(Agents):
    """The agents of one date, who look forward to some later values."""

    def __init__(self, problem: Problem, like: Agents, pace: float, later: Sequence[Later]) -> None:
        super().__init__(problem, like)
        self.pace, self.later = pace, later
        self._source: tuple[np.ndarray, np.ndarray] | None = None

    def source(self, x: np.ndarray) -> np.ndarray:
        if not (self._source and np.array_equal(self._source[0], x)):
            total, floor = np.sum([k.weight * np.array(k.with_floor(x)) for k in self.later], 0)
            # A polynomial through positive surpluses may be negative, which would call for exit.
            self._source = x, np.fmax(total, floor) if self.objective.exit_value else total
        return self._source[1]

    def motion(self, x: np.ndarray, controls: np.ndarray) -> Motion:
        own = super().motion(x, controls)
        return own._replace(payoff=own.payoff + self.source(x), rate=own.rate + self.pace)


def with_fewer_splits(agents: Agents, start: Value, plan: Plan, turn: int) -> Value:
    """Without those that v has ceased to need. Each `turn` looks at every other one."""
    networks, edges = start.networks, start.networks.pieces.edges
    sizes = np.abs(networks.at(np.linspace(*agents.interval.focus, 9))[0])
    # Controls need v to be right where it is small too.
    usual = sizes.min() if agents.problem.controls else sizes.mean()
    borders = np.concatenate([x.borders for x in (start.exits, *start.pushes)])
    may_go = np.isin(edges, start.splits) & ~np.isin(edges, borders)
    needless = networks.needless(may_go, turn, lambda _, v: SPARE * plan.goal * (np.abs(v) + usual))
    return value.laid_out(agents, start, np.setdiff1d(start.splits, needless), start.exits)


def value_at(
    agents: Dated, start: Value, plan: Plan, rng: np.random.Generator
) -> tuple[Value, float]:
    """With its last loss."""
    found = start._replace(moves=0, progress=Progress())
    found, loss = value.step(agents, found, plan, rng, is_near=True)
    while not found.progress.is_done:
        found, loss = value.step(agents, found, plan, rng)
    return found, loss


class Step(NamedTuple):
    """Of g to some date, under that date's policy."""

    agents: Agents
    value: Value
    pace: float
    earlier: Sequence[Earlier]

    def population(self) -> Population:
        plain, count = population.population_of(self.agents, self.value), self.agents.count

        def flow_at(sample: Sample) -> Flow:
            flow = plain.flow_at(sample)
            staying = sum(x.at(sample.x, count) for x in self.earlier)
            return flow._replace(death=flow.death + self.pace, entry=flow.entry + staying)

        outputs = Outputs.of(count, bool(plain.outputs.u.any()), has_entry=True)
        return plain._replace(flow_at=flow_at, outputs=outputs, sinks=(), focus=None)

    def density(
        self, start: Networks, plan: Plan, rng: np.random.Generator
    ) -> tuple[Density, float]:
        """With its last loss. It begins on v's pieces, and on those of `start`."""
        agents, own, people = self.agents, self.value, self.population()
        hjb = value.equation(agents, own, Sample(own.networks, agents.breaks, plan.points))
        cells = population.cells_of(hjb, own, np.ones(hjb.gain.shape, bool), self.pace)
        edges, (low, high) = start.pieces.edges, agents.interval.box
        pieces = people.pieces.with_edges(edges[(edges > low) & (edges < high)])
        supported = np.ones((people.pieces.size, agents.count), bool)
        found = Density(start.on(density.with_whole_cells(pieces, cells)), cells, supported)
        while True:
            trained, loss = density.step(people, found, plan, rng)
            assert isinstance(trained, Density), "With no sinks, there is always a density."
            if (found := trained).progress.is_done:
                return found, loss


def with_fewer_edges(agents: Agents, networks: Networks, plan: Plan, turn: int) -> Networks:
    """The same for the networks of g."""
    sample, edges = Sample(networks, (), 8), networks.pieces.edges
    is_g = np.arange(networks.output.shape[1]) < agents.count
    mass = np.abs(sample.weights[..., None] * sample.values(networks)[0] * is_g).sum()

    def allowed(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.where(is_g, SPARE * plan.goal * mass / agents.span(x)[..., None], np.inf)

    needless = networks.needless(np.ones(edges.size, bool), turn, allowed)
    return networks.on(networks.pieces.without(np.flatnonzero(np.isin(edges, needless))))
