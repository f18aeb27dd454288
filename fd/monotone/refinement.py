"""The monotone scheme's part in refinement, for a steady state."""

from collections.abc import Iterator, Sequence
from math import inf, prod
from typing import Any

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.answers import agents, statistics
from ...data.distances import graded
from ...models import InputError, NotConverged
from ...numerics import refinement
from ...problem import Problem, prices
from ...problem.marks import layers_in_focus
from ..core.solver import Request
from ..refinement import END_CELL_ERROR, Refinement, Trend
from . import walls
from .cutting import Cuts, cuts_for
from .extrapolation import extrapolated
from .level import Level
from .plans import halvable
from .policy import AT_A_NODE

FLOORS = {(False, False): 5e-10, (False, True): 5e-9, (True, False): 2e-8, (True, True): 3e-7}
"""Relative, by whether there are controls and prices: what rounding and the iterations leave."""
RESIDUAL_LIMITS = {"hjb": 1e-8, AT_A_NODE: 1e-4}
"""A hundred times what the iterations aim at, the second in three states. More is a failure."""
LOST = 20.0
"""A threshold whose error grows by this factor on a finer grid has met rounding."""
OUT_OF_REACH = 10
"""Where the cuts alone cost more than the default goal, the grid's error may be this much more."""


def floor_of(problem: Problem) -> float:
    return FLOORS[bool(problem.controls), bool(problem.prices)]


class _SteadyState(Refinement[Level]):
    def __init__(self, cuts: Cuts, request: Request) -> None:
        super().__init__(request)
        self.cuts, self.grids, plan = cuts, cuts.grids, cuts.grids.plan
        regimes = prod(x.size for x in self.grids.problem.regimes.values())
        self.shapes = plan.shapes(request.shape, request.tolerance, regimes)
        least = halvable(request.shape) if request.shape else plan.shape(plan.least)
        self.least = min(prod(least), prod(self.shapes[-1]))

    def solutions(self) -> Iterator[tuple[Level, Sequence[int]]]:
        return self.grids.solutions(self.shapes)

    def combine(self, coarse: Level, fine: Level, order: int) -> Level:
        return extrapolated(coarse, fine, self.grids.marks, order)

    def may_stop(self, level: Level) -> bool:
        return prod(level.v.shape[: self.grids.count]) >= self.least

    def as_datasets(self, levels: Sequence[Level], is_complete: bool) -> list[xr.Dataset]:
        return [level.dataset for level in levels]

    def trend(self, level: Level) -> Trend:
        # With no noise in several states, kinks run between the nodes and nothing smooths them.
        has_kinks = self.grids.count > 1 and not any(level.diffuses)
        return Trend(
            self.grids.is_rough(level) or has_kinks,
            floor_of(level.problem),
            layers_in_focus(level.problem, self.grids.marks),
        )

    def add_other_errors(self, dataset: xr.Dataset, level: Level) -> None:
        if level.masses is not None:
            in_end_cells = sum(
                level.masses.take(-side, axis).sum() / level.masses.sum()
                for axis, marks in enumerate(self.grids.marks)
                for side, end in enumerate(marks.ends)
                if end.mass_power < 1
            )
            stated = dataset.variables["g_c"].attrs
            least = END_CELL_ERROR * in_end_cells
            stated["relative_uncertainty"] = max(stated["relative_uncertainty"], least)
        for name, gap in self.grids.clearing.left_open().items() if self.grids.clearing else ():
            # Extrapolation enlarges it.
            dataset.variables[name].attrs["uncertainty"] += 2 * gap
        self.of_the_grid = graded(dataset)
        self.cuts.add_costs(dataset, level)

    def is_accurate(self, dataset: xr.Dataset, level: Level) -> bool:
        tolerance = self.request.tolerance or self.grids.plan.tolerance
        stated = graded(dataset) if self.cuts.costs or level.tails else self.of_the_grid
        of_the_cuts = max(x - self.of_the_grid[name] for name, x in stated.items())
        if of_the_cuts > tolerance and not self.request.tolerance:
            # No grid will meet the goal.
            stated, tolerance = self.of_the_grid, OUT_OF_REACH * tolerance
        # A density's own nodes converge last, and nothing else depends on them.
        return all(x <= tolerance * (2 if name == "g" else 1) for name, x in stated.items())

    def meets_rounding(self, dataset: xr.Dataset, before: xr.Dataset) -> bool:
        """A barrier is placed by differences of v's residual, which short steps round away."""
        if self.request.shape or not self.grids.problem.process.pushes:
            return False
        now, then = graded(dataset), graded(before)
        names = (x for x in now.keys() & then.keys() if "_threshold" in x)
        return any(now[x] > max(LOST * then[x], self.grids.plan.tolerance) for x in names)

    def finish(self, dataset: xr.Dataset, levels: Sequence[Level]) -> list[str]:
        grids, tolerance = self.grids, self.request.tolerance
        if grids.clearing:
            grids.clearing.require_no_jump()
            grids.clearing.require_in_range(levels[0].prices)
        statistics.state_derived(levels[0].problem, dataset)
        reasons = levels[0].tails.reasons(grids.problem) if levels[0].tails else {}
        for name, reason in reasons.items():
            dataset.variables[name].attrs["reason"] = reason
        return [
            *reasons.values(),
            *grids.caveats,
            *walls.caveats(grids.pilot, grids.marks, dataset, graded(dataset), tolerance),
        ]

    def residuals(self, dataset: xr.Dataset, level: Level) -> dict[str, float]:
        gaps = zip(level.problem.conditions, prices.gaps(level.problem, level.scalars), strict=True)
        return level.residuals | {f"condition {x.label}": float(abs(gap)) for x, gap in gaps}

    def residual_limit(self, name: str) -> float:
        return RESIDUAL_LIMITS.get(name, inf)

    def settings(self, level: Level) -> dict[str, Any]:
        return {"grid": list(level.v.shape[: self.grids.count])}


def _with_nodes(dataset: xr.Dataset, states: Sequence[str], request: Request) -> xr.Dataset:
    """With as many nodes as were asked for, though the steps of a few less had to be halved.

    The others go in the middle of the longest cells, which leaves the fields as they are.
    """
    for state, count in zip(states, request.shape or (), strict=False):
        x = dataset.variables[state].values
        if (missing := count - x.size) > 0:
            twice = np.sort(np.argsort(np.diff(x))[-missing:])
            below, above = (np.insert(np.arange(x.size), twice + 1, twice + k) for k in (0, 1))
            dataset, ahead = dataset.isel({state: below}), dataset.isel({state: above})
            for name, field in dataset.data_vars.variables.items():
                if state in field.dims:
                    field.values = ((field.values + ahead[name].values) / 2).astype(field.dtype)
            dataset[state] = dataset[state].copy(data=(x[below] + x[above]) / 2)
    grid = [dataset.sizes[state] for state in states]
    return datasets.record(
        dataset, settings=datasets.recorded(dataset, "settings") | {"grid": grid}
    )


def solve(problem: Problem, request: Request) -> xr.Dataset:
    failures = []
    for cuts in cuts_for(problem, request.tolerance):
        try:
            dataset = _SteadyState(cuts, request).solve()
        except (InputError, NotConverged) as error:
            # Over very many decades, the controls on a fine grid may not settle.
            failures.append(error)
        else:
            return _with_nodes(dataset, problem.states, request)
    raise failures[0]


def scalars(problem: Problem, rough: bool) -> dict[str, float]:
    """From grids of fixed sizes, so that they move smoothly with the parameters."""
    scheme = _SteadyState(next(cuts_for(problem, None)), Request())
    plan, clearing = scheme.grids.plan, scheme.grids.clearing
    # Each grid's nodes sit on the thresholds of the one before, so none may be skipped.
    scheme.shapes = [plan.shape(plan.least >> k) for k in ((3, 2) if rough else (3, 2, 1, 0))]
    *_, level = refinement.extrapolated(scheme.solutions(), scheme.combine)
    if clearing:
        clearing.require_no_jump()
        clearing.require_in_range(level.prices)
    return agents.completed(level.problem, level.scalars)
