"""The dates at which a history of shocks is reported, and the lags of the responses."""

import numpy as np

from ...problem import Problem
from ..clock import BESIDE

DATES = 800
"""About so many even steps are reported."""
LAGS, REVERSIONS = 2000, 20.0
"""About so many lags reach to so many of the mean times for which the slowest shock lasts."""
SCANNED, HALVINGS = 25, 40
"""Parts of each step at which jumps are sought, and the bisections that then place one."""
SUDDEN = 1e-3
"""A move of this share of a shock's range, that no bisection makes smaller, is a jump."""
AFTER_A_JUMP = (0.1, 0.3, 0.6)
"""Further dates, in steps."""


def even_dates(length: float, count: int) -> np.ndarray:
    """About so many steps of a round length, so that round dates are among them."""
    rounds = np.multiply.outer(10 ** np.floor(np.log10(length / count)), [1, 2, 2.5, 5, 10])
    step = rounds[np.searchsorted(rounds, length / count * (1 + 1e-9)) - 1]
    dates = np.arange(np.ceil(length / step - 0.01)) * step
    return np.append([float(f"{t:.12g}") for t in dates], length)


def _jumps(problem: Problem) -> np.ndarray:
    """The last date before each."""
    assert problem.risk
    horizon, found = problem.risk.horizon, []
    dates = np.linspace(0, horizon, DATES * SCANNED + 1)
    for name, x in problem.risk.history_at(dates).items():
        least = SUDDEN * np.ptp(x)
        k = np.flatnonzero(np.abs(np.diff(x)) > least)
        low, high, below, above = dates[k], dates[k + 1], x[k], x[k + 1]
        for _ in range(HALVINGS if k.size else 0):
            value = problem.risk.history_at(middle := (low + high) / 2)[name]
            is_early = np.abs(value - below) > np.abs(above - value)
            low, below = np.where(is_early, [low, below], [middle, value])
            high, above = np.where(is_early, [middle, value], [high, above])
        found.append(low[np.abs(above - below) > least])
    return np.unique(np.concatenate(found))


def dates_of(problem: Problem) -> np.ndarray:
    """Those that are reported. Each jump lies between two that almost coincide."""
    assert problem.risk
    risk, jumps = problem.risk, _jumps(problem)
    even, beside = even_dates(risk.horizon, DATES), BESIDE * risk.horizon
    later = np.add.outer([0.0, *jumps], even[1] * np.array(AFTER_A_JUMP)).ravel()
    # A drawn history of a continuous shock bends at these.
    bends = np.linspace(0, risk.horizon, risk.shocks.drawn_steps + 1 if risk.shocks.ranges else 0)
    dates = np.array([*even, *later[later < risk.horizon]])
    dates = np.sort([*dates, *bends[np.abs(bends - dates[:, None]).min(axis=0) > 1e-3 * even[1]]])
    is_apart = np.abs(dates - jumps[:, None]).min(axis=0, initial=np.inf) > 3 * beside
    return np.unique(np.clip([*dates[is_apart], *jumps - beside, *jumps + beside], 0, risk.horizon))


def missed_between(halves: np.ndarray) -> np.ndarray:
    """From a path at the dates and in the middles: what straight lines miss in those middles."""
    return halves[1::2] - (halves[2::2] + halves[:-2:2]) / 2


def is_step(dates: np.ndarray) -> np.ndarray:
    """For each pair of neighbours among `dates_of`, whether no jump lies between them."""
    return np.diff(dates) > 3 * BESIDE * dates[-1]


def lags_of(problem: Problem) -> np.ndarray:
    assert problem.risk
    return even_dates(REVERSIONS / problem.risk.shocks.linear.reversions.min(), LAGS)
