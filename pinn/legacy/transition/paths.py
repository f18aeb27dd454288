"""The parameters and the prices at any dates, and the model's functions of those arrays."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ....models import Diffusion
from ....numerics.clock import Clock
from ....problem.prices import Quotes


class PricePath:
    """Cubic splines in the clock's progress, which may jump where a parameter does."""

    def __init__(self, clock: Clock, quotes: Quotes, cells: int) -> None:
        self.clock, self.quotes = clock, quotes
        self.edges = clock.dates(clock.steps(cells, least=1))
        repeats = np.where(np.isin(self.edges, [0, *clock.jumps, clock.length]), 4, 1)
        self.knots = np.repeat(clock.shares(self.edges), repeats)
        self.size = self.knots.size - 4
        pieces = np.searchsorted(clock.shares(np.array(clock.jumps)), self.knots[:-4], "right")
        self.bends = np.diff(np.eye(self.size), 2, axis=0)[pieces[2:] == pieces[:-2]] / 4
        """The coefficients' second differences, except across a jump."""

    def basis(self, dates: np.ndarray) -> np.ndarray:
        """A column for each spline."""
        shares = self.clock.shares(dates).clip(self.knots[0], self.knots[-1])
        return BSpline.design_matrix(shares, self.knots, 3).toarray()

    def values(self, coefficients: np.ndarray, dates: np.ndarray) -> dict[str, np.ndarray]:
        """Every price, and every parameter that has a path."""
        problem, (distinct, back) = self.quotes.problem, np.unique(dates, return_inverse=True)
        assert problem.time
        if not distinct.size:
            return dict.fromkeys([*problem.time.paths, *problem.prices], distinct)
        found = {name: problem.path(name, distinct) for name in problem.time.paths}
        quotes = (self.basis(distinct) @ coefficients).T
        for name, x, in_logs in zip(problem.prices, quotes, self.quotes.in_logs, strict=True):
            found[name] = np.exp(x) if in_logs else x
        return {name: x[back] for name, x in found.items()}


def _date_by_date(
    function: Callable[..., Any], moving: Collection[str], /, *places: Any, **named: Any
) -> Any:
    try:
        return function(*places, **named)
    except (TypeError, ValueError):
        own = [x for x in moving if np.ndim(named.get(x, 0))]
        if not own or places:
            raise
    arrays = {name: x for name, x in named.items() if np.ndim(x)}
    _, first, group = np.unique(
        [named[x] for x in own], axis=1, return_index=True, return_inverse=True
    )
    # NumPy 2.0.0 gives the groups an extra axis.
    group, found = group.ravel(), np.empty(group.size)
    for k, place in enumerate(first):
        given = {name: x[group == k] for name, x in arrays.items()}
        found[group == k] = function(**named | given | {x: named[x][place] for x in own})
    return found


def over_dates(agents: Diffusion, moving: Mapping[str, Any] | Collection[str]) -> Diffusion:
    """A copy whose functions take arrays for these parameters, even if they test one with `if`."""
    found = agents.at({})
    scope = found.scope
    moving = {
        *moving,
        *(x for x in agents.constants if scope.uses(scope.definitions[x]) & {*moving}),
    }
    scope.bound = {
        role: x._replace(function=partial(_date_by_date, x.function, moving))
        if moving.intersection(x.arguments)
        else x
        for role, x in scope.bound.items()
    }
    return found
