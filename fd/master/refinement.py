"""The global solution at rising degrees, and then on grids and dates that halve their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.answers.aggregate import gaps_from, series_at
from ...data.mesh import resample
from ...models import InputError, NotConverged
from ...numerics import refinement
from ...numerics.aggregate.basis import Basis
from ...numerics.aggregate.dates import dates_of, lags_of, missed_between
from ...numerics.aggregate.economy import USE_FIRST_ORDER, State, require_form
from ...numerics.aggregate.forecast import forecast_errors
from ...numerics.aggregate.long_run import long_run
from ...numerics.aggregate.projection import FINE, ROUGH, Projection, Rule
from ...numerics.aggregate.sample import Sample
from ...numerics.aggregate.shocks import drawn, history_at
from ...numerics.clock import in_parts
from ...numerics.projection import along_axes, sharing
from ...problem import Problem
from .. import monotone
from ..core.solver import Request
from ..first_order.output import Terms
from ..first_order.refinement import at_rest_on, combined, solve_around
from ..marching.plans import plan_of
from ..marching.setting import Setting
from .economy import GridEconomy
from .output import Solved, dataset_of

CELLS, LEVELS = 256, 3
"""Of the coarsest grid, and the number of grids."""
LEAST_DEGREE, MOST_DEGREE, ENOUGH = 3, 6, 1e-4
"""The degree rises until that moves no response by more than this share of its range."""


class _Grids:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.setting, self.cells = (
            Setting(problem, request.tolerance),
            plan_of(problem, None, None).cells,
        )
        self.problem = problem = self.setting.problem
        assert problem.risk
        self.shocks, self.dates = problem.risk.shocks, dates_of(problem)
        self.first = max((CELLS // self.cells[0]).bit_length() - 1, 0)
        self.coarsest = economy = self.economy(0)
        masses, _, policy = economy.steady
        draw = drawn(problem, float((policy.chain.discount * masses).sum() / masses.sum()))
        self.sample = Sample(draw, [history_at(problem, self.dates)])

    def economy(self, level: int) -> GridEconomy:
        return GridEconomy(self.problem, at_rest_on(self.setting, self.cells, self.first + level))

    def fitted(self, states: Sequence[State], degree: int) -> Basis:
        masses = np.array([x.masses.ravel() for x in states])
        return Basis.fitted(self.coarsest, self.shocks, self.sample.shocked, masses, degree)

    def solved(
        self, economy: GridEconomy, basis: Basis, start: Rule, parts: int
    ) -> tuple[Rule, Solved]:
        """The gaps from this grid's steady state, with the fields on the coarsest grid."""
        projection = Projection(
            economy, basis, self.sample.shocked, self.sample.states(economy, start)
        )
        rule, usual = projection.solved(FINE), series_at(economy, economy.steady)
        history, rows, fields = history_at(self.problem, in_parts(self.dates, parts)), [], []
        for k, state in enumerate(rule.simulated(history)):
            if k % max(parts // 2, 1) == 0:
                rows.append(series_at(economy, state))
            if k % parts == 0:
                fields.append([state.policy.v, state.masses, state.policy.inflow(state.masses)])
        sample = [series_at(economy, x) for x in projection.states]
        paths, at_sample = gaps_from(usual, rows), gaps_from(usual, sample)
        between = {name: missed_between(x) for name, x in paths.items() if parts > 1}
        paths = {name: x[:: min(parts, 2)] for name, x in paths.items()}
        moments, missed = long_run(projection, self.sample, at_sample, lags_of(self.problem))
        v, masses, inflows = np.swapaxes(fields, 0, 1)
        flat = (x.reshape(self.dates.size, -1) for x in (masses, inflows))
        forecasts = forecast_errors(
            projection, at_sample, history.part(np.s_[::parts]), next(flat), next(flat), paths
        )
        v, masses = (
            np.moveaxis(x, 0, -1) for x in (v - projection.usual, masses - economy.steady.masses)
        )
        changes = Terms(
            paths | moments,
            resample(v, [economy.x], [self.coarsest.x]),
            along_axes([sharing(self.coarsest.x, economy.x)], masses),
        )
        caveats = self.sample.caveats(basis, projection.masses)
        return rule, Solved(changes, between, missed, projection.left_open, forecasts, caveats)

    def moved(self, before: Terms, after: Terms) -> float:
        """The largest change of a response, over its range."""
        usual, found = series_at(self.coarsest, self.coarsest.steady), [0.0]
        for name in (x for x in self.problem.outline.responses if x in usual):
            size = np.ptp(after.series[name]) + 1e-5 * (abs(usual[name]) or 1.0)
            found.append(np.ptp(after.series[name] - before.series[name]) / size)
        return max(found)

    def at_rising_degrees(self) -> list[tuple[Rule, Solved]]:
        """On the coarsest grid."""
        economy, sample, found = self.coarsest, self.sample, list[tuple[Rule, Solved]]()
        states = sample.states(economy)
        rule = Projection(economy, self.fitted(states, 1), sample.shocked, states).solved(ROUGH)
        first = self.fitted(sample.states(economy, rule), LEAST_DEGREE - 1)
        for degree in range(first.degree, MOST_DEGREE + 1):
            try:
                sample.require_room(basis := replace(first, degree=degree))
                found.append(self.solved(economy, basis, found[-1][0] if found else rule, 1))
            except (InputError, NotConverged):
                if degree <= LEAST_DEGREE:
                    raise
                break
            if len(found) > 1 and self.moved(*(x.changes for _, x in found[-2:])) < ENOUGH:
                break
        return found

    def on_finer_grids(self, rule: Rule) -> Iterator[Solved]:
        for level in range(1, LEVELS):
            rule = (economy := self.economy(level)).adopted(rule)
            rule, solved = self.solved(economy, rule.basis, rule, 1 << level)
            yield solved

    def best(self) -> tuple[Basis, Solved, list[Solved]]:
        """At the highest degree that all grids solve, and one degree lower on the coarsest.

        A high degree can overfit the rarest states. The stated error is that of the one used.
        """
        found = self.at_rising_degrees()
        while True:
            rule, coarsest = found.pop()
            try:
                return rule.basis, found[-1][1], [coarsest, *self.on_finer_grids(rule)]
            except (InputError, NotConverged):
                if len(found) < 2:
                    raise


def solve(problem: Problem, request: Request) -> xr.Dataset:
    assert problem.time
    require_form(problem)
    steady = monotone.solve(problem.time.after, Request())
    linear = solve_around(problem, request, steady)
    grids = _Grids(problem, request)
    grids.coarsest.require_prices_at_once()
    try:
        basis, lower, levels = grids.best()
    except (InputError, NotConverged) as error:
        raise NotConverged(
            f"No global solution was found. {error} The shocks may be too large. {USE_FIRST_ORDER}"
        ) from None
    rows = list(refinement.extrapolated(((x.changes, [1, 2]) for x in levels), combined))[::-1]
    rows.append(rows[0].moved(levels[0].changes, lower.changes, 1.0))
    grid = grids.coarsest.mesh.nodes.grid
    return dataset_of(grids.setting, grid, basis, steady, linear, rows, levels[-1])
