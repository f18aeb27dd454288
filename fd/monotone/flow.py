"""How a policy moves the mass between the nodes, and takes it away."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...data.answers import agents, statistics
from ...models.declared.functions import Points
from ...models.exits import exit_thresholds, named_thresholds
from ...problem import Problem
from ..core.backward import Dated, Motion, between, propensities
from ..core.density import pasted
from ..core.generator import Generator
from .jump_flows import JumpFlows, with_actions
from .policy import Policy, unstuck
from .scheme import Nodes, Scheme, edge

MOSTLY = 0.9
"""A volatility that a control sets is of second order if it is not zero at this share of nodes."""


class ExitSet(NamedTuple):
    """What decides where mass leaves."""

    stops: np.ndarray
    surplus: np.ndarray | None
    """Over the exit value, if there is one."""


class Flow(NamedTuple):
    generator: Generator
    stops: np.ndarray
    death: Any
    entrants: np.ndarray | None
    held: dict[str, np.ndarray]
    """For each end that may have an atom, the nodes on it from which the state does not leave."""
    boundary: ExitSet
    exits: np.ndarray
    thresholds: list[float]
    diffuses: list[bool]
    """Along each continuous state, whether the scheme is of second order."""
    jumps: JumpFlows

    def named_thresholds(self) -> dict[str, float]:
        """Of exit, impulses and pushes."""
        return named_thresholds(self.thresholds) | self.jumps.named_thresholds()

    def totals(
        self,
        problem: Problem,
        nodes: Nodes,
        masses: np.ndarray | None,
        fields: Points,
        means: dict[str, float] | None = None,
    ) -> dict[str, float]:
        """`fields` are v and the controls. The `means` are plain sums, unless they are given."""
        totals = self.jumps.scalars(masses)
        if masses is not None:
            if means:
                totals |= {"mass": masses.sum(), **means}
            else:
                totals |= agents.totals(problem, nodes.beside, masses, fields)
            totals |= {name: float(masses[x].sum()) for name, x in self.held.items()}
        return totals | agents.entrant_value(self.entrants, fields["v"])

    @property
    def motion(self) -> Motion:
        return Motion(self.generator, self.death, self.stops)

    def statistics(
        self,
        problem: Problem,
        nodes: Nodes,
        masses: np.ndarray | None,
        fields: Points,
        names: Collection[str] | None = None,
        means: Mapping[str, float] = {},
    ) -> dict[str, float]:
        """By default all. An MPC is that of a steady state. `means` is as for `agents.laws`."""
        if masses is None or not (problem.outputs.statistics if names is None else names):
            return {}
        laws = agents.laws(problem, nodes.beside, masses, fields, names, means)
        found = statistics.of_laws(problem, laws)
        for name in (x for x in problem.outputs.mpcs if names is None or x in names):
            steady = between([0.0], [(self.motion, flow_behind(problem, name, nodes, fields))])
            found[name] = mpc_of(problem, name, steady, masses)
        return found


def flow_behind(problem: Problem, name: str, nodes: Nodes, fields: Points) -> np.ndarray:
    """What an MPC adds up, at the nodes. It is zero where that has no finite value."""
    given = agents.given_fields(problem, nodes.grid.axes, fields)
    values = problem.evaluate(problem.outputs.mpcs[name][1], {**nodes.points, **given})
    return np.where(np.isfinite(values), values, 0.0)


def propensities_of(problem: Problem, name: str, at: Dated, t: float = 0.0) -> np.ndarray:
    """An MPC at each node. Nothing is added after a last date."""
    mpc, has_end = problem.outputs.mpcs[name][0], problem.objective and problem.objective.terminal
    end = min(t + mpc.over, problem.time.horizon if problem.time and has_end else np.inf)
    return propensities(at, t, end, problem.states.index(mpc.wealth))


def mpc_of(problem: Problem, name: str, at: Dated, masses: np.ndarray, t: float = 0.0) -> float:
    return float((masses * propensities_of(problem, name, at, t)).sum() / masses.sum())


def _held(problem: Problem, generator: Generator) -> dict[str, np.ndarray]:
    held = {}
    for name, (state, side) in problem.outputs.atoms.items():
        on_end = edge(axis := problem.states.index(state), side)
        held[name] = np.zeros(generator.grid.shape, bool)
        held[name][on_end] = (generator.up, generator.down)[side][axis][on_end] == 0
    return held


def _diffuses(scheme: Scheme, chosen: dict[str, np.ndarray]) -> list[bool]:
    return [
        bool(np.mean(chosen[x.label] != 0) > MOSTLY) if x.label in chosen else marks.diffuses
        for marks, x in zip(scheme.marks, scheme.process.volatility, strict=True)
    ]


def entrants_on(problem: Problem, nodes: Nodes) -> np.ndarray | None:
    projections = nodes.projections if problem.entry_density else None
    return agents.entrants(problem, nodes.grid.axes, projections)


def flow_of(scheme: Scheme, policy: Policy, boundary: ExitSet | None = None) -> Flow:
    """Mass leaves where the policy stops, unless another `boundary` is given."""
    problem, v, forced = scheme.problem, policy.v, scheme.forced
    generator = unstuck(scheme, policy) or scheme.for_mass(policy.waiting.generator)
    exits, thresholds = policy.stops & (~forced | (v == scheme.exit_value)), []
    diffuses = _diffuses(scheme, policy.chosen)
    surplus = v - scheme.exit_value if scheme.objective.exit_value else None
    if surplus is not None and len(diffuses) == 1:
        thresholds = exit_thresholds(scheme.grid.axes[0], surplus, exits)
    boundary = boundary or ExitSet(policy.stops, surplus)
    if boundary.surplus is not None:
        axes = np.flatnonzero(diffuses).tolist()
        generator = pasted(generator, boundary.surplus, boundary.stops & ~forced, axes)
    generator, stops = scheme.for_density(generator, boundary.stops)
    death, entrants = scheme.death(policy.chosen), entrants_on(problem, scheme.nodes)
    held = _held(problem, generator)
    generator, jumps = with_actions(scheme, policy, generator, stops, diffuses)
    if len(diffuses) > 1:
        # A push moves along each state in turn, which is of first order.
        pushed = {state for x in problem.process.pushes for state in x.direction}
        diffuses = [
            x and state not in pushed for state, x in zip(problem.states, diffuses, strict=True)
        ]
    return Flow(
        generator, stops, death, entrants, held, boundary, exits, thresholds, diffuses, jumps
    )
