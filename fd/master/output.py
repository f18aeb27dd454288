"""The result of the global solver: a history and long-run moments, with their errors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data import datasets, long_run, series
from ...models.contract import TIME
from ...numerics.aggregate.basis import Basis
from ...numerics.aggregate.dates import is_step
from ..core.grid import Grid
from ..first_order.output import (
    EVERY,
    FLOOR,
    Fields,
    Terms,
    error_of,
    largest_of,
    state_fields,
)
from ..marching.setting import Setting

UNSOLVED = 10.0
"""The error that the last move of v leaves, over that move. Extrapolation multiplies it by five."""


class Solved(NamedTuple):
    """On one grid."""

    changes: Terms
    """Along the dates, which are the last axis. Its series include the long-run moments."""
    between: Mapping[str, np.ndarray]
    """What a straight line between two dates misses in their middle."""
    missed: Mapping[str, float]
    """What the polynomials leave unknown of each long-run mean and deviation."""
    left_open: float
    forecasts: Mapping[str, float]
    """Den Haan's error, for each series."""
    caveats: Sequence[str]


def _state_series(
    dataset: xr.Dataset, steady: xr.Dataset, rows: Sequence[Terms], finest: Solved
) -> None:
    unsolved = FLOOR + UNSOLVED * finest.left_open
    for name in datasets.series_of(dataset).keys() & rows[0].series.keys():
        paths = [x.series[name] for x in rows]
        more = np.ptp(np.append(0, finest.between[name][is_step(dataset[TIME].values)]))
        more += unsolved * np.ptp(paths[0])
        response = error_of(paths) + more
        level = error_of(paths, largest_of) + more + steady[name].attrs["uncertainty"]
        errors = level, level / series.size_of(dataset, name), response / (np.ptp(paths[0]) or 1.0)
        series.add_errors(dataset, name, series.Errors(*errors))


def _add_long_run(
    dataset: xr.Dataset, linear: xr.Dataset, rows: Sequence[Terms], finest: Solved
) -> None:
    """The impulses are those of the first order."""
    for name in (x for x in finest.between if f"{x}_impulse" in linear):
        dataset[f"{name}_impulse"] = linear[f"{name}_impulse"]
        deviation, rest = rows[0].series[f"{name}_std"], linear[f"{name}_mean"]
        more = finest.missed[f"{name}_std"]
        unsolved = (FLOOR + UNSOLVED * finest.left_open) * deviation
        starts = {"mean": float(rest), "std": 0.0, "autocorrelation": 0.0}
        added = {
            "mean": finest.missed[f"{name}_mean"] + unsolved + rest.attrs["uncertainty"],
            "std": more + unsolved,
            "autocorrelation": 2 * (more + unsolved) / (deviation or 1.0),
        }
        found = {}
        for kind, start in starts.items():
            values = [x.series[f"{name}_{kind}"] for x in rows]
            # Extrapolation can take a deviation of zero below it.
            best = np.abs(values[0]) if kind == "std" else start + values[0]
            found[kind] = best, error_of(values, largest_of) + added[kind]
        long_run.add(dataset, name, found, rest.attrs["spread"])


def dataset_of(
    setting: Setting,
    grid: Grid,
    basis: Basis,
    steady: xr.Dataset,
    linear: xr.Dataset,
    rows: Sequence[Terms],
    finest: Solved,
) -> xr.Dataset:
    """`rows` are as for `error_of`. `linear` is the first order, and `steady` has no risk."""
    problem, fields, dates = setting.problem, Fields(setting, grid, steady), linear[TIME].values

    def assembled(changes: Terms, places: Sequence[int]) -> xr.Dataset:
        paths = {name: changes.series[name][places] for name in finest.between}
        own = Terms(paths, changes.v[..., places], changes.masses[..., places])
        return datasets.assemble(problem.model, fields.along(dates[places], own))

    places = list(range(dates.size))
    dataset, some = assembled(rows[0], places), [*places[1::EVERY], places[-1]]
    state_fields(dataset, steady, [assembled(rows[k], some) for k in (0, 1, 3)])
    _state_series(dataset, steady, rows, finest)
    _add_long_run(dataset, linear, rows, finest)
    long_run.add_forecast_errors(dataset, finest.forecasts)
    for caveat in datasets.recorded(steady, "warnings"):
        datasets.warn_in(dataset, f"In the steady state: {caveat}")
    for caveat in finest.caveats:
        datasets.warn_in(dataset, caveat)
    settings = {"features": basis.features, "degree": basis.degree}
    residuals = datasets.recorded(steady, "residuals") | {"last_move_of_v": finest.left_open}
    return datasets.record(dataset, settings=settings, residuals=residuals)
