"""One agent's problem and the stationary distribution, on one grid.

The masses m at the nodes solve (A - death)' m + entry = 0 where the process goes on, with the same
matrix A that gave v. With no entry, they are the chain's invariant distribution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.answers import agents
from ...data.answers.tails import Summed, summed, tails_of
from ...data.answers.tilting import cohort_means, with_cohort_means, with_cohorts_of, with_totals
from ...data.mesh import resample
from ...models.contract import Answer
from ...models.exits import NO_WAY_ACROSS, NOBODY_STAYS, named_thresholds
from ...problem import Problem
from ...problem.actions import acts_of
from ...problem.landmarks import Landmarks
from ...problem.prices import statistics_read
from ..core.density import NoStationaryDensity, balance_residuals, stationary_masses
from ..core.grid import Grid
from .flow import Flow, flow_of
from .policy import Guess, Policy, solve_policy
from .scheme import Nodes, Scheme, edge

TOLERANCE = 1e-10
"""On the HJB's relative residual."""
ITERATIVE_TOLERANCE = 1e-6
"""With three states, whose linear equations are themselves solved by iteration."""
SMOOTH = 0.05
"""On an end, a g within this share of its extension from inside is taken to be smooth there."""


def density_of(masses: np.ndarray, grid: Grid, problem: Problem) -> np.ndarray:
    """An end's half cell gives g to first order only, so a smooth g is extended there."""
    g = masses / (cells := grid.cell_sizes())
    for axis, side, _ in problem.ends:
        on_end, beside, third = (g[edge(axis, side, depth)] for depth in range(3))
        extended = beside * (beside / (third + 1e-300)).clip(0, 2)
        np.copyto(on_end, extended, where=np.abs(extended - on_end) < SMOOTH * on_end)
    return with_cohorts_of(problem, g * cells, masses) / cells


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, in masses at the nodes."""

    problem: Problem
    """At the prices, if there are any."""
    grid: Grid
    v: np.ndarray
    controls: dict[str, np.ndarray]
    obstacle: np.ndarray
    exits: np.ndarray
    masses: np.ndarray | None
    missing_density: str | None
    thresholds: list[float]
    totals: dict[str, float]
    residuals: dict[str, float]
    diffuses: list[bool]
    """Along each continuous state, whether the scheme is of second order."""
    binding: list[tuple[str, int]]
    """The ends that hold a state back somewhere."""
    prices: dict[str, float] = field(default_factory=dict)
    tails: Summed | None = None
    """If some part of the moments is summed as a series."""
    at_jumps: dict[str, np.ndarray] = field(default_factory=dict)
    """The choices at jumps, and for each impulse and push, where it is used."""
    pins: Sequence[float] = ()
    """In one state: the edges of those regions, and the points of return."""
    statistics: Callable[[], dict[str, float]] = dict
    """It gives those that a trial of some prices has left out."""

    @property
    def infinite(self) -> dict[str, float]:
        """The moments whose series diverge, each as plus or minus infinity."""
        return self.tails.infinite() if self.tails else {}

    @property
    def places(self) -> list[float]:
        """On which a finer grid should have nodes."""
        return [*self.thresholds, *self.pins]

    @property
    def scalars(self) -> dict[str, float]:
        return self.prices | named_thresholds(self.thresholds) | self.totals | self.infinite

    def guess(self) -> Guess:
        """For another solve on the same grid."""
        acts = acts_of(self.problem, self.at_jumps, self.v.shape)
        return Guess(self.v, np.array(list(self.controls.values())), True, acts)

    def _with_cohort_means(self, g: np.ndarray) -> np.ndarray:
        """Those of the masses, if a state is an age."""
        problem, cells = self.problem, self.grid.cell_sizes()
        for axis, x in enumerate(self.grid.points[: len(problem.states)]):
            if self.masses is not None and problem.age not in (None, axis):
                means = cohort_means(problem, self.masses, x)
                g = with_cohort_means(problem, g * cells, x, means) / cells
        return g

    def answer(self) -> Answer:
        fields = {"v": self.v, "exits": self.exits, **self.controls, **self.at_jumps}
        problem, body = self.problem, self.tails.body if self.tails else 1.0
        if self.masses is not None:
            g = density_of(self.masses, self.grid, problem)
            own = self.totals.keys() - (self.tails.in_tails() if self.tails else ())
            totals = {name: self.totals[name] for name in own}
            fields["g"] = self._with_cohort_means(
                with_totals(problem, self.grid.axes, g, fields, totals)
            )
        return agents.answer(
            problem, self.grid.axes, fields, self.scalars, self.missing_density, body
        )

    @cached_property
    def dataset(self) -> xr.Dataset:
        return datasets.assemble(self.problem.model, self.answer())


def above_obstacle(v: np.ndarray, exits: np.ndarray, obstacle: np.ndarray) -> np.ndarray:
    """A guess at v that shows where to exit: elsewhere it is a little above the obstacle."""
    v = np.maximum(v, obstacle)
    return np.where(exits, obstacle, v + 1e-12 * abs(v) + 1e-300)


def with_true_exits(scheme: Scheme, policy: Policy) -> Policy:
    """It stops where v is the exit value to rounding, and staying would really be worse."""
    if not scheme.objective.exit_value:
        return policy
    v = policy.v
    stops = policy.stops | (v - scheme.obstacle < 1e-13 * np.abs(v))
    return policy._replace(stops=stops & (policy.chain.loses(v) | (v == 0)))


def masses_of(
    scheme: Scheme, policy: Policy, flow: Flow, guess: np.ndarray | None = None
) -> np.ndarray:
    """The stationary ones. It raises `NoStationaryDensity` if there are none, or several."""
    problem = scheme.problem
    if problem.process.no_density:
        raise NoStationaryDensity(problem.process.no_density)
    if flow.entrants is None and (place := scheme.trap(policy.chosen)):
        raise NoStationaryDensity(NO_WAY_ACROSS.format(place))
    # Agents who choose, or are constrained, may all end up at one end.
    gathers = bool(problem.controls) or any(x.kind == "constraint" for *_, x in problem.ends)
    masses = stationary_masses(
        flow.generator, flow.stops, flow.entrants, guess, death=flow.death, atoms=gathers
    )
    if not masses.any():
        raise NoStationaryDensity(NOBODY_STAYS)
    return masses


def _guess(near: Level, scheme: Scheme) -> Guess:
    v, exits, controls = near.v, near.exits, list(near.controls.values())
    if not (same := near.grid is scheme.grid):
        axes = near.grid.axes, scheme.grid.axes
        v, *controls = (resample(x, *axes) for x in (v, *controls))
        exits = resample(exits, *axes) == 1 if exits.any() else np.zeros(1, bool)
    if scheme.objective.exit_value:
        v = above_obstacle(v, exits, scheme.obstacle)
    axes = near.grid.axes, scheme.grid.axes
    used = {x.name: resample(near.at_jumps[x.name], *axes) > 0.999 for x in scheme.process.actions}
    acts = acts_of(scheme.problem, used, v.shape)
    return Guess(v, np.array(controls), same, acts)


def _masses_near(near: Level, grid: Grid) -> np.ndarray | None:
    """A start for the solvers that iterate. Those of jumps gain even from another grid's."""
    if near.grid is grid or near.masses is None:
        return near.masses
    if near.problem.process.jumps and not near.problem.process.actions:
        g = near.masses / near.grid.cell_sizes()
        return resample(g, near.grid.axes, grid.axes) * grid.cell_sizes()
    return None


def _centred_in_age(problem: Problem, masses: np.ndarray) -> np.ndarray:
    """A node's mass is that of all ages up to the next node, so half of it belongs to each."""
    axis = problem.age
    assert axis is not None
    return (
        masses + np.roll(masses, int(np.sign(problem.number(problem.process.drift[axis]))), axis)
    ) / 2


def residual_for(problem: Problem, tolerance: float = TOLERANCE) -> float:
    return max(tolerance, ITERATIVE_TOLERANCE * (len(problem.states) > 2))


def solve_on(
    problem: Problem,
    marks: Sequence[Landmarks],
    nodes: Nodes,
    near: Level | None = None,
    tolerance: float = TOLERANCE,
    stands_alone: bool = False,
    is_a_trial: bool = False,
) -> Level:
    """One that `stands_alone` is no end of a path, and so need not be the chain's own to the digit.

    Its moments take in their tails, and its masses are centred in age. A trial of some prices
    has only those statistics that the conditions take.
    """
    scheme, grid = Scheme(problem, marks, nodes), nodes.grid
    guess = _guess(near, scheme) if near else None
    policy = with_true_exits(scheme, solve_policy(scheme, guess, residual_for(problem, tolerance)))
    v, obstacle, residuals = policy.v, scheme.obstacle, policy.residuals
    flow, missing = flow_of(scheme, policy), None
    same = _masses_near(near, grid) if near else None
    try:
        masses = masses_of(scheme, policy, flow, same)
        if flow.entrants is not None:
            arguments = flow.generator, flow.stops, flow.entrants
            residuals |= balance_residuals(*arguments, masses, flow.death)
    except NoStationaryDensity as error:
        masses, missing = None, str(error)
    if stands_alone and masses is not None and problem.age is not None:
        masses = _centred_in_age(problem, masses)
    fields, tails = {"v": v, **policy.controls}, None
    if stands_alone and masses is not None and (own := tails_of(problem, marks)):
        means, tails = summed(problem, nodes.beside, masses, fields, own, flow.held)
        totals = flow.totals(problem, nodes, masses, fields, means)
    else:
        totals = flow.totals(problem, nodes, masses, fields)
    means = tails.of_variables if tails else {}
    statistics = partial(flow.statistics, problem, nodes, masses, fields, means=means)
    totals |= statistics(statistics_read(problem) if is_a_trial else None)
    return Level(
        problem,
        grid,
        v,
        policy.controls,
        obstacle,
        flow.exits,
        masses,
        missing,
        flow.thresholds,
        totals,
        residuals,
        flow.diffuses,
        [problem.outputs.atoms[name] for name, x in flow.held.items() if x.any()],
        tails=tails,
        at_jumps=flow.jumps.fields,
        pins=flow.jumps.pins,
        statistics=statistics if is_a_trial and problem.outputs.statistics else dict,
    )
