"""The agents' problems at all prices and cuts, and the steps that train their networks."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....models.declared.cuts import escape
from ....models.exits import NEVER_LEAVE
from ....problem import Problem
from ....problem.prices import Prices
from .. import density
from ..density import Density
from ..plan import Plan, Progress
from . import cuts, population, value
from .choices import Agents, first_controls
from .output import Solution
from .value import Value


class Fit(NamedTuple):
    """The networks at some prices, with the cuts in one place."""

    prices: Prices
    folds: tuple[float, ...]
    """How far the cut on each end is beyond the declared one."""
    value: Any
    """v's networks, with their `progress`."""
    density: Density | str | None = None
    """Or why there is none, which is empty if `value` holds it; or None, before v is done."""
    is_warm: bool = False
    """Whether v began as that of other prices."""


class Library(ABC):
    """What the schedule needs in any number of states. Each problem is made only once."""

    rough_goal: ClassVar[float]
    """While prices are still sought across their ranges."""
    settled: ClassVar[float]
    """A cut is in place once its move changes things by this many times the goal."""
    cleared: ClassVar[float]
    """The same for the move that is left for the prices, as a share of their ranges."""
    lost: ClassVar[float]
    """With a larger error, networks that began from those at other prices begin from nothing."""
    folds: ClassVar[tuple[float, ...]]
    """How far each trial moves the cuts from the declared ones, in factors of e of the distance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        cut = dict.fromkeys(problem.states[axis] for axis, *_ in problem.cut_ends)
        self.cut_state = " or ".join(cut or problem.states)
        self.escape = NEVER_LEAVE if problem.process.entry else escape(self.cut_state)
        """Why there is no density, if the mass only follows a cut outward."""
        self._agents: dict[tuple[float, ...], Any] = {}
        self._latest: tuple[Fit, Any] | None = None

    def agents(self, at: Prices, folds: tuple[float, ...] = ()) -> Any:
        folds = folds or (0.0,) * len(self.problem.ends)
        if (key := (*at.values(), *folds)) not in self._agents:
            self._agents[key] = self.new_agents(cuts.cut_at(self.problem.at(at), folds))
        return self._agents[key]

    def solution(self, fit: Fit) -> Any:
        assert fit.density is not None
        if not (self._latest and self._latest[0] is fit):
            self._latest = fit, self.new_solution(fit)
        return self._latest[1]

    def folds_for(self, at: Prices, trial: int) -> tuple[float, ...]:
        problem, most = self.problem, self.folds[trial]
        return tuple(
            cuts.safe_folds(partial(self.far_out, at, axis, side), most, bool(problem.controls))
            if end.is_cut
            else 0.0
            for axis, side, end in problem.ends
        )

    def first_fit(self, at: Prices, trial: int, plan: Plan, rng: np.random.Generator) -> Fit:
        folds = self.folds_for(at, trial)
        return Fit(at, folds, self.first_value(self.agents(at, folds), plan, rng))

    @abstractmethod
    def new_agents(self, problem: Problem) -> Any: ...

    @abstractmethod
    def new_solution(self, fit: Fit) -> Any: ...

    @abstractmethod
    def far_out(self, at: Prices, axis: int, side: int, folds: np.ndarray) -> cuts.FarOut:
        """The model's functions so far beyond a declared cut, under the first policy."""

    @abstractmethod
    def first_value(self, agents: Any, plan: Plan, rng: np.random.Generator) -> Any: ...

    @abstractmethod
    def carried_over(self, fit: Fit, at: Prices, keeps_splits: bool) -> Fit:
        """The start that one solution gives for other prices, or another model's parameters."""

    @abstractmethod
    def value_step(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> tuple[Any, float]:
        """With its loss."""

    @abstractmethod
    def require_best_controls(self, fit: Fit, plan: Plan) -> None: ...

    @abstractmethod
    def first_density(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> Density | str: ...

    def density_step(
        self, fit: Fit, plan: Plan, rng: np.random.Generator
    ) -> tuple[Density | str, float]:
        """For a density that has pieces of its own."""
        assert isinstance(fit.density, Density)
        people = population.population_of(self.agents(fit.prices, fit.folds), fit.value)
        return density.step(people, fit.density, plan, rng)


def far_out(agents: Agents, side: int, folds: np.ndarray) -> cuts.FarOut:
    controls = first_controls(agents, x := agents.interval.beyond(side, folds))
    payoff, *others, _ = agents.motion(x, controls)
    return cuts.FarOut(payoff, agents.values(agents.objective.exit_value, x), others)


class LineLibrary(Library):
    """In one continuous state."""

    rough_goal, settled, cleared, lost = 1e-5, 100.0, 10.0, 1e-3
    folds = (6.0, 12.0, 20.0, 30.0, 44.0, 64.0, 96.0)

    def new_agents(self, problem: Problem) -> Agents:
        return Agents(problem)

    def new_solution(self, fit: Fit) -> Solution:
        assert fit.density is not None
        return Solution(self.agents(fit.prices, fit.folds), fit.value, fit.density)

    def far_out(self, at: Prices, axis: int, side: int, folds: np.ndarray) -> cuts.FarOut:
        return far_out(self.agents(at), side, folds)

    def first_value(self, agents: Agents, plan: Plan, rng: np.random.Generator) -> Value:
        return value.first_value(agents, plan, rng)

    def carried_over(self, fit: Fit, at: Prices, keeps_splits: bool) -> Fit:
        old = fit.value._replace(moves=0, progress=Progress())
        splits = old.splits if keeps_splits else np.zeros(0)
        own = value.laid_out(self.agents(at, fit.folds), old, splits, old.exits)
        return Fit(at, fit.folds, own, is_warm=True)

    def value_step(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> tuple[Value, float]:
        return value.step(self.agents(fit.prices, fit.folds), fit.value, plan, rng)

    def require_best_controls(self, fit: Fit, plan: Plan) -> None:
        value.require_best_controls(self.agents(fit.prices, fit.folds), fit.value, plan)

    def first_density(self, fit: Fit, plan: Plan, rng: np.random.Generator) -> Density | str:
        return population.first_density(self.agents(fit.prices, fit.folds), fit.value, plan, rng)
