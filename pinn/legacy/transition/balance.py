"""The forward equation over time, in weak form.

For every test function f, the mean of f_t + A f over all dates is the change in the mean of f,
less what the entrants bring.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ....models import Point
from ....models.quadrature import gauss_rule
from ...core.network import Weights
from ..general.balance import Balance, Equations
from ..general.population import Cohort, cohort
from .value import TimeValue

ORDER = 3
"""Of Gauss's rule, along every axis."""
Rule = tuple[np.ndarray, np.ndarray]
"""Dates and their weights."""


def rule_between(edges: np.ndarray) -> Rule:
    """Gauss's rule, and then the last date, whose weight is only a scale."""
    dates, lengths = gauss_rule(edges, ORDER)
    return np.append(dates, edges[-1]), np.append(lengths, lengths[-1] / 2)


class Start(NamedTuple):
    """The distribution at time zero."""

    points: list[np.ndarray]
    masses: np.ndarray
    """With a row for each regime."""


def entrants(
    value: TimeValue, weights: Weights, inside: Cohort, rule: Rule
) -> tuple[Cohort, np.ndarray]:
    """Where and when agents enter, and how many in each regime."""
    model, (dates, lengths) = value.model, rule
    if not isinstance(model.entry, Point):
        return inside, inside.sizes * inside.place.function("entry")
    moving = value.space.moving(dates) or {"t": dates}
    places = {x: model.scope.evaluate(f"entry.at['{x}']", moving) for x in model.states}
    at = cohort(value, weights, [*(places[x].copy() for x in model.box), dates], np.ones(1))
    flows = lengths * at.place.function("entry.rate")
    for state in model.regimes:
        flows = flows * np.isclose(at.place.states[state].reshape(flows.shape), places[state])
    return at, flows


class TimeBalance(Balance):
    value: TimeValue

    def __init__(
        self,
        value: TimeValue,
        weights: Weights,
        knots: Sequence[np.ndarray],
        cohorts: list[Cohort],
        start: Start,
        rule: Rule,
        used: np.ndarray | None = None,
    ) -> None:
        """`used` says which test functions have rows, if not all that can."""
        self.start, self.rule, self.used = start, rule, used
        super().__init__(value, weights, knots, cohorts)

    def _reflects(self, axis: int, side: int) -> bool:
        return axis < self.space.count and super()._reflects(axis, side)

    def _columns(self, cohort: Cohort) -> list[scipy.sparse.csc_array]:
        """The mass on the last date does not move, but leaves the books."""
        motion, (dates, lengths) = cohort.motion, self.rule
        moves = cohort.place.points[-1] < dates[-1]
        motion = motion._replace(
            drift=[x * moves for x in motion.drift],
            diffusion={axes: x * moves for axes, x in motion.diffusion.items()},
            switches=motion.switches * moves,
            death=np.where(moves, motion.death, 1 / lengths[-1]),
        )
        return super()._columns(cohort._replace(motion=motion))

    def _rows(self, flows: scipy.sparse.csr_array, sources: np.ndarray) -> Equations:
        if self.used is None:
            self.used = self._allowed() & (abs(flows).sum(axis=1) > 0)
        return flows[self.used], sources[self.used]

    def _entering(self, inside: Cohort) -> np.ndarray:
        points = [*self.start.points, np.zeros(self.start.points[0].size)]
        found = self._tested(
            cohort(self.value, self.weights, points, np.ones(1)), self.start.masses
        )
        if self.model.entry is None:
            return found
        at, flows = entrants(self.value, self.weights, inside, self.rule)
        return found + self._tested(at, flows * (at.place.points[-1] < self.rule[0][-1]))
