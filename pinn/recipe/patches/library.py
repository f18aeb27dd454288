"""The steps of training in two states: policies, then the density, then finer pieces."""

import numpy as np

from ....problem import Problem
from ....problem.prices import Prices
from ....problem.standstill import with_feasible_cuts
from ..agents import cuts
from ..agents.library import Fit, Library
from ..agents.prices import UNSOLVED
from ..plan import PATIENCE, Plan, Progress
from . import density, refinement, thinning, value
from .agents import Agents
from .focus import on_the_focus
from .hjb import Hjb
from .networks import Patchwork
from .operators import Operators
from .output import Solution
from .units import COUNTS, count_for, drawn, units_of

MOST_ROUNDS = 24
NEAR_THE_GOAL = 5.0
"""Times the goal: an error that ends the splitting, if it has ceased to fall."""
FIRST_CHANGE, OF_THE_GOAL = 1e-3, 0.1
"""Policy iteration ends at the first change of v while all patches have viscosity, and later at
this share of the goal."""
EASILY, FREE_ROUNDS = 14, 4
"""Finer patches try to do without viscosity if so many policies were enough for the last ones, and
in any case in so many first rounds."""
ROUGH_SHARE = 0.15
"""Of the most points, while prices are still sought across their ranges."""


class PatchLibrary(Library):
    rough_goal, lost, settled, cleared = 2e-4, 0.05, 10.0, 0.1
    folds = (2.0, 5.0, 9.0, 15.0, 28.0, 60.0)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._hjb: tuple[Patchwork, Hjb] | None = None

    def new_agents(self, problem: Problem) -> Agents:
        return with_feasible_cuts(problem, _that_can_stay) if problem.cut_ends else Agents(problem)

    def hjb(self, agents: Agents, networks: Patchwork) -> Hjb:
        """The last is kept, and serves other prices on the same patches with its derivatives."""
        last, hjb = self._hjb or (None, None)
        if not (
            last and hjb and last.has_pieces(networks.pieces) and last.hidden is networks.hidden
        ):
            hjb = Hjb(agents, Operators(networks.grid(agents), agents.ends))
        elif hjb.agents is not agents:
            is_alike = hjb.agents.breaks == agents.breaks
            hjb = Hjb(
                agents, hjb.operators if is_alike else Operators(networks.grid(agents), agents.ends)
            )
        self._hjb = networks, hjb
        return hjb

    def new_solution(self, fit: Fit) -> Solution:
        hjb = self.hjb(self.agents(fit.prices, fit.folds), fit.value)
        return Solution(hjb, fit.value, str(fit.density) or None)

    def far_out(self, at: Prices, axis: int, side: int, folds: np.ndarray) -> cuts.FarOut:
        agents = self.agents(at)
        x, process = agents.problem.intervals[axis].beyond(side, folds), agents.problem.process
        formulas = (
            agents.objective.payoff,
            agents.objective.exit_value,
            *process.drift,
            *process.volatility,
        )
        payoff, exit_value, *rest = (agents.on_lines(each, axis, x) for each in formulas)
        return cuts.FarOut(payoff, exit_value, rest)

    def first_value(self, agents: Agents, plan: Plan, rng: np.random.Generator) -> Patchwork:
        return _untrained(agents, plan.depth, count_for(plan.width), rng)

    def carried_over(self, fit: Fit, at: Prices, keeps_splits: bool) -> Fit:
        old, before, agents = fit.value, *(self.agents(x, fit.folds) for x in (fit.prices, at))
        pieces = agents.first_pieces
        if (
            before.problem.box != agents.problem.box
            or before.breaks != agents.breaks
            or not keeps_splits
            and old.v.size > 2 * agents.grid(pieces, old.units).size
        ):
            old = old.on(agents, pieces)._replace(sheds_viscosity=True)
        old = thinning.anew(thinning.best(old)._replace(rounds=1, progress=Progress()))
        return Fit(at, fit.folds, old, is_warm=True)

    def value_step(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> tuple[Patchwork, float]:
        hjb = self.hjb(agents := self.agents(fit.prices, fit.folds), fit.value)
        found, factors, residuals = value.step(hjb, fit.value, plan)
        loss = value.loss_of(hjb, found, residuals)
        if not np.isfinite(found.v).all():
            return fit.value._replace(progress=Progress(is_done=True)), loss
        if thinning.has_failed(hjb, found):
            return thinning.after_a_failure(found), loss
        is_first = fit.value.is_first
        tolerance = thinning.OF_A_STAGE if found.thinning.is_gradual else OF_THE_GOAL * plan.goal
        if not value.is_settled(found, FIRST_CHANGE if is_first else tolerance):
            return found, loss
        if thinning.is_under_way(found):
            return thinning.next_stage(found), loss
        value.require_best_controls(hjb, found, with_rules=False)
        rounds = found.rounds + 1
        if is_first:
            return thinning.after_the_first(
                found._replace(rounds=rounds, progress=Progress())
            ), loss
        policy = value.policy_of(hjb, found)
        rows = hjb.rows(policy.motion, found.viscosity, found.v)
        absorbs = density.true_exits(hjb, found.v, found.stops, rows, policy.motion)
        flow = density.flow_of(hjb, policy.motion, policy.chosen, absorbs)
        people = density.stationary(hjb, flow)
        found = found._replace(masses=people if isinstance(people, str) else people.masses)
        found = thinning.after_a_round(found)
        visits = factors.masses(on_the_focus(hjb))
        errors, error = refinement.errors_of(
            hjb, found, policy, visits, None if isinstance(people, str) else people
        )
        most = plan.points * (ROUGH_SHARE if plan.goal >= self.rough_goal else 1)
        pieces = refinement.split(hjb.grid, errors, plan.goal, int(most))
        progress = found.progress.after(max(x.max() for x in errors))._replace(error=error)
        has_stalled = progress.idle >= PATIENCE and progress.least < NEAR_THE_GOAL * plan.goal
        if found.has_pieces(pieces) or rounds >= MOST_ROUNDS or has_stalled:
            if not found.has_peaks and value.has_several_peaks(hjb, found):
                return found._replace(has_peaks=True, rounds=1, progress=Progress()), loss
            return thinning.best(found)._replace(
                rounds=rounds, progress=progress._replace(is_done=True)
            ), loss
        sheds = found.progress.steps <= EASILY or rounds <= FREE_ROUNDS
        found = found._replace(rounds=rounds, sheds_viscosity=sheds, progress=progress)
        return thinning.anew(found.on(agents, pieces)), loss

    def require_best_controls(self, fit: Fit, plan: Plan) -> None:
        hjb = self.hjb(self.agents(fit.prices, fit.folds), fit.value)
        value.require_best_controls(hjb, fit.value, with_rules=True)

    def first_density(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> str:
        """The networks of g were trained with those of v. This is empty if there are such."""
        masses = fit.value.masses
        return "" if isinstance(masses, np.ndarray) else masses or UNSOLVED


def _untrained(agents: Agents, depth: int, count: int, rng: np.random.Generator) -> Patchwork:
    return Patchwork.zero(agents, agents.first_pieces, units_of(drawn(depth, count, rng), count))


def _that_can_stay(problem: Problem) -> Agents:
    """It raises `CannotStay` if the first policy finds no controls that keep inside."""
    agents = Agents(problem)
    networks = _untrained(agents, 1, COUNTS[0], np.random.default_rng(0))
    hjb = Hjb(agents, Operators(networks.grid(agents), agents.ends))
    hjb.require_valid(value.policy_of(hjb, networks).chosen)
    return agents
