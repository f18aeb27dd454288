"""A `Regimes` state at given parameters: its values in order, and the jumps between them."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..quadrature import Discrete
from .functions import Function, Scope, is_number
from .parts import Regimes

MAX_REGIMES = 1000
"""Of all states together. At a thousand nodes along one state, a direct solve takes no more."""
ROUNDED = 0.011
"""How far from one the sum of printed probabilities may be."""


class Switch(NamedTuple):
    """A jump between two regimes, which are given by their places in increasing order."""

    state: str
    start: int
    end: int
    role: str
    rate: Function


def _is_list(entries: object, length: int | None = None) -> bool:
    listed = isinstance(entries, list | tuple | range) or np.ndim(entries) > 0  # type: ignore
    return listed and length in (None, len(entries))  # type: ignore


def _refuse_probabilities(scope: Scope, name: str, rates: Sequence[Sequence[Function]]) -> None:
    """A transition matrix in discrete time has a positive diagonal, and sums of one."""
    if all(is_number(row[k]) and row[k] <= 0 for k, row in enumerate(rates)):  # type: ignore
        return
    try:
        matrix = np.array([[scope.once(name, x) for x in row] for row in rates])
    except InputError:
        return  # The rates vary with the states, or have a fault that is named later.
    sums_to_one = any(np.abs(matrix.sum(axis) - 1).max() < ROUNDED for axis in (0, 1))
    if sums_to_one and matrix.min() >= 0 and matrix.trace() > 0:
        raise InputError(
            f"{name}.rates look like probabilities: they sum to one, with a positive diagonal. "
            "Give the rates of switching in a unit of time, with zeros on the diagonal. For the "
            "transition matrix P of a period of length dt, these are about (P - I) / dt."
        )


def resolved(scope: Scope, state: str, regimes: Regimes) -> tuple[Discrete, list[Switch]]:
    name, rates = f"states['{state}']", regimes.rates
    if not _is_list(regimes.values) or (count := len(regimes.values)) < 2:
        raise InputError(f"The Regimes of {name} need a list of two values or more.")
    require_few(count)
    rates = [[0.0] * count] * count if rates is None else rates
    if not (_is_list(rates, count) and all(_is_list(row, count) for row in rates)):
        raise InputError(
            f"{name} has {count} regimes, so its rates must be {count} rows of {count}: "
            "from the row's regime to the column's."
        )
    values = [scope.number(f"{name}.values[{k}]", x) for k, x in enumerate(regimes.values)]
    if not np.isfinite(values).all() or len(set(values)) < count:
        raise InputError(
            f"The regimes of {name} are {', '.join(f'{x:g}' for x in values)}. They label the "
            "result, so they must be finite and differ. Number them, and use a definition."
        )
    for k, row in enumerate(rates):
        # A generator matrix has minus the other rates on its diagonal.
        if all(map(is_number, row)) and row[k] < 0 and abs(np.sum(row)) > -1e-6 * row[k]:  # type: ignore
            raise InputError(
                f"{name}.rates[{k}][{k}] is {row[k]:g}, and a rate cannot be negative. The "
                "diagonal is 0, or minus the sum of the row's other rates."
            )
    _refuse_probabilities(scope, name, rates)
    place = np.argsort(np.argsort(values))
    switches = [
        Switch(state, int(place[i]), int(place[j]), f"{name}.rates[{i}][{j}]", rates[i][j])
        for i, j in permutations(range(count), 2)
        if not (is_number(rates[i][j]) and rates[i][j] == 0)
    ]
    return np.sort(values).view(Discrete), switches


def require_few(count: int) -> None:
    if count > MAX_REGIMES:
        raise InputError(
            f"The model has {count:,} regimes in all, and the limit is {MAX_REGIMES:,}. Use fewer, "
            "or declare a continuous state with a drift and a volatility in their place."
        )


def reachable(count: int, links: list[tuple[int, int]]) -> np.ndarray:
    """Whether the row's regime ever leads to the column's."""
    leads = np.eye(count, dtype=bool)
    for link in links:
        leads[link] = True
    # Each product doubles the length of the chains of switches that are counted.
    for _ in range(count.bit_length()):
        leads = leads.astype(np.float32) @ leads > 0
    return leads


def stationary_law(rates: np.ndarray) -> np.ndarray:
    """The long-run shares of regimes, from the rates between them, which go from row to column."""
    generator = rates - np.diag(rates.sum(axis=1))
    shares = np.linalg.solve(generator.T / rates.max() + 1, np.ones(len(rates)))
    return np.where(shares > 1e-14, shares, 0.0)


def require_connected(state: str, values: np.ndarray, leads: np.ndarray) -> None:
    """Refuse regimes whose long-run shares depend on the start."""
    if (apart := np.argwhere(leads.astype(np.float32) @ leads.T == 0)).size:
        one, other = values[apart[0]]
        raise InputError(
            f"The regimes {state} = {one:g} and {state} = {other:g} never reach each other, so "
            "there is no single stationary distribution. Give positive rates that link them, or "
            "solve a model for each."
        )
