"""The expected paths of the shocks, after each of them has risen a little."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from ....numerics.aggregate.dates import lags_of
from ....numerics.aggregate.shocks import Shocked, shocked
from ....problem import Problem

STEPS = 300
"""They are even in the square root of the lag, since a response starts steeply."""
LEAST_RISE = 1e-5
"""That of a shock with no volatility, over its size at rest or over one."""


class Impulses:
    """To first order, the economy's expected path is its path under the shocks' expected one."""

    def __init__(self, problem: Problem, parts: int) -> None:
        """Each of the steps is taken in so many `parts`."""
        assert problem.risk
        self.problem, self.shocks, self.lags = problem, problem.risk.shocks, lags_of(problem)
        self.dates = self.lags[-1] * np.linspace(0, 1, STEPS * parts + 1) ** 2
        motion, _, _ = linear = self.shocks.linear
        least = LEAST_RISE * (np.abs([*self.shocks.at_rest.values()]) + 1)
        self.rises = np.where(linear.variances > 0, np.sqrt(linear.variances), least)
        states = expm(self.dates[:, None, None] * motion) @ (self.shocks.impulses() * self.rises)
        self.paths = [self._shocked(states[..., k]) for k in range(self.rises.size)]

    def _shocked(self, states: np.ndarray) -> Shocked:
        """From the shocks' linear state at each date."""
        shocks, chances = self.shocks, {}
        gaps, first = shocks.linear.loadings @ states.T, len(shocks.ranges)
        values = {
            name: shocks.at_rest[name] + x for name, x in zip(shocks.names, gaps, strict=True)
        }
        for name, (own, _) in shocks.regimes.items():
            others = states[:, first : (first := first + own.size - 1)]
            chances[name] = shocks.chances(name) + np.column_stack([-others.sum(axis=1), others])
        return shocked(self.problem, self.dates, values, chances)

    def at_the_lags(self, gaps: np.ndarray) -> np.ndarray:
        """The response to a rise of one, from a series' gaps from rest: (dates, shocks)."""
        return CubicSpline(np.sqrt(self.dates), np.nan_to_num(gaps) / self.rises)(
            np.sqrt(self.lags)
        )
