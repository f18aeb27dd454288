"""The loops of training: prices, around the cuts of an infinite range, around v and then g.

All that they remember is in one `Course`. A loop that is entered again goes on from where that
stands, so a resumed run takes the same steps as an unbroken one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ....models import InputError, NotConverged
from ....models.declared.cuts import escape
from ....models.exits import NEVER_LEAVE
from ....numerics.roots import Root
from ....problem import Problem
from ....problem.prices import Market, Prices, Totals
from .. import density
from ..base import Training
from ..density import Density
from ..plan import Plan, Progress
from . import cuts, population, prices, value
from .choices import Agents
from .output import Solution
from .value import Value

ROUGH = 1e-5
"""The goal while prices are still sought across their ranges."""
SETTLED = 100.0
"""A cut, or a price, is in place once its move changes things by this many times the goal."""
CLOSER_STEPS, CLOSER_DIFFERENCE = 10, 1e-4
"""Of the search for prices at the full goal, and its step for slopes, as a share of the ranges."""
LOST = 1e-3
"""With a larger error, networks that began from those at other prices begin again from nothing."""
UNSETTLED = 0.1
"""If the last move of the cuts changes v by this much, there is nothing to converge to."""


class Fit(NamedTuple):
    """The networks at some prices, with the cuts in one place."""

    prices: Prices
    folds: tuple[float, float]
    """How far the cuts are beyond the declared ones."""
    value: Value
    density: Density | str | None = None
    """Or why there is none; or None, before v is done."""
    is_warm: bool = False
    """Whether v began as that of other prices."""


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


class Library:
    """The agents' problems and their solutions, each made only once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.escape = NEVER_LEAVE if problem.process.entry else escape(problem.states[0])
        """Why there is no density, if the mass only follows a cut outward."""
        self._agents: dict[tuple[float, ...], Agents] = {}
        self._latest: tuple[Fit, Solution] | None = None

    def agents(self, at: Prices, folds: tuple[float, float] = (0.0, 0.0)) -> Agents:
        if (key := (*at.values(), *folds)) not in self._agents:
            self._agents[key] = Agents(cuts.cut_at(self.problem.at(at), folds))
        return self._agents[key]

    def solution(self, fit: Fit) -> Solution:
        assert fit.density is not None
        if not (self._latest and self._latest[0] is fit):
            self._latest = fit, Solution(self.agents(fit.prices, fit.folds), fit.value, fit.density)
        return self._latest[1]

    def first_fit(self, at: Prices, trial: int, plan: Plan, rng: np.random.Generator) -> Fit:
        folds = cuts.folds_for(self.agents(at), 0, trial), cuts.folds_for(self.agents(at), 1, trial)
        return Fit(at, folds, value.first_value(self.agents(at, folds), plan, rng))

    def carried_over(self, fit: Fit, at: Prices, keeps_splits: bool) -> Fit:
        """The start that one solution gives for other prices, or another model's parameters."""
        old = fit.value._replace(moves=0, progress=Progress())
        splits = old.splits if keeps_splits else np.zeros(0)
        own = value.laid_out(self.agents(at, fit.folds), old, splits, old.exits)
        return Fit(at, fit.folds, own, is_warm=True)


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
        return self.plan._replace(goal=max(self.plan.goal, ROUGH * self.course.is_rough))

    def _keep(self, fit: Fit, name: str = "", loss: float = np.nan) -> None:
        self.course = self.course._replace(fit=fit)
        if name:
            self.report(self.course, name, loss)

    def _begin(self, at: Prices) -> None:
        self._keep(self.library.first_fit(at, self.course.trial, self._plan, self.random()))

    def _train_value(self) -> None:
        agents = self.library.agents(self.fit.prices, self.fit.folds)
        while not self.fit.value.progress.is_done:
            found, loss = value.step(agents, self.fit.value, self._plan, self.random())
            self._keep(self.fit._replace(value=found), "value", loss)

    def _train(self) -> None:
        """v and then g, at the prices and the cuts of the present fit."""
        try:
            self._train_value()
            is_lost = not self.fit.value.progress.error < LOST
        except InputError:
            if not (is_lost := self.fit.is_warm):
                raise
        if is_lost and self.fit.is_warm:
            self._begin(self.fit.prices)
            self._train_value()
        agents, v = self.library.agents(self.fit.prices, self.fit.folds), self.fit.value
        if self.fit.density is None:
            if v.progress.error < LOST and not self.course.is_rough:
                value.require_best_controls(agents, v, self._plan)
            first = population.first_density(agents, v, self._plan, self.random())
            self._keep(self.fit._replace(density=first))
        while isinstance(g := self.fit.density, Density) and not g.progress.is_done:
            found, loss = density.step(
                population.population_of(agents, v), g, self._plan, self.random()
            )
            self._keep(self.fit._replace(density=found), "density", loss)

    def _wanders(self, fit: Fit) -> bool:
        return fit.density == self.library.escape or cuts.follows_a_cut(self.library.solution(fit))

    def _move_cuts(self) -> None:
        """One more trial, unless the last two agree, or the cuts can go no further."""
        course, fit, library = self.course, self.fit, self.library
        if course.nearer and not fit.value.progress.error < LOST:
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
        if max(changes.values()) > SETTLED * self.plan.goal and course.trial + 1 < len(cuts.FOLDS):
            further = library.first_fit(fit.prices, course.trial + 1, self.plan, self.random())
        if not np.allclose(further.folds, fit.folds, 0.05):
            self.course = course._replace(fit=further, nearer=fit, trial=course.trial + 1)
            return
        if course.nearer and changes["v"] > UNSETTLED:
            raise NotConverged(
                f"v does not settle as the infinite range of {library.problem.states[0]} is cut "
                f"further out: the last move changes it by {changes['v']:.0%}. It may be infinite, "
                "if the payoff outgrows the discount."
            )
        self.course = course._replace(fit=fit, nearer=None, has_cuts_placed=True)

    def _solve(self, at: Prices, is_rough: bool) -> None:
        old, was_rough = self.course.fit, self.course.is_rough
        if not old or (old.prices, was_rough) != (at, is_rough):
            self.course = self.course._replace(is_rough=is_rough, nearer=None)
            if old and old.value.progress.error < LOST:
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
        if not solution.error < LOST:
            return prices.UNSOLVED
        return solution.totals or solution.missing or prices.UNSOLVED

    def run(self) -> Course:
        if not self.library.problem.prices:
            self._solve({}, False)
            return self.course
        market, tolerance = Market(self.library.problem), self.plan.goal * SETTLED / 10
        if not (self.course.is_near and (root := self.course.start)):
            root = prices.rough_root(market, partial(self._totals, True), self.course.start)
        root = prices.closer_root(
            market, partial(self._totals, False), root, tolerance, CLOSER_DIFFERENCE, CLOSER_STEPS
        )
        self._solve(market.to_solve(market.prices(root.position)), False)
        # A price that only scales the mass can take its last step without a training.
        last = np.where(np.isin(market.names, market.scaling), root.remaining, 0)
        return self.course._replace(root=root._replace(position=root.position + last))
