"""Where a steady state's infinite ranges are cut, and what that adds to its stated errors."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import InputError, NoEquilibrium, SolveError
from ...models.errors import listed
from ...problem import Problem
from ...problem.landmarks import Landmarks
from ...problem.outcomes import laws_of
from ...problem.prices import totals_read
from ...problem.standstill import CannotStay, with_feasible_cuts
from ..core.grid import Grid
from .grids import Grids
from .level import Level, solve_on
from .moves import Costs, Solve, Trial, changes_between, placed, without_density
from .scheme import Nodes

Built = TypeVar("Built")

RESTARTS = (0, 6, 13)
"""The first cuts may be too near for the model to have any equilibrium. These are then tried."""
HELD_BACK = 0.01
"""Of the mass, on the cuts themselves."""
ENOUGH = 0.1
"""The share of the tolerance that a cut may cost."""
MOST_PIECES = {1: 256, 2: 64, 3: 32}
"""Of a draw, by the number of states."""
REST_OF_THE_WAY = 2.0
"""The cost of a cut, over its distance from the farthest one. The moves to come sum to less than
the last, once that is small."""


def at_first_cuts(problem: Problem, build: Callable[[Problem], Built]) -> Built:
    """What `build` makes of the nearest cuts at which the model has a solution."""
    failures = []
    for folds in RESTARTS[: len(RESTARTS) if problem.prices and problem.cut_ends else 1]:
        for axis, side, _ in problem.cut_ends if folds else ():
            problem = problem.with_cut(
                axis, side, float(problem.intervals[axis].beyond(side, folds))
            )
        try:
            return with_feasible_cuts(problem, build)
        except CannotStay:
            raise
        except SolveError as error:
            failures.append(error)
        except InputError:
            # Further out, the functions may overflow.
            if not failures:
                raise
    raise failures[-1]


class Cuts(NamedTuple):
    grids: Grids
    costs: Costs

    def add_costs(self, dataset: xr.Dataset, level: Level) -> None:
        """With the error of summing each tail as a series."""
        scalars, costs = datasets.scalars_of(dataset), dict(self.costs)
        fields = max((x for name, x in costs.items() if name not in scalars), default=0.0)
        for name, error in level.tails.errors.items() if level.tails else ():
            size = datasets.size_of(dataset, name, scalars[name])
            costs[name] = costs.get(name, 0) + abs(error) / size * (name not in level.infinite)
        if not costs:
            return
        # Through the prices, a change in any total that they depend on reaches everything.
        read = totals_read(self.grids.problem)
        least = max((costs.get(name, 0) for name in read), default=0.0)
        for key, variable in dataset.data_vars.variables.items():
            name = str(key)
            own = costs.get("g" if name == "g_c" else name, fields)
            cost = REST_OF_THE_WAY * max(own, least)
            if name not in scalars:
                variable.attrs["relative_uncertainty"] += cost
            elif np.isfinite(value := scalars[name]):
                variable.attrs["uncertainty"] += cost * datasets.size_of(dataset, name, value)


def _trial(level: Level) -> Trial:
    return Trial(level.problem, level.grid, {"v": level.v, **level.controls}, level)


def steady_trials(
    first: Level, marks: Sequence[Landmarks], stands_alone: bool
) -> tuple[Trial, Solve]:
    """The first trial, and how the others are made. The prices stay as they are."""

    def solve(problem: Problem, grid: Grid, near: Trial) -> Trial:
        nodes = Nodes(problem.dimensions, grid)
        return _trial(solve_on(problem, marks, nodes, near.level, stands_alone=stands_alone))

    return _trial(first), solve


def _is_held_back(level: Level) -> bool:
    if level.masses is None:
        return False
    on_cuts = sum(level.masses.take(-side, axis).sum() for axis, side, _ in level.problem.cut_ends)
    return on_cuts > HELD_BACK * level.masses.sum()


def enough_pieces(first: Trial, solve: Solve, enough: float) -> tuple[int, Costs]:
    """The pieces of continuous draws are doubled, until a coarse solution no longer feels it.

    With their number comes what the next doubling changes.
    """
    trial, problem = first, first.problem
    if all(
        x.are_atoms for jump in problem.process.landing for x in laws_of(problem, jump).values()
    ):
        return problem.process.pieces, {}
    while True:
        pieces = trial.problem.process.pieces
        finer = solve(trial.problem.with_pieces(2 * pieces), trial.grid, trial)
        changes = changes_between(trial, finer, with_density=True)
        if max(changes.values()) <= enough or pieces >= MOST_PIECES[len(problem.states)]:
            return pieces, changes
        trial = finer


def cuts_for(
    problem: Problem, tolerance: float | None, stands_alone: bool = True
) -> Iterator[Cuts]:
    """For a steady state: first the cuts that are far enough, and then nearer ones."""
    for grids, costs in _cuts_for(problem, tolerance, stands_alone):
        # With no noise, v may jump, and then feels the law's density between a pilot's nodes.
        first = grids.for_cuts() if any(x.draws for x in problem.process.landing) else grids.pilot
        trials = steady_trials(first, grids.marks, stands_alone)
        pieces, changes = enough_pieces(*trials, ENOUGH * (tolerance or grids.plan.tolerance))
        if changes:
            grids.take_pieces(pieces)
        yield Cuts(grids, costs | {name: x + costs.get(name, 0) for name, x in changes.items()})


def _cuts_for(problem: Problem, tolerance: float | None, stands_alone: bool) -> Iterator[Cuts]:
    if not problem.cut_ends:
        yield Cuts(Grids(problem, stands_alone), {})
        return
    if len(problem.states) == 1:
        # The declaration looks only so far. In one state it is cheap to see for ourselves.
        problem = without_density(problem, None)

    def build(problem: Problem) -> Grids:
        grids = Grids(problem, stands_alone)
        if grids.clearing and _is_held_back(grids.pilot):
            raise NoEquilibrium(
                f"No equilibrium was found. The conditions hold at {listed(grids.pilot.prices)}, "
                "but only because an infinite range has been cut: the mass piles up on that cut."
            )
        return grids

    first = at_first_cuts(problem, build)
    failure, has_served = None, False
    enough = ENOUGH * (tolerance or first.plan.tolerance)
    for trial, costs in placed(*steady_trials(first.for_cuts(), first.marks, stands_alone), enough):
        own = trial.problem
        is_same = own.box == first.problem.box and own.process == first.problem.process
        try:
            grids = first if is_same else Grids(own, stands_alone, trial.level)
        except (InputError, SolveError) as error:
            failure = failure or error
        else:
            has_served = True
            yield Cuts(grids, costs)
    if failure and not has_served:
        raise failure
