"""What a result under aggregate risk holds for each price and moment, beside its path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..models.contract import LAG, SHOCK
from . import datasets, series

AT_REST = 1e-6
"""A series whose deviation is less than this share of its size does not move."""
LABELS = {
    "mean": "long-run mean of {}",
    "std": "long-run standard deviation of {}",
    "autocorrelation": "autocorrelation of {}",
    "impulse": "response of {} to a rise of one in a shock",
}


def add(
    dataset: xr.Dataset, name: str, found: Mapping[str, tuple[Any, float | None]], size: float
) -> None:
    """For one series of this size: some of the `LABELS`, each with its values and any error."""
    moves, label = found["std"][0] > AT_REST * size, datasets.outline_of(dataset).label(name)
    for kind, (values, error) in found.items():
        if kind == "autocorrelation" and not moves:
            values = np.full(np.shape(values), np.nan)
        attributes: dict[str, Any] = {"long_name": LABELS[kind].format(label)}
        if kind == "mean" or (kind == "std" and not moves):
            attributes["spread"] = size
        dataset[key := f"{name}_{kind}"] = (LAG, SHOCK)[: np.ndim(values)], values, attributes
        if error is not None:
            add_error(dataset, key, error)


def along_lags(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, x in dataset.data_vars.items() if LAG in x.dims]


def add_error(dataset: xr.Dataset, key: str, error: float) -> None:
    """To any that one of those variables states already. Along the lags, it is the largest."""
    variable = dataset.variables[key]
    variable.attrs["uncertainty"] = total = variable.attrs.get("uncertainty", 0.0) + float(error)
    if variable.ndim:
        is_at_rest = "spread" in dataset[f"{key.rpartition('_')[0]}_std"].attrs
        largest = float(np.abs(variable.values).max()) or 1.0
        variable.attrs["relative_uncertainty"] = 0.0 if is_at_rest else total / largest


def add_forecast_errors(dataset: xr.Dataset, errors: Mapping[str, float]) -> None:
    """Those of Den Haan (2010), for the series that move."""
    for name in (x for x in errors if x in dataset and series.responds(dataset, x)):
        dataset.variables[name].attrs["forecast_error"] = errors[name]
