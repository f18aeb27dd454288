"""The global solution at rising degrees, and then on grids and dates that halve their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.mesh import resample
from ...models import InputError, NotConverged
from ...models.contract import LAG
from ...numerics import refinement
from ...numerics.projection import along_axes, sharing
from ...problem import Problem
from .. import monotone
from ..core.solver import Request
from ..first_order.history import dates_of, in_parts
from ..first_order.output import Terms
from ..first_order.refinement import at_rest_on, combined, solve_around
from ..marching.plans import plan_of
from ..marching.setting import Setting
from .basis import Basis
from .economy import USE_FIRST_ORDER, Economy, State, require_form
from .long_run import long_run
from .output import Solved, dataset_of
from .projection import Projection, Rule
from .shocks import Shocked, drawn, joint_generator, shocked

CELLS, LEVELS = 256, 3
"""Of the coarsest grid, and the number of grids."""
SAMPLES, FOR_EACH_SHOCK, OF_THE_HISTORY = 160, 140, 30
"""States at which the equation is imposed: in each regime, more for each continuous shock, and
some along the history that is reported."""
FOR_EACH_FUNCTION = 6
"""The least number of those states for each polynomial."""
LEAST_DEGREE, MOST_DEGREE, ENOUGH = 3, 6, 1e-4
"""The degree rises until that moves no response by more than this share of its range."""
ROUGH, FINE = 3e-3, 1e-5
"""Tolerances on v: for a solution that only places the sample, and for the others."""
BEYOND, USUAL = 0.1, 4.0
"""A history gets a warning if it leaves the range of the draw by this share of it, and is further
than so many standard deviations from the draw's mean."""


def _evenly(places: np.ndarray, count: int) -> np.ndarray:
    return places[np.unique(np.linspace(0, places.size - 1, min(count, places.size)).astype(int))]


class _Grids:
    def __init__(self, problem: Problem, request: Request, lags: np.ndarray) -> None:
        self.setting, self.cells = (
            Setting(problem, request.tolerance),
            plan_of(problem, None, None).cells,
        )
        self.problem, self.lags = (problem := self.setting.problem), lags
        assert problem.risk
        self.risk, self.shocks, self.dates = problem.risk, problem.risk.shocks, dates_of(problem)
        self.first = max((CELLS // self.cells[0]).bit_length() - 1, 0)
        self.coarsest = economy = self.economy(0)
        step, masses = economy.steady.step, economy.steady.masses
        chain = economy.state({}, masses, step.v, economy.steady).chain
        assert chain
        self.draw = drawn(problem, float((chain.discount * masses).sum() / masses.sum()))
        count = SAMPLES + FOR_EACH_SHOCK * len(self.shocks.ranges)
        regimes = range(len(joint_generator(self.shocks)))
        picked = [_evenly(np.flatnonzero(self.draw.regimes == k), count) for k in regimes]
        self.most_functions = min(x.size for x in picked) // FOR_EACH_FUNCTION
        self.places = np.concatenate(picked), _evenly(np.arange(self.dates.size), OF_THE_HISTORY)
        self.caveats = list[str]()
        self.sample = self.draw.part(self.places[0]).joined(self.history(1).part(self.places[1]))

    def economy(self, level: int) -> Economy:
        return Economy(self.problem, at_rest_on(self.setting, self.cells, self.first + level))

    def history(self, parts: int) -> Shocked:
        dates = in_parts(self.dates, parts)
        return shocked(self.problem, dates, self.risk.history_at(dates))

    def sampled(self, rule: Rule | None) -> list[State]:
        """Under a rule, or else under the steady state's v."""
        economy, history = rule.economy if rule else self.coarsest, self.history(1)
        # The history need only be near the true one here.
        some = np.union1d(self.places[1], np.arange(0, history.dates.size, 4))
        found = []
        for own, places in (
            (self.draw, self.places[0]),
            (history.part(some), np.searchsorted(some, self.places[1])),
        ):
            states = (
                rule.simulated(own)
                if rule
                else economy.simulated(own, lambda *_: economy.steady.step.v)
            )
            wanted = set(places.tolist())
            kept = {k: x for k, x in enumerate(states) if k in wanted}
            found += [kept[k] for k in places]
        return found

    def fitted(self, states: Sequence[State], degree: int) -> Basis:
        masses = np.array([x.masses.ravel() for x in states])
        return Basis.fitted(self.coarsest, self.shocks, self.sample, masses, degree)

    def solved(self, rule: Rule, projection: Projection, parts: int) -> Solved:
        """The gaps from this grid's steady state, with the fields on the coarsest grid."""
        economy, rows, fields = rule.economy, [], []
        usual = economy.series(economy.steady)
        for k, state in enumerate(rule.simulated(self.history(parts))):
            if k % max(parts // 2, 1) == 0:
                rows.append(economy.series(state))
            if k % parts == 0:
                fields.append(
                    [state.step.v - economy.steady.step.v, state.masses - economy.steady.masses]
                )
        sample = [economy.series(x) for x in projection.states]
        paths, at_sample = (
            {name: np.array([row[name] for row in own]) - x for name, x in usual.items()}
            for own in (rows, sample)
        )
        between = {k: x[1::2] - (x[2::2] + x[:-2:2]) / 2 for k, x in paths.items() if parts > 1}
        moments, missed = long_run(projection, at_sample, self.lags)
        own, shown = (x.mesh.nodes.grid.axes[:1] for x in (economy, self.coarsest))
        v, masses = np.moveaxis(np.array(fields), 0, -1)
        changes = Terms(
            {name: x[:: min(parts, 2)] for name, x in paths.items()} | moments,
            resample(v, own, shown),
            along_axes(list(map(sharing, shown, own)), masses),
        )
        return Solved(changes, between, missed, projection.left_open)

    def moved(self, before: Terms, after: Terms) -> float:
        """The largest change of a response, over its range."""
        usual, found = self.coarsest.series(self.coarsest.steady), [0.0]
        for name in (x for x in self.problem.outline.responses if x in usual):
            size = np.ptp(after.series[name]) + 1e-5 * (abs(usual[name]) or 1.0)
            found.append(np.ptp(after.series[name] - before.series[name]) / size)
        return max(found)

    def at_rising_degrees(self) -> list[tuple[Rule, Solved]]:
        """On the coarsest grid."""
        economy, states = self.coarsest, self.sampled(None)
        rule = Projection(economy, self.fitted(states, 1), self.sample, states).solved(ROUGH)
        states, found = self.sampled(rule), list[tuple[Rule, Solved]]()
        first = self.fitted(states, LEAST_DEGREE - 1)
        for degree in range(first.degree, MOST_DEGREE + 1):
            if len((basis := replace(first, degree=degree)).powers) > self.most_functions:
                break
            try:
                states = self.sampled(rule) if found else states
                rule = (projection := Projection(economy, basis, self.sample, states)).solved(FINE)
                found.append((rule, self.solved(rule, projection, 1)))
            except (InputError, NotConverged):
                if degree <= LEAST_DEGREE:
                    raise
                break
            if len(found) > 1 and self.moved(*(x.changes for _, x in found[-2:])) < ENOUGH:
                break
        if len(found) < 2:
            raise InputError("There are too many shocks or regimes, or one of them is too rare.")
        self.caveats = self._beyond(first, np.array([x.masses.ravel() for x in states]))
        return found

    def on_finer_grids(self, rule: Rule) -> Iterator[Solved]:
        for level in range(1, LEVELS):
            rule = rule.on(economy := self.economy(level))
            projection = Projection(economy, rule.basis, self.sample, self.sampled(rule))
            yield self.solved(rule := projection.solved(FINE), projection, 1 << level)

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

    def _beyond(self, basis: Basis, masses: np.ndarray) -> list[str]:
        """A caveat if the history goes further than the draw, in a shock or the main feature."""
        count = self.places[0].size
        features = basis.variables(self.sample.continuous, masses)[:, : min(basis.features, 1)]
        pairs = [(self.draw.continuous, self.history(1).continuous), np.split(features, [count])]
        for seen, own in pairs:
            margin = BEYOND * np.ptp(seen, axis=0)
            is_out = (own < seen.min(axis=0) - margin) | (own > seen.max(axis=0) + margin)
            if (is_out & (np.abs(own - seen.mean(axis=0)) > USUAL * seen.std(axis=0))).any():
                return [
                    "The history leaves the states that the economy visited in a simulation of "
                    f"length {self.draw.dates[-1]:.3g}. What agents expect there is extrapolated."
                ]
        return []


def solve(problem: Problem, request: Request) -> xr.Dataset:
    assert problem.time
    require_form(problem)
    steady = monotone.solve(problem.time.after, Request())
    linear = solve_around(problem, request, steady)
    grids = _Grids(problem, request, linear[LAG].values)
    try:
        basis, lower, levels = grids.best()
    except (InputError, NotConverged) as error:
        raise NotConverged(
            f"No global solution was found. {error} The shocks may be too large. {USE_FIRST_ORDER}"
        ) from None
    rows = list(refinement.extrapolated(((x.changes, [1, 2]) for x in levels), combined))[::-1]
    rows.append(rows[0].moved(levels[0].changes, lower.changes, 1.0))
    grid = grids.coarsest.mesh.nodes.grid
    return dataset_of(grids.setting, grid, basis, steady, linear, rows, levels[-1], grids.caveats)
