"""A plain policy to start from, where the myopic one would eat everything at once.

Each control is a constant, or a constant times one state. Simulation ranks a few such policies.
"""

from contextlib import suppress
from itertools import product

import numpy as np

from ....models import InputError
from ..scattered.equations import Equations
from ..scattered.walk import Walk

SIZES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.0, -0.1, -1.0)
RUINED = 1e-4
"""A state that may not reach zero has done so, when it is under this share of its focus."""


def _explodes(walk: Walk, scarce: list[int], rng: np.random.Generator) -> bool:
    """Whether the motion outgrows the states."""
    x, regime = walk.starts(20, rng)
    paces = []
    for factor in (1, 1e3):
        x[:, scarce] *= factor
        motion = walk.motion(x, regime)
        paces.append(((np.abs(motion.drift) + motion.volatility**2 / x) / x)[:, scarce].sum())
    return bool(paces[1] > 30 * (paces[0] + walk.rate))


def _worth(equations: Equations, policy: np.ndarray, scarce: list[int]) -> float:
    equations, rng = equations.around(policy), np.random.default_rng(0)
    with suppress(InputError):
        walk = Walk(equations, None, None, 40, rng)
        if _explodes(walk, scarce, rng):
            return -np.inf
        path, x, regime, weight, _ = walk.run(*walk.starts(60, rng), walk.step, rng, 2).inside
        is_ruined = (x[:, scarce] < RUINED * equations.focus[0][scarce]).any(axis=1)
        if len(path) and is_ruined.mean() < 0.01:
            return float(weight @ walk.motion(x, regime).payoff)
    return -np.inf


def plain_policy(equations: Equations, myopic: Walk) -> np.ndarray:
    """A row for each control, as `Equations.around` takes them; none if the myopic ones will do."""
    model, hamiltonian, first = equations.model, equations.hamiltonian, myopic.first
    if not hamiltonian:
        return np.zeros((0, 2))
    x, regime = myopic.starts(1, np.random.default_rng(0))
    low, high = (
        y[:, 0] for y in hamiltonian.bounds(hamiltonian.bounded(equations.named(x, regime)))
    )
    chosen = np.array(list(first.controls.values()))
    if not first.runaway.any() and not np.isclose(chosen.T, high, 1e-3).any():
        return np.zeros((0, 2))
    steered = [k for k, role in enumerate(equations.roles[0]) if model.is_steered(role)]
    scarce = [k for k in steered if equations.is_geometric[k]]
    best, worth = np.transpose([np.clip(0.1, low, high), -np.ones(low.size)]), -np.inf
    for _, k in product(range(2), range(low.size)):
        for size, state in product(SIZES, [-1, *scarce[:2]]):
            (trial := best.copy())[k] = size, state
            is_allowed = low[k] <= size <= high[k] and (size or state < 0)
            if is_allowed and (found := _worth(equations, trial, scarce)) > worth:
                best, worth = trial, found
    return best if worth > -np.inf else np.zeros((0, 2))
