"""The ranges of states, and the correlations between them, in any kind of declaration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError, require_choice
from .declaration import normalised
from .functions import Function, Points, Scope

CORRELATION_LIMITS = "Outside [-1, 1], the correlation matrix is not positive semi-definite."


def range_of(
    scope: Scope, state: str, ends: Any, guesses: Points, finite: bool = True
) -> tuple[float, float]:
    """A state's range. Its ends may depend on the parameters, and on the numbers guessed."""
    return interval_of(scope, f"states['{state}']", f"State '{state}'", ends, guesses, finite)


def interval_of(
    scope: Scope, role: str, subject: str, ends: Any, guesses: Points, finite: bool
) -> tuple[float, float]:
    wanted = f"{subject} needs a finite range (low, high) with low < high"
    try:
        first, last = ends
    except (TypeError, ValueError):
        raise InputError(f"{wanted}.") from None
    roles = [f"{role}[{side}]" for side in (0, 1)]
    for each, end in zip(roles, (first, last), strict=True):
        scope.add(each, end, guesses)
    low, high = (float(scope.evaluate(each, guesses)) for each in roles)
    if not low < high or (finite and high - low == math.inf):
        when = "at the guess " * any(scope.needs[each] for each in roles)
        raise InputError(f"{wanted}; {when}it has ({low:g}, {high:g}).")
    return low, high


def correlations_of(
    pairs: Mapping[Any, Function], states: Sequence[str]
) -> dict[tuple[int, int], Function]:
    """By the places of the two states, the lower first."""
    if not isinstance(pairs, Mapping):
        raise InputError("correlation must be a dict, such as {('x', 'y'): 0.3}.")
    found: dict[tuple[int, int], Function] = {}
    for pair, function in pairs.items():
        named = list(map(normalised, pair)) if isinstance(pair, tuple) else [pair]
        for state in named if isinstance(pair, tuple) else ():
            require_choice("continuous state in correlation", state, states)
        if len(named) != 2 or named[0] == named[1]:
            raise InputError(f"A key of correlation is a pair of two states, not {pair!r}.")
        one, other = sorted(map(states.index, named))
        if found.setdefault((one, other), function) != function:
            raise InputError("correlation gives one pair of states twice, with two values.")
    return found
