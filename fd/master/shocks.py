"""The aggregate shocks along some dates, and the long draw at which the equation is imposed."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...models import InputError
from ...models.declared.fluctuations.shocks import Shocks
from ...problem import Problem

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
    """The place of the joint regime of the others."""
    parameters: dict[str, np.ndarray]

    def parameters_at(self, k: int) -> dict[str, float]:
        return {name: x[k] for name, x in self.parameters.items()}

    def part(self, places: np.ndarray) -> "Shocked":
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


def shocked(problem: Problem, dates: np.ndarray, values: dict[str, np.ndarray]) -> Shocked:
    assert problem.risk and problem.time
    shocks, regimes = problem.risk.shocks, np.zeros(dates.size, int)
    for name, (own, _) in shocks.regimes.items():
        regimes = regimes * own.size + np.abs(values[name] - own[:, None]).argmin(axis=0)
    continuous = np.reshape([values[name] for name in shocks.ranges], (-1, dates.size)).T
    parameters = {
        name: problem.risk.parameter_at(name, values) + 0 * dates for name in problem.time.paths
    }
    return Shocked(dates, continuous, regimes, parameters)


def _spells(
    generator: np.ndarray, horizon: float, rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """The date at which each starts, and its regime."""
    dates, places = [0.0], [0]
    while dates[-1] < horizon and (rate := -generator[places[-1], places[-1]]) > 0:
        dates.append(dates[-1] + rng.exponential(1 / max(rate, LEAST_VISITS / horizon)))
        chances = np.sqrt(generator[places[-1]].clip(0))
        places.append(rng.choice(len(generator), p=chances / chances.sum()))
    return np.array(dates), np.array(places)


def _diffused(shocks: Shocks, dates: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """By Euler's method, in steps that are short beside the fastest reversion."""
    trail, (low, high) = [shocks.still], np.transpose(list(shocks.ranges.values()))
    sizes, directions = np.linalg.eigh(shocks.correlations)
    for length in np.diff(dates):
        x, count = trail[-1], int(np.ceil(SUBSTEPS * length * shocks.linear.reversions.max()))
        for draws in rng.standard_normal((count, x.size)):
            noise = directions @ (np.sqrt(sizes.clip(0) * length / count) * draws)
            x = x + shocks.of("drift", x) * length / count + shocks.of("volatility", x) * noise
            if ((x <= low) | (x >= high)).any():
                raise InputError(
                    "A shock reaches an end of its range, and the global solver has no condition "
                    "there. Widen the range, write the shock in logs, or give it regimes."
                )
        trail.append(x)
    return np.transpose(trail)


def drawn(problem: Problem, discount: float) -> Shocked:
    """On even dates, and on those at which a regime starts."""
    assert problem.risk
    shocks, rng = problem.risk.shocks, np.random.RandomState(SEED)
    horizon = max(REVERSIONS / shocks.linear.reversions.min(), DISCOUNTS / discount)
    spells = {name: _spells(x, horizon, rng) for name, (_, x) in shocks.regimes.items()}
    dates = np.concatenate([np.linspace(0, horizon, STEPS + 1), *(x for x, _ in spells.values())])
    dates = np.unique(dates[dates <= horizon])
    values = {
        name: shocks.regimes[name][0][places[np.searchsorted(starts, dates, "right") - 1]]
        for name, (starts, places) in spells.items()
    }
    if shocks.ranges:
        values |= zip(shocks.ranges, _diffused(shocks, dates, rng), strict=True)
    return shocked(problem, dates, values)
