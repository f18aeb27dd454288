"""The aggregate shocks along some dates, and the long draw at which the equation is imposed."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError
from ...problem.form import Problem, Shocks

SEED, STEPS, SUBSTEPS = 1, 1000, 4
REVERSIONS, DISCOUNTS = 100.0, 20.0
"""The draw lasts at least so many of the slowest shock's mean times, and of the agents' own."""
LEAST_VISITS = 20
"""The draw leaves each regime at least often enough for so many visits, so that it sees rare ones.
That is no bias: it only says where the equation is imposed, and the equation has the true rates."""


class Shocked(NamedTuple):
    """Each array has the dates along its first axis."""

    dates: np.ndarray
    continuous: np.ndarray
    """(dates, the shocks that have a range)."""
    regimes: np.ndarray
    """(dates, the joint regimes of the others). Along a history, one has the chance one."""
    parameters: dict[str, np.ndarray]

    def parameters_at(self, k: int) -> dict[str, float]:
        return {name: x[k] for name, x in self.parameters.items()}

    def part(self, places: Any) -> "Shocked":
        parameters = {name: x[places] for name, x in self.parameters.items()}
        return Shocked(
            self.dates[places], self.continuous[places], self.regimes[places], parameters
        )

    def joined(self, other: "Shocked") -> "Shocked":
        parameters = {k: np.append(x, other.parameters[k]) for k, x in self.parameters.items()}
        dates, continuous, regimes = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return Shocked(dates, continuous, regimes, parameters)


def joint_generator(shocks: Shocks) -> np.ndarray:
    """Of all the shocks that have regimes, which are independent."""
    return reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b),
        (generator for _, generator in shocks.regimes.values()),
        np.zeros((1, 1)),
    )


def shocked(
    problem: Problem,
    dates: np.ndarray,
    values: Mapping[str, np.ndarray],
    chances: Mapping[str, np.ndarray] = {},
) -> Shocked:
    """A shock is in the regime that has its value, unless it has `chances` at each date."""
    assert problem.risk and problem.time
    shocks, regimes = problem.risk.shocks, np.ones((dates.size, 1))
    for name, (own, _) in shocks.regimes.items():
        nearest = np.eye(own.size)[np.abs(values[name] - own[:, None]).argmin(axis=0)]
        regimes = (regimes[..., None] * chances.get(name, nearest)[:, None]).reshape(dates.size, -1)
    continuous = np.reshape([values[name] for name in shocks.ranges], (-1, dates.size)).T
    parameters = {
        name: problem.risk.parameter_at(name, values) + 0 * dates for name in problem.time.paths
    }
    return Shocked(dates, continuous, regimes, parameters)


def history_at(problem: Problem, dates: np.ndarray) -> Shocked:
    assert problem.risk
    return shocked(problem, dates, problem.risk.history_at(dates))


def _with_rare_ones_seen(generator: np.ndarray, horizon: float) -> np.ndarray:
    rates, chances = -generator.diagonal(), np.sqrt(generator.clip(0))
    rates = np.where(rates > 0, np.maximum(rates, LEAST_VISITS / horizon), 0)
    chances /= chances.sum(axis=1, keepdims=True).clip(1e-300)
    return rates[:, None] * chances - np.diag(rates)


def _diffused(shocks: Shocks, dates: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """By Euler's method, in steps that are short beside the fastest reversion."""
    trail, (low, high) = [shocks.still], np.transpose(list(shocks.ranges.values()))
    for length in np.diff(dates):
        x, count = trail[-1], int(np.ceil(SUBSTEPS * length * shocks.linear.reversions.max()))
        for draws in rng.standard_normal((count, x.size)):
            x = shocks.stepped(x, length / count, draws)
            if ((x <= low) | (x >= high)).any():
                raise InputError(
                    "A shock reaches an end of its range, and the global solver has no condition "
                    "there. Widen the range, write the shock in logs, or give it regimes."
                )
        trail.append(x)
    return np.transpose(trail)


def drawn(problem: Problem, discount: float, seed: int = SEED) -> Shocked:
    """On even dates, and on those at which a regime starts."""
    assert problem.risk
    shocks, rng = problem.risk.shocks, np.random.RandomState(seed)
    horizon = max(REVERSIONS / shocks.linear.reversions.min(), DISCOUNTS / discount)
    spells = {
        name: shocks.spells(_with_rare_ones_seen(x, horizon), 0, horizon, rng)
        for name, (_, x) in shocks.regimes.items()
    }
    dates = np.concatenate([np.linspace(0, horizon, STEPS + 1), *(x for x, _ in spells.values())])
    dates = np.unique(dates[dates <= horizon])
    values = {
        name: shocks.regimes[name][0][places[np.searchsorted(starts, dates, "right") - 1]]
        for name, (starts, places) in spells.items()
    }
    if shocks.ranges:
        values |= zip(shocks.ranges, _diffused(shocks, dates, rng), strict=True)
    return shocked(problem, dates, values)
