"""How a policy moves the mass between the nodes, and takes it away."""

from typing import Any, NamedTuple

import numpy as np

from ...data.answers import agents
from ...models.declared.functions import Points
from ...models.exits import exit_thresholds, named_thresholds
from ...problem import Problem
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
