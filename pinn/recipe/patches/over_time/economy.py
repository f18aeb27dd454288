"""One date's networks, from those of the dates that are already solved.

An implicit step is a stationary problem. For v, the pace is added to the discount, and the later
values to the payoff. For g, it is added to the rate of death, and the earlier masses enter.
"""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .....problem import Problem, prices
from .....problem.prices import Prices
from ...dates.economy import BaseEconomy, Path, Steady
from ...pieces import Pieces
from ...plan import Plan, Progress
from .. import checks, density, value
from ..agents import Agents
from ..hjb import Hjb
from ..library import PatchLibrary
from ..networks import Patchwork
from ..operators import Operators
from ..output import Solution
from ..units import Units, drawn, units_of

OF_THE_GOAL = 0.1
"""Policy iteration at one date ends at a change of this share of the goal."""
STEADY_GOAL = 1e-7
"""A steady state, and a step away from it, need more digits than the path itself."""
FADING = 0.1
"""Of the horizon."""
SHED_EVERY = 4
"""Dates between two attempts to do without viscosity."""


class Layout(NamedTuple):
    """The patches of all dates."""

    pieces: tuple[Pieces, ...]
    hidden: np.ndarray
    unit_count: int
    """Of the units along each state."""
    rounds: int = 0
    is_done: bool = False


def trained(hjb: Hjb, start: Patchwork, plan: Plan) -> tuple[Patchwork, float]:
    """v, from a start on the same patches, with its last loss. It stops only where mass leaves."""
    found = start._replace(masses=None, rounds=1, progress=Progress(error=10 * plan.goal))
    while True:
        found, _, residuals = value.step(hjb, found, plan)
        if value.is_settled(found, OF_THE_GOAL * plan.goal):
            break
    if hjb.may_exit:
        motion = value.policy_of(hjb, found).motion
        rows = hjb.rows(motion, found.viscosity, found.v)
        found = found._replace(stops=density.true_exits(hjb, found.v, found.stops, rows, motion))
    error = 0.0 if np.isfinite(found.v).all() else np.inf
    return found._replace(progress=Progress(error=error)), value.loss_of(hjb, found, residuals)


def moved(hjb: Hjb, networks: Patchwork, pace: float, earlier: np.ndarray) -> np.ndarray:
    """The masses after one step. `earlier` are those of earlier dates, with their weights."""
    policy = value.policy_of(hjb, networks)
    flow = density.flow_of(hjb, policy.motion, policy.chosen, networks.stops)
    factors = flow.factors(hjb, flow.absorbs, pace)
    return factors.masses(earlier + (0 if flow.entrants is None else flow.entrants)) * ~flow.absorbs


class PatchEconomy(BaseEconomy):
    new_library = PatchLibrary
    layout: Layout

    def on(self, layout: Layout) -> "PatchEconomy":
        """On these patches, as far as they reach. Nothing may have been trained in this economy."""
        found = copy(self)
        pairs = zip(self.last.first_pieces, layout.pieces, strict=True)
        is_same = all(np.array_equal(x.edges[[0, -1]], y.edges[[0, -1]]) for x, y in pairs)
        found.layout = (
            layout if is_same else layout._replace(pieces=self.with_edges_of(layout.pieces))
        )
        return found

    def with_edges_of(self, pieces: tuple[Pieces, ...]) -> tuple[Pieces, ...]:
        pairs = zip(self.last.first_pieces, pieces, strict=True)
        return tuple(
            x.with_edges(y.edges[(y.edges > x.edges[0]) & (y.edges < x.edges[-1])])
            for x, y in pairs
        )

    def rougher(self, factor: float) -> "PatchEconomy":
        """With one unit fewer, too."""
        count = self.layout.unit_count - 1
        layout = self.layout._replace(
            hidden=drawn(1, count, np.random.default_rng(0)), unit_count=count
        )
        return PatchEconomy(*self.given, factor).on(layout)

    @property
    def units(self) -> Units:
        return units_of(self.layout.hidden, self.layout.unit_count)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.last.grid(self.layout.pieces, self.units), self.last.ends)

    def hjb(self, problem: Problem, pace: float = 0.0, later: np.ndarray | float = 0.0) -> Hjb:
        return Hjb(Agents(problem, self.last), self.operators, pace, later)

    def _on_these_patches(self, steady: Steady) -> Solution:
        """Trained again, so that nothing moves unless the model does. A density on another range
        is only carried over."""
        own = steady.solution
        networks = own.networks.on(own.agents, self.layout.pieces, self.units)
        masses = None if own.masses is None else checks.masses_on(own, self.operators.grid)
        if own.problem.box != self.problem.box or not _have_like_ends(
            own.problem, self.last.problem
        ):
            return Solution(
                self.hjb(self.last.problem), networks._replace(masses=masses), own.missing
            )
        hjb, plan = self.hjb(own.problem), Plan(0, 0, 0, "lm", STEADY_GOAL)
        networks, _ = trained(hjb, networks._replace(sheds_viscosity=True), plan)
        if masses is not None:
            policy = value.policy_of(hjb, networks)
            flow = density.flow_of(hjb, policy.motion, policy.chosen, networks.stops)
            masses = (
                masses if isinstance(found := density.stationary(hjb, flow), str) else found.masses
            )
        return Solution(hjb, networks._replace(masses=masses), own.missing)

    @cached_property
    def steady(self) -> Solution:
        """The last steady state, or else the first."""
        steady = self.after or self.before
        assert steady
        return self._on_these_patches(steady)

    @cached_property
    def _first(self) -> Solution:
        assert self.before
        is_same = self.before is (self.after or self.before)
        return self.steady if is_same else self._on_these_patches(self.before)

    @cached_property
    def start(self) -> np.ndarray:
        assert self.before
        return np.asarray(self._first.masses) * self.before.mass_ratio

    def _steady_masses(self) -> np.ndarray:
        steady = self.after or self.before
        assert steady
        return np.asarray(self.steady.masses) * steady.mass_ratio

    def _gaps(self, hjb: Hjb, networks: Patchwork, masses: np.ndarray) -> np.ndarray:
        return prices.gaps(
            hjb.problem, Solution(hjb, networks._replace(masses=masses), None).totals
        )

    @cached_property
    def steady_gaps(self) -> np.ndarray:
        hjb = self.hjb(self.steady.problem.at(self.usual))
        return self._gaps(hjb, self.steady.networks, self._steady_masses())

    @cached_property
    def _first_gaps(self) -> np.ndarray:
        """Those of the first steady state, with the totals of its density on these patches."""
        assert self.before
        own = Solution(self._first.hjb, self._first.networks._replace(masses=self.start), None)
        names = own.totals.keys() & prices.inherited(self.problem)
        totals = {**self.before.scalars, **{name: own.totals[name] for name in names}}
        return prices.gaps(self.before.solution.problem.at(self.before.prices), totals)

    def gaps(
        self, solution: Solution, t: float = 0.0, rates: Mapping[str, float] = {}
    ) -> np.ndarray:
        """Less what these patches leave of the conditions in the two steady states.

        That of the first fades out. If a stock had to make up for it, prices would need a spike.
        """
        last = self.steady_gaps if self.after else 0.0
        is_alike = self.before and self.before.prices.keys() == self.usual.keys()
        first = self._first_gaps if is_alike else last
        return (
            super().gaps(solution, t, rates)
            - last
            - (first - last) * np.exp(-t / FADING / self.clock.length)
        )

    def gaps_after_steps(
        self, at: Prices, paces: np.ndarray, plan: Plan, rng: np.random.Generator
    ) -> np.ndarray:
        own, found = self.steady, np.zeros((paces.size, paces.size, len(at)))
        for k, backward in enumerate(paces):
            hjb = self.hjb(own.problem.at(at), backward, backward * own.networks.v)
            networks, _ = trained(hjb, own.networks, plan._replace(goal=STEADY_GOAL))
            for j, forward in enumerate(paces):
                masses = moved(hjb, networks, forward, forward * self._steady_masses())
                found[j, k] = self._gaps(hjb, networks, masses)
        return found - self.steady_gaps

    def last_value(self, plan: Plan, rng: np.random.Generator) -> Patchwork:
        if self.after:
            return self.steady.networks._replace(masses=None)
        hjb = self.hjb(self.last.problem)
        networks = Patchwork.zero(self.last, self.layout.pieces, self.units)
        v = np.fmax(self.problem.checked(self.last.objective.terminal, hjb.points), hjb.floor)
        controls = value.policy_of(hjb, networks).controls
        return networks._replace(
            v=v,
            controls=controls,
            is_chosen=True,
            sheds_viscosity=True,
            progress=Progress(error=0.0),
        )

    def v_at(self, path: Path, place: int) -> np.ndarray:
        return path.values[self.calendar.dates.size - 1 - place].v

    def dated(self, path: Path, place: int) -> Hjb:
        """The agents of one date, who look forward to the later values."""
        pace, others, weights = self.calendar.difference(place, 1)
        later = sum(x * self.v_at(path, k) for k, x in zip(others, weights, strict=True))
        return self.hjb(self.problem_at(path, place), pace, later)

    def value_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[Patchwork, float]:
        start = path.values[-1]
        return trained(
            self.dated(path, place),
            start._replace(sheds_viscosity=start.sheds_viscosity or place % SHED_EVERY == 0),
            plan,
        )

    def earlier(self, path: Path, place: int) -> tuple[float, np.ndarray]:
        """The pace of g's step, and the earlier masses with their weights."""
        pace, others, weights = self.calendar.difference(place, -1)
        return pace, np.tensordot(weights, [path.densities[k] for k in others], 1)

    def density_step(
        self, path: Path, place: int, plan: Plan, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        hjb = self.hjb(self.problem_at(path, place))
        return moved(hjb, self.value(path, place), *self.earlier(path, place)), 0.0

    def solution(self, path: Path, place: int) -> Solution:
        masses = path.densities[place] if self.has_start else None
        networks = self.value(path, place)._replace(masses=masses)
        return Solution(
            self.hjb(self.problem_at(path, place)), networks, self.missing, is_stationary=False
        )


def _have_like_ends(one: Problem, other: Problem) -> bool:
    return [x.kind for *_, x in one.ends] == [x.kind for *_, x in other.ends]
