"""How a policy moves the mass between the nodes, and takes it away."""

from typing import Any, NamedTuple

import numpy as np

from ...models import Diffusion
from ...models.declared import results
from ...models.declared.functions import Points
from ...models.declared.hamiltonian import Hamiltonian
from ...models.exits import exit_thresholds
from ..core.density import pasted
from ..core.generator import Generator
from .policy import Policy, unstuck
from .scheme import Nodes, Scheme, edge


class Boundary(NamedTuple):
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
    boundary: Boundary
    exits: np.ndarray
    thresholds: list[float]
    diffuses: list[bool]
    """Along each continuous state, whether the scheme is of second order."""

    def totals(
        self, model: Diffusion, nodes: Nodes, masses: np.ndarray | None, fields: Points
    ) -> dict[str, float]:
        """`fields` are v and the controls."""
        found = {}
        if masses is not None:
            found = results.totals(model, nodes.beside, masses, fields)
            found |= {name: float(masses[x].sum()) for name, x in self.held.items()}
        return found | results.entrant_value(self.entrants, fields["v"])


def _held(model: Diffusion, generator: Generator) -> dict[str, np.ndarray]:
    found = {}
    for name, (state, side) in model.atoms.items():
        on_end = edge(axis := model.dimensions.index(state), side)
        found[name] = np.zeros(generator.grid.shape, bool)
        found[name][on_end] = (generator.up, generator.down)[side][axis][on_end] == 0
    return found


def _diffuses(scheme: Scheme, chosen: dict[str, np.ndarray]) -> list[bool]:
    return [
        bool(np.mean(chosen[role] != 0) > 0.9) if role in chosen else marks.diffuses
        for marks, (_, role) in zip(scheme.marks, scheme.motion, strict=True)
    ]


def entrants_on(model: Diffusion, nodes: Nodes) -> np.ndarray | None:
    return results.entrants(model, nodes.grid.axes, nodes.projections if model.entry else None)


def flow_of(
    scheme: Scheme,
    hamiltonian: Hamiltonian | None,
    policy: Policy,
    boundary: Boundary | None = None,
) -> Flow:
    """Mass leaves where the policy stops, unless another `boundary` is given."""
    model, v, forced = scheme.model, policy.v, scheme.forced
    generator = (hamiltonian and unstuck(scheme, hamiltonian, policy)) or policy.problem.generator
    exits, thresholds = policy.stops & (~forced | (v == scheme.exit_value)), []
    diffuses = _diffuses(scheme, policy.chosen)
    surplus = None if model.exit_value is None else v - scheme.exit_value
    if surplus is not None and len(diffuses) == 1:
        thresholds = exit_thresholds(scheme.grid.axes[0], surplus, exits)
    boundary = boundary or Boundary(policy.stops, surplus)
    if boundary.surplus is not None:
        axes = np.flatnonzero(diffuses).tolist()
        generator = pasted(generator, boundary.surplus, boundary.stops & ~forced, axes)
    generator, stops = scheme.for_density(generator, boundary.stops)
    death = {**scheme.fixed, **policy.chosen}.get("death", 0.0)
    entrants, held = entrants_on(model, scheme.nodes), _held(model, generator)
    return Flow(generator, stops, death, entrants, held, boundary, exits, thresholds, diffuses)
