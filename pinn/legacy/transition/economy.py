"""The networks of a transition at one path of prices, and what they say at any dates."""

from functools import cached_property, partial

import numpy as np

from ....models.exits import named_thresholds
from ...core.network import Weights
from ..general import output
from ..general.population import population
from .balance import Rule, entrants
from .density import TimeDensity
from .given import Given
from .paths import PricePath
from .value import TimeHjb, TimeValue

THRESHOLD_CELLS, HALVINGS = 300, 25


class Economy:
    def __init__(
        self, given: Given, path: PricePath, coefficients: np.ndarray, weights: Weights
    ) -> None:
        self.given, self.path, self.coefficients, self.model = (
            given,
            path,
            coefficients,
            given.model,
        )
        moving = partial(path.values, coefficients)
        self.value = TimeValue(
            given.host.value, given.last, given.timing, moving, given.size, weights["scale"]
        )
        self.hjb, self._weights = TimeHjb(self.value), weights

    def moved(self, change: np.ndarray, weights: Weights | None = None) -> "Economy":
        return Economy(self.given, self.path, self.coefficients + change, weights or self._weights)

    @cached_property
    def density(self) -> TimeDensity:
        given = self.given
        last = (given.last_density, given.last) if given.last_density else None
        return TimeDensity(
            self.value, self._weights, last, given.start, self.path.edges, given.size
        )

    def residuals(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        found = self.hjb.check(weights, rng)
        return found | self.density.check(weights, rng) if self.given.start else found

    def entrant_value(self, weights: Weights, rule: Rule) -> dict[str, np.ndarray]:
        if self.value.model.entry is None:
            return {}
        knots = self.density.knots(weights, self.density.cells(2), None)
        inside = population(self.value, weights, knots, 3, everywhere=True, more=[rule])[0]
        at, flows = entrants(self.value, weights, inside, rule)
        places = np.searchsorted(rule[0], at.place.points[-1])
        values, counts = (
            np.bincount(places, x.sum(axis=0)) for x in (flows * at.given["v"], flows)
        )
        return {"entrant_value": values / counts}

    def thresholds(self, weights: Weights, dates: np.ndarray) -> dict[str, np.ndarray]:
        if not self.value.exits or self.value.space.count > 1:
            return {}
        (x,) = self.density.knots(weights, [THRESHOLD_CELLS], None)
        exits = output.on_grid(self.value, weights, [x, dates])["exits"].reshape(
            x.size, dates.size, -1
        )
        cell, date, regime = np.nonzero(np.diff(exits[2:-2], axis=0))
        low, high, exits_below = x[cell + 2], x[cell + 3], exits[cell + 2, date, regime]
        for _ in range(HALVINGS * bool(cell.size)):
            middle = (low + high) / 2
            found = output.values_at(self.value, weights, [middle, dates[date]])["exits"]
            is_below = found[regime, np.arange(cell.size)] == exits_below
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        named = [named_thresholds(np.unique(low[date == k]).tolist()) for k in range(dates.size)]
        names = dict.fromkeys(name for each in named for name in each)
        return {name: np.array([each.get(name, np.nan) for each in named]) for name in names}
