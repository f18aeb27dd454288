"""The errors of a transition that no correction of its networks shows."""

import numpy as np
import xarray as xr

from ....data import series
from ....models.contract import TIME
from ...core.network import Weights
from .economy import Economy

EARLY_CROSSING = 0.15


def add_blur(economy: Economy, weights: Weights, dataset: xr.Dataset) -> None:
    """A smooth v has a layer where the true one has an exit boundary."""
    left = economy.hjb.check(weights, np.random.default_rng(0))
    dataset["v"].attrs["relative_uncertainty"] += left["hjb"] / 2
    other = economy.moved(np.zeros(1))
    other.value.crossing = EARLY_CROSSING
    for name, places in other.thresholds(weights, dataset[TIME].to_numpy()).items():
        if name in dataset:
            errors = series.distance(dataset.assign({name: (TIME, places)}), dataset, name)
            series.add_errors(dataset, name, errors)
