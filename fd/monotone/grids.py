"""A problem on grids that are graded alike, each solve started from the one before."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ...models import InputError, NotConverged
from ...numerics.roots import spread_out
from ...problem import Problem
from ...problem.marks import marks_for
from ...problem.prices import Market
from ..core.grid import Grid
from ..core.solver import Shape
from .clearing import Clearing
from .grading import MOST_PINS, Axis, demands_of, priors_of, with_pilot
from .jumps import lands_anywhere
from .level import Level, solve_on
from .plans import plan_for
from .policy import central_controls, require_rules
from .scheme import Nodes, Scheme

PILOT_CLEARING, LOOSEST_CLEARING = 1e-3, 1e-5
"""On the prices, as shares of their ranges: for a pilot, and for the coarsest grid."""
TRIED_PRICES = 13
"""Positions at which a model is looked at, before it is taken to have no meaning at any."""


class Grids:
    def __init__(self, problem: Problem, stands_alone: bool, near: Level | None = None) -> None:
        """`stands_alone` is as for `solve_on`. `near` is a solution to start from, on any nodes."""
        self.stands_alone = stands_alone
        self.problem, self.plan, self.count = problem, plan_for(problem), len(problem.states)
        self.clearing = Clearing(problem, stands_alone) if problem.prices else None
        self.latest = near
        self.counts: list[np.ndarray] = []
        self._mark_out_at_any_prices()
        for turn, cells in enumerate(self.plan.pilots, 1):
            if pilot := self._pilot(cells, is_last=turn == len(self.plan.pilots)):
                self.pilot = pilot
                self._follow(pilot)
        if problem.controls:
            self._require_rules(self.pilot)
        self.counts = []

    def take_pieces(self, count: int) -> None:
        """Cut continuous draws into so many from now on."""
        self.problem = self.problem.with_pieces(count)
        if self.clearing:
            self.clearing.market = Market(self.problem)

    def _mark_out(self, problem: Problem) -> None:
        """The landmarks, and the grading that follows from them."""
        self.marks = marks_for(problem, thorough=not self.clearing)
        self.axes = self.priors = priors_of(problem, self.marks)

    def _mark_out_at_any_prices(self) -> None:
        if not self.clearing:
            return self._mark_out(self.problem)
        market, failures = self.clearing.market, []
        for position in islice(spread_out(len(market.names)), TRIED_PRICES):
            try:
                return self._mark_out(self.problem.at(market.prices(position)))
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def _follow(self, pilot: Level) -> None:
        """Grade the axes as a pilot asks."""
        problem = pilot.problem
        # Prices may move a landmark, unless the only ones are the ends of a controlled state.
        if self.clearing and (not problem.controls or any(x.of() or x.oblique for x in self.marks)):
            self._mark_out(problem)
        self.axes = []
        for k, (prior, x) in enumerate(zip(self.priors, pilot.grid.axes, strict=False)):
            demands = demands_of(problem, pilot.grid, pilot.v, pilot.masses, k)
            density = with_pilot(prior, x, demands, self.plan.adaptation, self.plan.shortest[k])
            # A lower constraint is taken to bind, and an upper one where it is seen to.
            binds = [True, (problem.states[k], 1) in pilot.binding]
            self.axes.append(Axis(prior.marks, density, x, binds))

    def _require_rules(self, level: Level) -> None:
        nodes = Nodes(self.problem.dimensions, level.grid)
        require_rules(Scheme(level.problem, self.marks, nodes), level.v, level.controls)

    def _pilot(self, cells: int, is_last: bool) -> Level | None:
        """A coarse grid can miss an equilibrium, so the last pilot looks again on a finer one."""
        if level := self._solve(self._nodes(self.plan.shape(cells), False), PILOT_CLEARING):
            return level
        assert self.clearing and self.clearing.surveyed
        # A wrong rule may be why there is none.
        if (tried := self.clearing.surveyed.near) and tried.controls:
            self._require_rules(tried)
        if not is_last:
            return None
        return self.on(self._nodes(self.plan.shape(2 * cells), False), PILOT_CLEARING)

    def _required(self, level: Level | None) -> Level:
        if level is None:
            assert self.clearing
            raise self.clearing.refusal()
        return level

    def _nodes(self, shape: Shape, halving: bool) -> Nodes:
        thresholds = self.latest.places if self.latest else ()
        pins = [
            axis.pins(nodes - 1, self.count, thresholds, apart=1e-9)
            for axis, nodes in zip(self.axes, shape, strict=True)
        ]
        self.halved = halving and [len(x) + 1 for x in pins] == list(map(len, self.counts))
        self.counts = [
            2 * self.counts[k] if self.halved else axis.share_out(shape[k] - 1, pins[k])
            for k, axis in enumerate(self.axes)
        ]
        nodes = (axis.nodes(self.counts[k], pins[k]) for k, axis in enumerate(self.axes))
        return Nodes(self.problem.dimensions, Grid((*nodes, *self.problem.regimes.values())))

    def _solve(self, nodes: Nodes, tolerance: float, shrinking: float = 0.0) -> Level | None:
        level: Level | None
        if self.clearing:
            level = self.clearing.solve(self.marks, nodes, self.latest, tolerance, shrinking)
        else:
            level = solve_on(
                self.problem, self.marks, nodes, self.latest, stands_alone=self.stands_alone
            )
        self.latest = level or self.latest
        return level

    def on(self, nodes: Nodes, tolerance: float) -> Level:
        """The solution on any nodes, with prices to this share of their ranges."""
        return self._required(self._solve(nodes, tolerance))

    def for_cuts(self) -> Level:
        """The solution by which the cuts of infinite ranges are judged.

        Along a lone state with no noise, a pilot's error can turn a slow drift around, and so hide
        a fat tail. That state takes the nodes of the answer itself.
        """
        if self.problem.has_zero_volatility != [True]:
            return self.pilot
        level = self.on(self._nodes(self.plan.shape(self.plan.least), False), PILOT_CLEARING)
        self.latest, self.counts = self.pilot, []
        return level

    def graded(self, shape: Shape) -> Nodes:
        """Nodes of this shape, with half the steps of the last if it has twice the cells."""
        return self._nodes(shape, [2 * x.sum() + 1 for x in self.counts] == list(shape))

    def solutions(self, shapes: Sequence[Shape]) -> Iterator[tuple[Level, Sequence[int]]]:
        """Each with the orders of its error: after one of first order comes one of second."""
        order, halvings = 1 + all(self.pilot.diffuses), 0
        for shape in shapes:
            nodes = self.graded(shape)
            halvings = halvings + 1 if self.halved else 0
            # A coarse grid's prices need be no closer than its own error of second order allows.
            coarseness = max(self.plan.shape(self.plan.least)[0] / shape[0], 1)
            tolerance = min(self.plan.clearing * coarseness**2, LOOSEST_CLEARING)
            level = self._solve(nodes, tolerance, (halvings > 1) / 2**order)
            if level is None and nodes.cells.size < self.pilot.v.size:
                if shape == shapes[-1]:
                    raise NotConverged("The grid is too coarse to hold the equilibrium.")
                halvings = -1
                continue
            self.latest = level = self._centred(self._required(level), nodes)
            orders = [order] if order == 2 or self.is_rough(level) else [1, 2]
            yield level, orders[:halvings]

    def _centred(self, level: Level, nodes: Nodes) -> Level:
        if not level.controls:
            return level
        scheme = Scheme(level.problem, self.marks, nodes)
        return replace(level, controls=central_controls(scheme, level.v, level.controls))

    def is_rough(self, level: Level) -> bool:
        """Whether something falls between the nodes, so that the error jumps about."""
        return (
            any(each.oblique or len(each.breaks()) > MOST_PINS[self.count] for each in self.marks)
            or (self.count > 1 and bool(level.exits.any() or self.problem.process.actions))
            or (bool(level.places) and not level.diffuses[0])
            or any(lands_anywhere(level.problem, x) for x in level.problem.process.landing)
        )

    @property
    def caveats(self) -> list[str]:
        return self.clearing.caveats if self.clearing else []
