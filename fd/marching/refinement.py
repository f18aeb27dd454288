"""Marching's part in refinement: the grid and the dates halve their steps together."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from ...data import datasets, distances, series
from ...models import NoEquilibrium
from ...models.contract import TIME
from ...problem import Problem, prices
from ...problem.marks import layers_in_focus
from ..core import uncertainty
from ..core.solver import Request
from ..monotone import cutting, moves
from ..monotone.grading import MOST_PINS
from ..monotone.jumps import lands_anywhere
from ..monotone.refinement import RESIDUAL_LIMITS, floor_of
from ..refinement import Refinement, Trend
from . import sources
from .balance import balanced
from .clearing import NoPath
from .determinacy import require_determinacy
from .grids import Grids
from .history import History, extrapolated
from .output import dataset_of
from .plans import LEAST_HALVINGS, Plan, plan_of
from .setting import Setting, TooCoarse

MASS_BALANCE = 1e-6
"""The share of the mass that the books may lose or gain over the whole path."""
SPIKING = 1.55
"""A price's range that grows by this factor at each halving is on its way to doubling."""
LATER_ERRORS = 1.2
"""Room in a tolerance for the errors that are added after refinement, such as the horizon's."""


def _grids(
    problem: Problem, plan: Plan, tolerance: float | None, is_signed: bool
) -> tuple[Grids, float]:
    """With what its cuts, and the pieces of its draws, cost v."""

    def piloted(problem: Problem) -> Grids:
        setting = Setting(problem, tolerance, is_signed=is_signed)
        require_determinacy(setting, plan.cells)
        return Grids(setting, plan.cells)

    grids = cutting.at_first_cuts(problem, piloted)
    if not (grids.problem.cut_ends or problem.process.landing):
        return grids, 0.0
    enough, (trial, solve) = cutting.ENOUGH * (tolerance or plan.goals.v), sources.trials(grids)
    pieces, changes = cutting.enough_pieces(trial, solve, enough)
    problem, costs = grids.problem, {"v": 0.0}
    if problem.cut_ends:
        (problem, *_), costs = next(moves.placed(trial, solve, enough))
    if problem.box != grids.problem.box or pieces != problem.process.pieces:
        grids = piloted(problem.with_pieces(pieces))
    return grids, costs["v"] + changes.get("v", 0.0)


def _is_rough(grids: Grids) -> bool:
    setting, problem, marks = grids.setting, grids.problem, grids.setting.marks
    exits = any(step.flow.exits.any() for step in grids.pilot.path.steps)
    exits |= bool(problem.process.actions)
    # Paths and prices may move a break away from its node.
    moving = problem.values.keys() - set(prices.Market(problem).scaling if problem.prices else ())
    formulas = [*problem.coefficients(), *problem.outputs.under_g()]
    labels = [x.label for x in formulas if x.reads & moving]
    return (
        setting.clock.is_rough
        or any(lands_anywhere(problem, x) for x in problem.process.landing)
        or (exits and (len(marks) > 1 or not marks[0].diffuses))
        or any(x.oblique or len(x.breaks()) > MOST_PINS[len(marks)] for x in marks)
        or any(each.breaks(label) for each in marks for label in labels)
    )


def _is_smooth(grids: Grids) -> bool:
    """With exit or a jump, interpolation is no guide to the nodes that a lone state needs."""
    objective, jumps = grids.problem.objective, grids.setting.marks[0].breaks()
    stops = grids.problem.process.actions or (objective and objective.exit_value)
    return not stops and all(x.kind != "jump" for x in jumps)


class _OverTime(Refinement[History]):
    def __init__(self, problem: Problem, request: Request, plan: Plan, is_signed: bool) -> None:
        super().__init__(request)
        self.plan = plan
        self.grids, self.cost = _grids(problem, plan, request.tolerance, is_signed)
        if not request.shape and (len(plan.cells) > 1 or _is_smooth(self.grids)):
            pilot = self.grids.pilot.history()
            steps, *cells = balanced(self.grids.problem, pilot, (plan.steps, *plan.cells))
            self.plan = plan._replace(steps=steps, cells=tuple(cells))
            self.grids.cells = self.plan.cells
        self.problem, self.is_rough = self.grids.problem, _is_rough(self.grids)
        self.ranges: list[np.ndarray] = []
        """Of the quotes, on each grid so far."""
        self.made: dict[int, xr.Dataset] = {}
        """The datasets of the last levels, by their number of nodes."""

    def solutions(self) -> Iterator[tuple[History, Sequence[int]]]:
        for halvings, solved in enumerate(self.grids.solutions(self.plan.steps, LEAST_HALVINGS)):
            self.finest = solved
            if not halvings:
                self.coarsest = solved
            self.ranges.append(np.ptp(solved.path.quotes, axis=0))
            if halvings >= LEAST_HALVINGS:
                self._require_finite_prices()
            yield solved.history(), [1] if self.is_rough else [1, 2]
            values = solved.mesh.nodes.cells.size * solved.mesh.dates.size
            if (
                halvings >= LEAST_HALVINGS
                and values << 1 + len(self.plan.cells) > self.plan.most_values
            ):
                return

    def _require_finite_prices(self) -> None:
        """A spike that doubles as the steps are halved is a jump in what the price adds up to."""
        heights, (mesh, path, *_) = np.array(self.ranges[-1 - LEAST_HALVINGS :]), self.finest
        grows = (heights[1:] > SPIKING * heights[:-1]).all(axis=0)
        for k in np.flatnonzero(grows & (heights[-1] > 1e-3 * mesh.quotes.sizes(path.quotes[-1]))):
            t = mesh.dates[1 + np.abs(path.quotes[:, k] - np.median(path.quotes[:, k])).argmax()]
            is_late = t > 0.95 * mesh.clock.length
            raise NoEquilibrium(
                f"No finite path of {mesh.quotes.names[k]} clears the conditions: near t = {t:.3g} "
                "it has a spike that grows as the steps in time shrink. "
                + ("Lengthen the horizon." if is_late else "Make the change gradual.")
            )

    def combine(self, coarse: History, fine: History, order: int) -> History:
        return extrapolated(coarse, fine, order)

    def may_stop(self, level: History) -> bool:
        return len(self.ranges) > LEAST_HALVINGS

    def as_datasets(self, levels: Sequence[History], is_complete: bool) -> list[xr.Dataset]:
        missing = self.grids.setting.missing_density
        sizes = [x.mesh.nodes.cells.size for x in levels]
        self.made = {
            size: self.made[size] if size in self.made else dataset_of(level, missing)
            for size, level in zip(sizes, levels, strict=True)
        }
        return list(self.made.values())

    def trend(self, level: History) -> Trend:
        return Trend(
            self.is_rough,
            floor_of(self.problem),
            layers_in_focus(self.problem, self.grids.setting.marks),
        )

    def is_accurate(self, dataset: xr.Dataset, level: History) -> bool:
        if self.request.tolerance:
            return uncertainty.worst(dataset)[1] <= self.request.tolerance / LATER_ERRORS
        # An atom converges last, and nothing else depends on it.
        stated, goals = distances.graded(dataset), self.plan.goals
        levels = max(x for name, x in stated.items() if name not in self.problem.outputs.atoms)
        responses = max(series.response_uncertainty_of(dataset).values(), default=0)
        return stated["v"] <= goals.v and levels <= goals.levels and responses <= goals.responses

    def finish(self, dataset: xr.Dataset, levels: Sequence[History]) -> list[str]:
        grids = self.grids
        sources.add_left_open(dataset, self.finest)
        sources.add_cuts(dataset, grids, self.cost)
        sources.add_horizon(dataset, grids, self.coarsest)
        steady = dict.fromkeys(
            x for cuts in grids.setting.steady.values() for x in cuts.grids.caveats
        )
        infinite = list(sources.mark_infinite(dataset, grids))
        return [*infinite, *steady, *sources.wall_caveats(dataset, grids, self.request.tolerance)]

    def residuals(self, dataset: xr.Dataset, level: History) -> dict[str, float]:
        """With the largest gap in each condition, between the series as they are given.

        That in a condition with a derivative in time is between the steps of the finest grid.
        """
        problem, given, gaps = self.problem, datasets.series_of(dataset), []
        for k, t in enumerate(dataset.variables[TIME].values if problem.prices else ()):
            totals = {name: x[k] for name, x in given.items()}
            gaps.append(
                prices.gaps(problem.at_date(t, {x: totals[x] for x in problem.prices}), totals)
            )
        for k, condition in enumerate(problem.conditions):
            for row in () if condition.reads.isdisjoint(problem.rates.values()) else gaps:
                row[k] = np.abs(self.finest.path.gaps[:, k]).max()
        largest = zip(problem.conditions, np.abs(gaps).T, strict=True)
        own = self.finest.mesh.residuals(self.finest.path)
        return own | {f"condition {x.label}": float(gap.max()) for x, gap in largest}

    def residual_limit(self, name: str) -> float:
        return (RESIDUAL_LIMITS | {"mass_balance": MASS_BALANCE}).get(name, inf)

    def settings(self, level: History) -> dict[str, Any]:
        return {
            "grid": [level.mesh.dates.size, *level.mesh.nodes.grid.shape[: len(self.plan.cells)]]
        }


def _solve(problem: Problem, request: Request, is_signed: bool) -> xr.Dataset:
    plan = plan_of(problem, request.shape, request.tolerance)
    with suppress(TooCoarse):
        return _OverTime(problem, request, plan, is_signed).solve()
    finer = plan._replace(cells=tuple(2 * n for n in plan.cells))
    return _OverTime(problem, request, finer, is_signed).solve()


def solve(problem: Problem, request: Request) -> xr.Dataset:
    """Prices with a positive range are sought in logs. If any grid then has no path, in levels."""
    try:
        return _solve(problem, request, is_signed=False)
    except NoPath:
        if (prices.Quotes(problem, False).in_logs == prices.Quotes(problem, True).in_logs).all():
            raise
        return _solve(problem, request, is_signed=True)
