"""The errors of a path with prices that fewer dates do not show."""

import xarray as xr

from ....data import datasets, series


def add_horizon(dataset: xr.Dataset) -> None:
    """What is left of a response at the horizon bounds the horizon's effect."""
    for name, after in datasets.by_variable(dataset, "after").items():
        if series.responds(dataset, name):
            gap = abs(float(dataset[name][-1]) - after)
            shares = gap / series.size_of(dataset, name), gap / series.range_of(dataset, name)
            series.add_errors(dataset, name, series.Errors(gap, *shares))


def add_uncleared(dataset: xr.Dataset, share: float) -> None:
    """The move that the prices still call for is this share of every response."""
    for name in datasets.series_of(dataset):
        gap = share * series.range_of(dataset, name)
        series.add_errors(
            dataset, name, series.Errors(gap, gap / series.size_of(dataset, name), share)
        )
