"""The loops of training: prices, around the cuts of an infinite range, around v and then g.

All that they remember is in one `Course`. A loop that is entered again goes on from where that
stands, so a resumed run takes the same steps as an unbroken one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ....models import InputError, NotConverged
from ....numerics.roots import Root
from ....problem.prices import Market, Prices, Totals
from ..base import Training
from ..density import Density
from ..plan import Plan
from . import cuts, prices
from .library import Fit, Library

CLOSER_STEPS, CLOSER_DIFFERENCE = 10, 1e-4
"""Of the search for prices at the full goal, and its step for slopes, as a share of the ranges."""
UNSETTLED = 0.1
"""If the last move of the cuts changes v by this much, there is nothing to converge to."""


class Outcome(NamedTuple):
    """What the agents' problem gave at some prices."""

    prices: Prices
    is_rough: bool
    totals: Totals | str
    is_refusal: bool = False


class Course(NamedTuple):
    fit: Fit | None = None
    is_rough: bool = False
    """Whether that is trained only to the rough goal."""
    trial: int = 0
    """Of the places for the cuts."""
    nearer: Fit | None = None
    """The trial before."""
    has_cuts_placed: bool = False
    outcomes: tuple[Outcome, ...] = ()
    start: Root | None = None
    """The prices of a model nearby."""
    is_near: bool = False
    """Whether those are so near that no rough search is needed."""
    root: Root | None = None
    """The prices that were found."""


class Schedule:
    def __init__(self, library: Library, course: Course, training: Training) -> None:
        self.library, self.course = library, course
        self.plan, self.random, self.report = training

    @property
    def fit(self) -> Fit:
        assert self.course.fit
        return self.course.fit

    @property
    def _plan(self) -> Plan:
        return self.plan._replace(
            goal=max(self.plan.goal, self.library.rough_goal * self.course.is_rough)
        )

    def _keep(self, fit: Fit, name: str = "", loss: float = np.nan) -> None:
        self.course = self.course._replace(fit=fit)
        if name:
            self.report(self.course, name, loss)

    def _begin(self, at: Prices) -> None:
        self._keep(self.library.first_fit(at, self.course.trial, self._plan, self.random()))

    def _train_value(self) -> None:
        while not self.fit.value.progress.is_done:
            found, loss = self.library.value_step(self.fit, self._plan, self.random())
            self._keep(self.fit._replace(value=found), "value", loss)

    def _train(self) -> None:
        """v and then g, at the prices and the cuts of the present fit."""
        try:
            self._train_value()
            is_lost = not self.fit.value.progress.error < self.library.lost
        except InputError:
            if not (is_lost := self.fit.is_warm):
                raise
        if is_lost and self.fit.is_warm:
            self._begin(self.fit.prices)
            self._train_value()
        if self.fit.density is None:
            if self.fit.value.progress.error < self.library.lost and not self.course.is_rough:
                self.library.require_best_controls(self.fit, self._plan)
            first = self.library.first_density(self.fit, self._plan, self.random())
            self._keep(self.fit._replace(density=first))
        while isinstance(g := self.fit.density, Density) and not g.progress.is_done:
            found, loss = self.library.density_step(self.fit, self._plan, self.random())
            self._keep(self.fit._replace(density=found), "density", loss)

    def _wanders(self, fit: Fit) -> bool:
        return fit.density == self.library.escape or cuts.follows_a_cut(self.library.solution(fit))

    def _move_cuts(self) -> None:
        """One more trial, unless the last two agree, or the cuts can go no further."""
        course, fit, library = self.course, self.fit, self.library
        if course.nearer and not fit.value.progress.error < self.library.lost:
            # Far out, the networks may fail where those of nearer cuts did not.
            self.course = course._replace(
                fit=course.nearer, trial=course.trial - 1, has_cuts_placed=True
            )
            return
        changes = {"v": np.inf}
        if course.nearer:
            if self._wanders(course.nearer) and self._wanders(fit):
                fit = fit._replace(density=library.escape)
            changes = cuts.changes(library.solution(course.nearer), library.solution(fit))
        further = fit
        if max(changes.values()) > library.settled * self.plan.goal and course.trial + 1 < len(
            library.folds
        ):
            further = library.first_fit(fit.prices, course.trial + 1, self.plan, self.random())
        if not np.allclose(further.folds, fit.folds, 0.05):
            self.course = course._replace(fit=further, nearer=fit, trial=course.trial + 1)
            return
        if course.nearer and changes["v"] > UNSETTLED:
            raise NotConverged(
                f"v does not settle as the infinite range of {library.cut_state} is cut "
                f"further out: the last move changes it by {changes['v']:.0%}. It may be infinite, "
                "if the payoff outgrows the discount."
            )
        self.course = course._replace(fit=fit, nearer=None, has_cuts_placed=True)

    def _solve(self, at: Prices, is_rough: bool) -> None:
        old, was_rough = self.course.fit, self.course.is_rough
        if not old or (old.prices, was_rough) != (at, is_rough):
            self.course = self.course._replace(is_rough=is_rough, nearer=None)
            if old and old.value.progress.error < self.library.lost:
                self._keep(self.library.carried_over(old, at, not (is_rough or was_rough)))
            else:
                self._begin(at)
        self._train()
        while not (is_rough or self.course.has_cuts_placed):
            self._move_cuts()
            self._train()

    def _totals(self, is_rough: bool, at: Prices) -> Totals | str:
        """The search asks for the same prices in the same order, so it replays the known ones."""
        known = (x for x in self.course.outcomes if (x.prices, x.is_rough) == (at, is_rough))
        if not (outcome := next(known, None)):
            try:
                self._solve(at, is_rough)
                outcome = Outcome(at, is_rough, self._totals_or_reason())
            except InputError as error:
                # The model may have no meaning at these prices.
                outcome = Outcome(at, is_rough, str(error), is_refusal=True)
            self.course = self.course._replace(outcomes=(*self.course.outcomes, outcome))
        if outcome.is_refusal:
            raise InputError(str(outcome.totals))
        return outcome.totals

    def _totals_or_reason(self) -> Totals | str:
        solution = self.library.solution(self.fit)
        if not solution.error < self.library.lost:
            return prices.UNSOLVED
        return solution.totals or solution.missing or prices.UNSOLVED

    def in_passing(self, is_rough: bool, position: np.ndarray | None) -> Course:
        """For an estimate, which moves the prices itself. Only its first ones are sought here."""
        if not self.library.problem.prices:
            self._solve({}, is_rough)
            return self.course
        market = Market(self.library.problem)
        if position is None:
            root = prices.rough_root(market, partial(self._totals, True), self.course.start)
        else:
            root = Root(position, np.full((position.size,) * 2, np.nan), 0 * position)
        self._solve(market.to_solve(market.prices(root.position)), is_rough)
        return self.course._replace(root=root)

    def run(self) -> Course:
        if not self.library.problem.prices:
            self._solve({}, False)
            return self.course
        market, tolerance = Market(self.library.problem), self.plan.goal * self.library.cleared
        if not (self.course.is_near and (root := self.course.start)):
            root = prices.rough_root(market, partial(self._totals, True), self.course.start)
        root = prices.closer_root(
            market, partial(self._totals, False), root, tolerance, CLOSER_DIFFERENCE, CLOSER_STEPS
        )
        self._solve(market.to_solve(market.prices(root.position)), False)
        # A price that only scales the mass can take its last step without a training.
        last = np.where(np.isin(market.names, market.scaling), root.remaining, 0)
        return self.course._replace(root=root._replace(position=root.position + last))
