"""The residual of the master equation, at distributions and points that training never saw."""

import numpy as np

from ....numerics.aggregate.projection import Projection
from ..sample import Sample
from .economy import NetworkPolicy
from .nodes import Reader, best_controls
from .schedule import Layers, Master

POINTS = 8
"""On each piece."""
UNMOVED = 1e-6
"""v is taken to change by at least this share of itself."""


def residual(master: Master, layers: Layers, rng: np.random.Generator) -> float:
    """Its mean size under the distribution, over that of the change of v times the discount.

    It is the plain equation, and not its weak form. The steady state's own residual is left out.
    """
    economy, rule = master.economy, master.rule(layers)
    sample = master.drawn_sample(int(rng.integers(2, 2**31)))
    states = sample.states(economy, rule)
    rates = Projection(economy, rule.basis, sample.shocked, states).changes @ rule.coefficients
    pieces, networks = economy.axis.pieces, economy.solution.value.networks
    x = Sample(networks.on(pieces), (), POINTS, rng).x[:, 1:-1].ravel()
    reader, shape = Reader(economy.solution, economy.axis, x), economy.steady.masses.shape

    def gain(policy: NetworkPolicy) -> tuple[np.ndarray, np.ndarray]:
        controls = best_controls(policy.agents, x, jet := reader.jet(policy.change), reader.near)
        motion = policy.agents.motion(x, controls)
        return motion.gain(jet), motion.rate * (
            np.abs(jet[0] - reader.usual[0]) + UNMOVED * np.abs(jet[0])
        )

    usual, totals = gain(economy.steady.policy)[0], np.zeros(2)
    for state, rate in zip(states, rates, strict=True):
        masses = np.abs(state.masses.reshape(pieces.size, -1, shape[1]).sum(axis=1)).repeat(
            POINTS, 0
        )
        own, sizes = gain(state.policy)
        gaps = own - usual + reader.matrices[0] @ rate.reshape(shape)
        totals += np.vdot(masses, np.abs(gaps)), np.vdot(masses, sizes)
    return float(totals[0] / (totals[1] or 1.0))
