"""How the totals at every date respond to the prices at every date, near a steady state.

The response is a sum of terms that each look forward in v at one rate, and fade in g at another.
Its Laplace transform in both is found by implicit steps from the steady state, at several paces.
A rational function that fits the transform then gives the Jacobian on any dates. This is the
"fake news" matrix of Auclert, Bardóczy, Rognlie and Straub (2021), in continuous time.
"""

from typing import NamedTuple

import numpy as np

from ....problem.prices import slopes_of_gaps
from ..plan import Plan
from .calendar import Calendar
from .economy import BaseEconomy

PACES_IN_A_DECADE = 1.6
MOVE = 1e-3
"""Of a quote, over its size."""


class Shares(NamedTuple):
    """The terms of the response. The first along each way acts at once, and has no rate."""

    rates: np.ndarray
    weights: np.ndarray
    """(prices, conditions, terms in g, terms in v)."""


def _paces(calendar: Calendar) -> np.ndarray:
    steps = np.diff(calendar.dates)
    low, high = 1 / calendar.dates[-1], 3 / steps[steps > 1e-8 * calendar.dates[-1]].min()
    return np.geomspace(low, high, round(PACES_IN_A_DECADE * np.log10(high / low)) + 1)


def _resolvents(calendar: Calendar, way: int, rates: np.ndarray) -> np.ndarray:
    """The identity; and for each rate, the matrix that solves (rate + d/dt) u = f along a way."""
    size = calendar.dates.size
    starts, matrix = calendar.lasts if way > 0 else calendar.firsts, np.eye(size)
    is_step = ~np.isin(np.arange(size), starts)
    for place in range(size):
        if is_step[place]:
            pace, others, weights = calendar.difference(place, way)
            matrix[place, place], matrix[place, others] = pace, -weights
        elif 0 <= place + way < size:
            matrix[place, place + way] = -1
    steps = np.diag(1.0 * is_step)
    return np.array([np.eye(size), *(np.linalg.solve(matrix + x * steps, steps) for x in rates)])


def shares(economy: BaseEconomy, plan: Plan, rng: np.random.Generator) -> Shares:
    quotes = economy.quotes
    paces, usual = _paces(economy.calendar), quotes.of(economy.usual)
    rates = np.sqrt(paces[1:] * paces[:-1])
    fit = np.linalg.inv(np.column_stack([np.ones(paces.size), 1 / np.add.outer(paces, rates)]))
    found = []
    for move in np.diag(MOVE * quotes.sizes(usual)):
        at = quotes.prices(usual + move)
        moved = economy.gaps_after_steps(at, paces, plan, rng)
        found.append(np.einsum("aj,jkc,bk->cab", fit, moved / move.sum(), fit))
    return Shares(rates, np.array(found))


def _by_rate(economy: BaseEconomy, price: str) -> np.ndarray:
    """The conditions' slopes in the derivative of one quote, at the steady state."""
    steady, quotes, k = (
        economy.after or economy.before,
        economy.quotes,
        list(economy.usual).index(price),
    )
    assert steady
    slopes = slopes_of_gaps(economy.problem.at(economy.usual), steady.scalars)
    return slopes.by_rates[:, k] * quotes.slopes(quotes.of(economy.usual))[k]


def jacobian(economy: BaseEconomy, terms: Shares) -> np.ndarray:
    """Of the conditions at the inner dates, in the quotes there."""
    calendar, columns = economy.calendar, []
    forward, backward = (_resolvents(calendar, way, terms.rates) for way in (-1, 1))
    for name, own, spread in zip(economy.usual, terms.weights, economy.spreads, strict=True):
        ahead = np.einsum("cab,bts->cats", own, backward @ spread)
        columns.append((forward[:, calendar.inner] @ ahead).sum(axis=1))
        if name in economy.problem.rates:
            columns[-1] += np.multiply.outer(
                _by_rate(economy, name), economy.differences(name) @ spread
            )
    size = calendar.inner.size * len(columns)
    return np.transpose(columns, (2, 1, 3, 0)).reshape(size, size)
