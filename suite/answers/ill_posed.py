"""Declarations with no solution. A method is right to refuse them, and wrong to answer."""

import numpy as np

from ...models import Equilibrium, Regimes
from ..known import NO_SOLUTION, Known, Rng, alike, between
from .controls import reverting


def condition_jumps_over_zero(rng: Rng) -> Known:
    """The excess rises with the price, and changes its sign only by a jump."""
    at, jump = rng.uniform(0.35, 0.65), between(rng, 0.003, 0.03)
    agents = reverting(rng, parameters={"p": 0.5}, drift={"x": lambda x, p: p - x}).model
    excess = {"market": lambda mean_x: mean_x - at + np.where(mean_x > at, jump, -jump)}
    return Known(Equilibrium(agents, {"p": (0.0, 1.0)}, excess))


def probabilities_as_rates(rng: Rng) -> Known:
    """The transition matrix of a chain in discrete time, given where rates belong."""
    up, down = rng.uniform(0.05, 0.4, 2)
    regimes = Regimes([1, 2], rates=[[1 - up, up], [down, 1 - down]])
    return Known(reverting(rng, states={"x": (0, 1), "z": regimes}).model)


def complex_payoff(rng: Rng) -> Known:
    lowest = rng.uniform(0.1, 0.6)
    return Known(reverting(rng, payoff=lambda x: np.emath.sqrt(x - lowest)).model)


FAMILIES = [
    *alike(NO_SOLUTION, [condition_jumps_over_zero], kind="equilibrium"),
    *alike(NO_SOLUTION, [probabilities_as_rates, complex_payoff]),
]
