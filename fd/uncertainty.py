"""Stating a classical solution's own error."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.mesh import on_mesh, relative_l2, shared_mesh


def attach(dataset: xr.Dataset, scalars: Mapping[str, float], fields: Mapping[str, float]) -> None:
    """Store absolute uncertainties of scalars and relative L2 ones of fields."""
    for name, value in scalars.items():
        dataset[name].attrs["uncertainty"] = float(value)
    for name, value in fields.items():
        dataset[name].attrs["relative_uncertainty"] = float(value)


def distances(dataset: xr.Dataset, other: xr.Dataset) -> tuple[dict[str, float], dict[str, float]]:
    """Absolute distances between two solutions' scalars, and relative ones between their fields."""
    ours, theirs = datasets.scalars_of(dataset), datasets.scalars_of(other)
    mesh = shared_mesh(dataset, other)
    fields = {
        str(name): relative_l2(on_mesh(other, str(name), mesh), on_mesh(dataset, str(name), mesh))
        for name in dataset.data_vars
        if name not in ours and name in other
    }
    return {name: abs(x - theirs.get(name, np.inf)) for name, x in ours.items()}, fields


def attach_distance(dataset: xr.Dataset, rougher: xr.Dataset, floor: float) -> None:
    """Take the distance to a rougher solution as the uncertainty, and `floor` (relative) at least."""
    scalars, fields = distances(dataset, rougher)
    mesh = shared_mesh(dataset)
    # Users interpolate between the nodes. Dropping every other one makes that error four times larger.
    sparse = dataset.isel({state: slice(None, None, -2) for state in datasets.states_of(dataset)})
    sparse = sparse.sortby(datasets.states_of(dataset))
    for name in fields:
        fields[name] += relative_l2(on_mesh(sparse, name, mesh), on_mesh(dataset, name, mesh)) / 2
    attach(
        dataset,
        {name: gap + floor * abs(float(dataset[name])) for name, gap in scalars.items()},
        {name: gap + floor for name, gap in fields.items()},
    )


def worst(dataset: xr.Dataset) -> tuple[str, float]:
    """The scalar with the largest relative uncertainty, and that uncertainty.

    A mean near zero is measured against the spread of its state instead.
    """
    relative = {"": 0.0}
    for name, uncertainty in datasets.uncertainty_of(dataset).items():
        size = abs(float(dataset[name]))
        if (state := name.removeprefix("mean_")) in dataset.coords:
            size = max(size, float(dataset[state].std()))
        relative[name] = uncertainty / (size or 1.0)
    return max(relative.items(), key=lambda item: item[1])
