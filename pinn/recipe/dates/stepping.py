"""One date's networks, from those of the dates that are already solved.

An implicit step is a stationary problem. For v, the pace is added to the discount, and the later
values to the payoff. For g, it is added to the rate of death, and the earlier densities enter.
"""

from collections.abc import Callable, Sequence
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
            parts = np.array([x_.weight * np.array(x_.with_floor(x)) for x_ in self.later])
            total, floor = parts.sum(axis=0)
            # A polynomial through surpluses that are positive may not be, which would call for exit.
            self._source = x, np.fmax(total, floor) if self.objective.exit_value else total
        return self._source[1]

    def motion(self, x: np.ndarray, controls: np.ndarray) -> Motion:
        own = super().motion(x, controls)
        return own._replace(payoff=own.payoff + self.source(x), rate=own.rate + self.pace)

    def slope_on_a_cut(self, side: int) -> np.ndarray | None:
        """That of the next date, since the cut is too far out for paths to get there in time."""
        at, inner = self.interval.box[side], self.interval.focus[side]
        x = at + np.array([0, 1e-4]) * (inner - at if self.interval.ends[side].is_infinite else at)
        return np.diff(self.later[0].with_floor(x)[0], axis=0)[0] / np.diff(x)


def with_fewer_splits(agents: Agents, start: Value, plan: Plan, turn: int) -> Value:
    """Without those that v has ceased to need. Each `turn` looks at every other one."""
    networks, (low, high) = start.networks, agents.interval.focus
    usual = np.abs(networks.at(np.linspace(low, high, 9))[0]).min() if agents.problem.controls else np.abs(networks.at(np.linspace(low, high, 9))[0]).mean()
    edges = networks.pieces.edges
    may_go = np.isin(edges, start.splits) & ~np.isin(edges, start.exits.borders)
    needless = networks.needless(may_go, turn, lambda x, v: SPARE * plan.goal * (np.abs(v) + usual))
    return value.laid_out(agents, start, np.setdiff1d(start.splits, needless), start.exits)


def value_at(
    agents: Dated, start: Value, plan: Plan, random: Callable[[], np.random.Generator]
) -> tuple[Value, float]:
    """With its last loss."""
    found, loss, rng = start._replace(moves=0, progress=Progress()), np.nan, random()
    while not found.progress.is_done:
        found, loss = value.step(agents, found, plan, rng)
    return found, loss


def population_at(agents: Agents, own: Value, pace: float, earlier: Sequence[Earlier]) -> Population:
    plain = population.population_of(agents, own)

    def flow_at(sample: Sample) -> Flow:
        flow = plain.flow_at(sample)
        staying = sum(x.at(sample.x, agents.count) for x in earlier)
        return flow._replace(death=flow.death + pace, entry=flow.entry + staying)

    outputs = Outputs.of(agents.count, bool(plain.outputs.u.any()), has_entry=True)
    return plain._replace(flow_at=flow_at, outputs=outputs, sinks=())


def density_at(
    agents: Agents,
    own: Value,
    people: Population,
    start: Density,
    plan: Plan,
    rng: np.random.Generator,
    turn: int | None,
) -> tuple[Density, float]:
    """It begins on v's pieces, and on the edges of `start` that are not needless in this `turn`."""
    networks = start.networks
    edges, hjb = networks.pieces.edges, value.equation(agents, own, Sample(own.networks, agents.breaks, plan.points))
    if turn is not None:
        widths, mass = networks.pieces, np.abs(networks.output[:, : agents.count, 0]).sum(1)
        size = _mass(networks, agents)
        edges = np.setdiff1d(edges, networks.needless(edges == edges, turn, lambda x, g: SPARE * plan.goal * size / agents.span(x)[..., None] * np.where(np.arange(g.shape[-1]) < agents.count, 1, np.inf)))
    cells = population.cells_of(hjb, own, np.ones(hjb.gain.shape, bool))
    low, high = agents.interval.box
    pieces = own.networks.pieces.with_edges(edges[(edges > low) & (edges < high)])
    supported = np.ones((people.pieces.size, agents.count), bool)
    found: Density | str = Density(networks.on(density.with_whole_cells(pieces, cells)), cells, supported)
    loss = np.nan
    while isinstance(found, Density) and not found.progress.is_done:
        found, loss = density.step(people, found, plan, rng)
    assert isinstance(found, Density)
    return found, loss


def _mass(networks: Networks, agents: Agents) -> float:
    sample = Sample(networks, (), 8)
    return float(np.abs(sample.weights[..., None] * sample.values(networks)[0, ..., : agents.count]).sum())
