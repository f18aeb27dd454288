"""The result of the first order: a history, responses and long-run moments, with their errors."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data import datasets, distances, long_run, series
from ...data.answers import agents
from ...data.answers.aggregate import with_history
from ...data.answers.dates import over_time
from ...data.mesh import resample
from ...models.contract import LAG, SHOCK, Answer
from ...numerics.aggregate.dates import lags_of
from ...numerics.laguerre import Laguerre
from ...numerics.projection import along_axes, sharing
from ...numerics.refinement import error_from_trend
from ...problem import Problem
from ..core.grid import Grid
from ..marching.setting import Setting
from ..monotone.scheme import Nodes, Scheme
from ..monotone.upwind import Upwind
from ..solved import in_order
from .history import PARTS, History, history_of

FLOOR = 1e-6
"""Relative: what the differences leave by which the equations are linearised."""
NONLINEAR = 0.1
"""An error of linearity that is worth a warning."""
MOST_MOVES, SHORT = 6, 0.1
"""A control moves only so far at once. A move under this share of its size was not held back."""
EVERY = 80
"""The errors of the fields are measured at every so many dates."""


def _padded(terms: np.ndarray, like: np.ndarray) -> np.ndarray:
    if np.shape(terms) == np.shape(like):
        return terms
    return np.pad(terms, [(0, a - b) for a, b in zip(like.shape, terms.shape, strict=True)])


class Terms(NamedTuple):
    """Of the responses to each aggregate state. The terms and the states are the last two axes."""

    series: Mapping[str, np.ndarray]
    v: np.ndarray
    masses: np.ndarray

    def moved(self, start: "Terms", end: "Terms", weight: float) -> "Terms":
        """By a multiple of the way between two others. The second may have fewer terms."""

        def move(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
            return x + weight * (_padded(last, x) - first)

        names = self.series.keys() & start.series.keys()
        own = {
            k: move(x, start.series[k], end.series[k]) for k, x in self.series.items() if k in names
        }
        return Terms(own, *map(move, self[1:], start[1:], end[1:]))


def error_of(values: Sequence[np.ndarray], norm: Callable = np.ptp) -> float:
    """From the last three grids, the best first, and from half as many terms."""
    best, coarser, coarsest, shorter = values
    moves = (float(norm(x)) for x in (best - coarser, coarser - coarsest, best - coarsest))
    return error_from_trend(next(moves), next(moves), next(moves), False) + float(
        norm(best - shorter)
    )


def largest_of(values: np.ndarray) -> float:
    return float(np.abs(values).max())


class Fields:
    """The steady state's, plus a change. The controls are the best for that v."""

    def __init__(self, setting: Setting, grid: Grid, steady: xr.Dataset) -> None:
        self.setting, self.grid, problem = setting, grid, setting.problem
        assert problem.time
        answer, self.count = (
            in_order(problem.time.after, datasets.answer_of(steady)),
            len(problem.states),
        )
        old, new = list(answer.axes.values())[: self.count], grid.axes[: self.count]
        self.usual = {name: resample(x, old, new) for name, x in answer.fields.items()}
        self.masses = along_axes(list(map(sharing, new, old)), answer.masses())
        self.nodes, self.scalars = Nodes(problem.dimensions, grid), answer.scalars
        self.controls = self._controls(self._problem(self.scalars), self.usual["v"])

    def _problem(self, values: Mapping[str, float]) -> Problem:
        problem = self.setting.problem
        return problem.at_date(
            0.0, {name: values[name] for name in problem.values if name in values}
        )

    def _controls(self, problem: Problem, v: np.ndarray) -> dict[str, np.ndarray]:
        if not problem.controls:
            return {}
        nodes = self.nodes
        if problem.has_moving_regimes:
            nodes = Nodes(
                problem.dimensions, Grid((*self.grid.axes[: self.count], *problem.regimes.values()))
            )
        near = np.array([self.usual[name] for name in problem.controls])
        upwind, places = (
            Upwind(Scheme(problem, self.setting.marks, nodes)),
            tuple(range(1, near.ndim)),
        )
        for _ in range(MOST_MOVES):
            before, near = near, upwind.central(v, upwind.on_constraints(v, near))
            if (np.abs(near - before).max(places) <= SHORT * np.abs(before).mean(places)).all():
                break
        return dict(zip(problem.controls, near, strict=True))

    def at(self, terms: Terms, history: History, places: Sequence[int]) -> Answer:
        """At the dates with these places."""
        weights = history.weights[places]
        v, masses = (np.tensordot(x, weights, ((-2, -1), (1, 2))) for x in terms[1:])
        paths = {name: np.tensordot(weights, x, 2) for name, x in terms.series.items()}
        return self.along(history.dates[places], Terms(paths, v, masses))

    def along(self, dates: np.ndarray, changes: Terms) -> Answer:
        """The `changes` from the steady state have the dates as their last axis."""
        v, masses = (np.moveaxis(x, -1, 0) for x in changes[1:])
        usual, found = {**self._problem(self.scalars).values, **self.scalars}, []
        paths = {name: usual[name] + x for name, x in changes.series.items()}
        for k in range(dates.size):
            problem = self._problem(values := {name: x[k] for name, x in paths.items()})
            own = (self.masses + masses[k]).clip(0)
            fields = self.usual | {"v": self.usual["v"] + v[k], "g": own / self.nodes.cells}
            for name, x in self._controls(problem, fields["v"]).items():
                fields[name] = self.usual[name] + x - self.controls[name]
            fields |= {
                x: fields[x] > 0.5 for x in ("exits", *(x.name for x in problem.process.actions))
            }
            axes = [*self.grid.axes[: self.count], *problem.regimes.values()]
            found.append(agents.answer(problem, axes, fields, values, None)._replace(caveats=()))
        answer = with_history(problem, over_time(dates.tolist(), found), paths, usual)
        return answer._replace(reasons={})


def _long_run(
    problem: Problem, basis: Laguerre, lags: np.ndarray, terms: Sequence[np.ndarray]
) -> list:
    """For each version of one series: its deviation, its autocorrelations and its impulses."""
    assert problem.risk
    shocks, found = problem.risk.shocks, []
    delays, functions = basis.delays(lags), basis.at(lags)
    for x in terms:
        products = x @ shocks.linear.noise @ x.T
        sums = np.array([products.trace(-k) for k in range(basis.count)])
        variance = max(sums[0], 0.0)
        found.append(
            (variance**0.5, delays @ sums / (variance or 1), functions @ x @ shocks.impulses())
        )
    return list(zip(*found, strict=True))


def _add_long_run(
    dataset: xr.Dataset,
    problem: Problem,
    basis: Laguerre,
    steady: xr.Dataset,
    rows: Sequence[Terms],
) -> None:
    assert problem.risk
    lags = lags_of(problem)
    dataset.coords.update({LAG: lags, SHOCK: problem.risk.shocks.names})
    for name in (x for x in problem.outline.series if x in rows[0].series and x in dataset):
        mean = float(steady[name])
        found = {"mean": (mean, steady[name].attrs["uncertainty"])}
        versions = _long_run(problem, basis, lags, [x.series[name] for x in rows])
        for kind, own in zip(("std", "autocorrelation", "impulse"), versions, strict=True):
            found[kind] = own[0], error_of(own, largest_of) + FLOOR * largest_of(own[0])
        long_run.add(dataset, name, found, datasets.size_of(steady, name, mean))
        label = dataset.variables[f"{name}_mean"].attrs
        label["long_name"] += ", which to first order is that of the steady state"


def _state_series(
    dataset: xr.Dataset, steady: xr.Dataset, rows: Sequence[Terms], histories: Sequence[History]
) -> None:
    """The second of the `histories` is read at fewer dates."""
    history, rougher = histories
    for name in datasets.series_of(dataset).keys() & rows[0].series.keys():
        paths, terms = (
            [np.tensordot(history.weights, x.series[name], 2) for x in rows],
            rows[0].series[name],
        )
        reading = np.ptp(np.tensordot(rougher.weights - history.weights, terms, 2))
        reading += np.ptp(np.append(0, np.tensordot(history.between, terms, 2)))
        response = error_of(paths) + reading + FLOOR * np.ptp(paths[0])
        largest = max(response, error_of(paths, largest_of)) + steady[name].attrs["uncertainty"]
        errors = (
            largest,
            largest / series.size_of(dataset, name),
            response / (np.ptp(paths[0]) or 1.0),
        )
        series.add_errors(dataset, name, series.Errors(*errors))


def state_fields(dataset: xr.Dataset, steady: xr.Dataset, versions: Sequence[xr.Dataset]) -> None:
    """From some dates of the best solution, of a coarser one, and of one with fewer terms."""
    (best, *others), states = versions, datasets.outline_of(dataset).continuous
    thinner = best.isel(
        {x: np.union1d(range(0, best.sizes[x], 2), best.sizes[x] - 1) for x in states}
    )
    for name, gaps in distances.field_distances(best, [*others, thinner]).items():
        own = steady[name].attrs["relative_uncertainty"]
        dataset[name].attrs["relative_uncertainty"] = own + float(gaps @ [1, 1, 1 / 3])


def _add_linearity(dataset: xr.Dataset, linearity: Mapping[str, float]) -> None:
    moving = {
        name: x
        for name, x in linearity.items()
        if name in dataset and series.responds(dataset, name)
    }
    for name, error in moving.items():
        for key in (name, f"{name}_std", f"{name}_impulse"):
            dataset[key].attrs["linearity_uncertainty"] = error
    if large := [f"{name} {x:.2g}" for name, x in moving.items() if not x <= NONLINEAR]:
        datasets.warn_in(
            dataset,
            "The first order is a poor guide at shocks of this size: its relative error of "
            f"linearity is above {NONLINEAR:g} in {', '.join(large)}.",
        )


def dataset_of(
    setting: Setting,
    grid: Grid,
    basis: Laguerre,
    steady: xr.Dataset,
    rows: Sequence[Terms],
    linearity: Mapping[str, float],
) -> xr.Dataset:
    """`rows` are as for `error_of`. `steady` is the solution without aggregate risk."""
    problem, fields = setting.problem, Fields(setting, grid, steady)
    history = history_of(problem, basis)
    places = list(range(history.dates.size))
    dataset = datasets.assemble(problem.model, fields.at(rows[0], history, places))
    some = [*places[1::EVERY], places[-1]]
    versions = [
        datasets.assemble(problem.model, fields.at(rows[k], history, some)) for k in (0, 1, 3)
    ]
    state_fields(dataset, steady, versions)
    _state_series(dataset, steady, rows, [history, history_of(problem, basis, PARTS // 2)])
    _add_long_run(dataset, problem, basis, steady, rows)
    _add_linearity(dataset, linearity)
    for caveat in datasets.recorded(steady, "warnings"):
        datasets.warn_in(dataset, f"In the steady state: {caveat}")
    settings = {"order": 1, "terms": basis.count, "pole": basis.pole}
    return datasets.record(
        dataset, settings=settings, residuals=datasets.recorded(steady, "residuals")
    )
