"""A history of shocks, and its part in the linear solution."""

from typing import NamedTuple

import numpy as np

from ...numerics.aggregate.dates import dates_of, is_step
from ...numerics.clock import in_parts
from ...numerics.laguerre import Laguerre
from ...problem import Problem

PARTS = 4
"""The history is read at so many parts of each step that is reported."""
DIFFERENCE = 1e-4
"""For the slopes of a parameter in the shocks, over their deviations."""


class History(NamedTuple):
    dates: np.ndarray
    weights: np.ndarray
    """(dates, terms, aggregate states): a series' gap from rest is their sum with its response."""
    between: np.ndarray
    """The same for what a straight line between two dates misses in their middle."""


def history_of(problem: Problem, basis: Laguerre, parts: int = PARTS) -> History:
    assert problem.risk
    risk, dates = problem.risk, dates_of(problem)
    read = in_parts(dates, parts)
    states = risk.shocks.linear_state(risk.history_at(read)).T
    weights = basis.filtered(read, states, states @ risk.shocks.linear.motion.T)
    own = weights[::parts]
    between = weights[parts // 2 :: parts] - (own[1:] + own[:-1]) / 2
    return History(dates, own, between[is_step(dates)])


def parameter_terms(problem: Problem, basis: Laguerre) -> np.ndarray:
    """Of the response of each parameter on a path: (terms, parameters, aggregate states)."""
    assert problem.risk and problem.time
    shocks, slopes = problem.risk.shocks, []
    steps = DIFFERENCE * np.where(shocks.linear.variances > 0, shocks.linear.variances**0.5, 1e-2)
    at = np.array(list(shocks.at_rest.values()))[:, None] + np.hstack(
        [np.diag(steps), -np.diag(steps)]
    )
    for name in problem.time.paths:
        above, below = np.split(
            problem.risk.parameter_at(name, dict(zip(shocks.names, at, strict=True))), 2
        )
        slopes.append((above - below) / (2 * steps))
    return np.array(slopes) @ shocks.linear.loadings @ basis.of_exponential(shocks.linear.motion)
