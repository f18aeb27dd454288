"""Stating a classical solution's own error."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.mesh import on_mesh, relative_l2, shared_mesh


def attach_distances(
    dataset: xr.Dataset, others: Sequence[tuple[xr.Dataset, float]], floor: float
) -> None:
    """Take a weighted sum of the distances to other solutions as the uncertainty.

    It is absolute for a scalar and relative (L2) for a field. `floor` is relative, and is added.
    """
    states, scalars = datasets.states_of(dataset), datasets.scalars_of(dataset)
    for name, value in scalars.items():
        total = floor * abs(value)
        for other, weight in others:
            total += weight * abs(value - float(other.get(name, 0.0)))
        dataset[name].attrs["uncertainty"] = total
    mesh = shared_mesh(dataset, *(other for other, _ in others))
    # Users interpolate between the nodes. Dropping every other one quadruples that error.
    sparse = dataset.isel(
        {x: np.union1d(np.arange(0, dataset.sizes[x], 2), dataset.sizes[x] - 1) for x in states}
    )
    for name in map(str, dataset.data_vars.keys() - scalars.keys()):
        ours = on_mesh(dataset, name, mesh)
        total = floor + relative_l2(on_mesh(sparse, name, mesh), ours) / 2
        for other, weight in others:
            total += weight * (
                relative_l2(on_mesh(other, name, mesh), ours) if name in other else 1
            )
        dataset[name].attrs["relative_uncertainty"] = total


def add_own(dataset: xr.Dataset, other: xr.Dataset) -> None:
    """Add the uncertainty of the solution that this one was measured against."""
    for name, variable in dataset.data_vars.items():
        for kind in {"uncertainty", "relative_uncertainty"} & variable.attrs.keys():
            variable.attrs[kind] += other[name].attrs[kind]


def worst(dataset: xr.Dataset) -> tuple[str, float]:
    """The least certain scalar, or v if there is none, and its relative uncertainty."""
    stated = datasets.uncertainty_of(dataset).items()
    relative = {
        name: x / datasets.size_of(dataset, name, float(dataset[name])) for name, x in stated
    }
    return (
        max(relative.items(), key=lambda item: item[1])
        if relative
        else ("v", datasets.field_uncertainty_of(dataset)["v"])
    )
