"""v backward and the mass forward by implicit steps, at a given path of prices.

    rate v - payoff - A v = (v_later - v) / dt,      (g - g_earlier) / dt = A* g - death g + entry.

Each step has the parameters and the prices of its last date, and the conditions are read there too.
So a price moves the totals of its own date, even where it only acts through a flow.
A price's derivative in time is a difference toward the date at which that price is given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...models import SolveError
from ...models.exits import named_thresholds
from ...numerics.clock import Clock
from ...problem import Problem, prices
from ...problem.landmarks import Landmarks
from ...problem.prices import Quotes
from ..core.density import discounted_masses
from ..core.grid import Grid
from ..monotone.flow import ExitSet, Flow, flow_of
from ..monotone.level import TOLERANCE, above_obstacle, residual_for
from ..monotone.policy import Guess, solve_policy
from ..monotone.scheme import Nodes, Scheme

FIRST_RESIDUAL = 1e-7
"""Of the HJB, at a first guess of the prices."""


class Step(NamedTuple):
    """The agents' problem from one date to the next. v is that of the first."""

    problem: Problem
    """At the step's parameters and prices."""
    v: np.ndarray
    controls: dict[str, np.ndarray]
    stops: np.ndarray
    flow: Flow
    residuals: dict[str, float]
    acts: np.ndarray

    @property
    def fields(self) -> dict[str, np.ndarray]:
        return {"v": self.v, **self.controls}

    def guess(self, v: np.ndarray) -> Guess:
        return Guess(v, np.array(list(self.controls.values())), True, self.acts)


class Path(NamedTuple):
    """All but the masses have an entry for each step."""

    quotes: np.ndarray
    steps: list[Step]
    masses: list[np.ndarray | None]
    scalars: list[dict[str, float]]
    gaps: np.ndarray


def moved(masses: np.ndarray, flow: Flow, length: float) -> np.ndarray:
    """By one implicit step."""
    arriving = masses / length + (0 if flow.entrants is None else flow.entrants)
    rate = flow.death + 1 / length
    return discounted_masses(flow.generator, rate, flow.stops, arriving, masses, 1e-13)


@dataclass(frozen=True, eq=False)
class Mesh:
    """One grid and its dates, with what is given at both ends of time."""

    problem: Problem
    marks: Sequence[Landmarks]
    clock: Clock
    quotes: Quotes
    nodes: Nodes
    dates: np.ndarray
    first_masses: np.ndarray | None
    last: Guess
    anchors: Mapping[str, float]
    """As from `prices.anchors_of`."""

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.dates)

    def date_of(self, step: int) -> float:
        """When a step's parameters are read."""
        t = self.dates[step + 1]
        return self.clock.sides(t)[0] if t in self.clock.jumps else t

    def differences(self, price: str) -> np.ndarray:
        """The matrix that gives a price's derivative at each step, from its gaps to its anchor."""
        lengths = self.lengths
        if self.problem.fields[price].is_predetermined:
            return (np.eye(lengths.size) - np.eye(lengths.size, k=-1)) / lengths[:, None]
        ahead = np.append(lengths[1:], lengths[-1])
        return (np.eye(lengths.size, k=1) - np.eye(lengths.size)) / ahead[:, None]

    def _rates(self, steps: Sequence[Step]) -> dict[str, np.ndarray]:
        return {
            rate: self.differences(name)
            @ [x.problem.values[name] - self.anchors[name] for x in steps]
            for name, rate in self.problem.rates.items()
        }

    def nodes_for(self, agents: Problem) -> Nodes:
        """With the regimes at the values that they have for these agents."""
        if not self.problem.has_moving_regimes:
            return self.nodes
        axes = self.nodes.grid.axes[: len(self.marks)]
        return Nodes(agents.dimensions, Grid((*axes, *agents.regimes.values())))

    def scheme(self, agents: Problem) -> Scheme:
        return Scheme(agents, self.marks, self.nodes_for(agents))

    def _step(
        self, scheme: Scheme, guess: Guess, boundary: ExitSet | None, residual: float
    ) -> Step:
        policy = solve_policy(scheme, guess, residual_for(scheme.problem, residual))
        if scheme.objective.exit_value:
            policy = policy._replace(stops=policy.stops & policy.chain.loses(policy.v))
        flow = flow_of(scheme, policy, boundary)
        own = policy.v, policy.controls, policy.stops, flow, policy.residuals, policy.acts
        return Step(scheme.problem, *own)

    def backward(self, quotes: np.ndarray, near: Path | None, frozen: bool) -> list[Step]:
        """With `frozen`, mass leaves where it did on the path `near`, whatever is best now."""
        found, later, guess = list[Step](), self.last.v, self.last
        scheme, shift, stops = None, 0.0, np.zeros(1, bool)
        residual = FIRST_RESIDUAL if quotes.size and not near else TOLERANCE
        for n in reversed(range(len(quotes))):
            agents = self.problem.at_date(self.date_of(n), self.quotes.prices(quotes[n]))
            if scheme is None or agents is not scheme.problem:
                scheme = self.scheme(agents)
            scheme.step, before = (self.lengths[n], later), near and near.steps[n]
            if before:
                guess, stops = before.guess(before.v + shift), before.stops
            if scheme.objective.exit_value:
                guess = guess._replace(v=above_obstacle(guess.v, stops, scheme.obstacle))
            step = self._step(
                scheme, guess, before.flow.boundary if before and frozen else None, residual
            )
            later, guess, stops = step.v, step.guess(step.v), step.stops
            shift = step.v - before.v if before else 0.0
            found.append(step)
        return found[::-1]

    def path(self, quotes: np.ndarray, near: Path | None = None, frozen: bool = False) -> Path:
        steps, masses = self.backward(quotes, near, frozen), [self.first_masses]
        scalars, gaps, rates = [], [], self._rates(steps)
        for n, step in enumerate(steps):
            now = masses[-1]
            masses.append(now := None if now is None else moved(now, step.flow, self.lengths[n]))
            if now is not None and not now.any():
                raise SolveError(f"By t = {self.dates[n + 1]:.3g} every agent has left.")
            scalars.append(
                self.scalars(step.problem, step, now) | {k: x[n] for k, x in rates.items()}
            )
            gaps.append(prices.gaps(step.problem, scalars[-1]))
        return Path(quotes, steps, masses, scalars, np.array(gaps))

    def scalars(
        self, problem: Problem, step: Step, masses: np.ndarray | None, names: Sequence[str] = ()
    ) -> dict[str, float]:
        """With the statistics that the conditions take, and those with these `names`."""
        given, names = (problem, self.nodes_for(problem), masses, step.fields), [*names]
        statistics = step.flow.statistics(*given, names + prices.statistics_read(problem))
        return named_thresholds(step.flow.thresholds) | step.flow.totals(*given) | statistics

    def residuals(self, path: Path) -> dict[str, float]:
        """The largest over the steps, and the mass that the books lose or gain over all."""
        found = {k: max(x.residuals[k] for x in path.steps) for k in path.steps[0].residuals}
        if (first := self.first_masses) is None:
            return found
        expected, worst = first.sum(), 0.0
        for length, step, before, now in zip(
            self.lengths, path.steps, path.masses, path.masses[1:], strict=False
        ):
            assert before is not None and now is not None
            flow = step.flow
            entered = 0.0 if flow.entrants is None else flow.entrants[~flow.stops].sum()
            left = flow.generator.apply_transpose(now)[flow.stops].sum() + (flow.death * now).sum()
            expected += length * (entered - left) - before[flow.stops].sum()
            worst = max(worst, abs(now.sum() - expected) / max(first.sum(), now.sum()))
        return found | {"mass_balance": float(worst)}
