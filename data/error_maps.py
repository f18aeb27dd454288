"""Where a solution's estimated error lies. Each is a small variable with dimensions of its own.

With one or two continuous states, `v_error` is a map along `x_map` and the like. With more it has
lines through the middle of the focus, along (`slice`, `slice_point`).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from . import datasets
from .mesh import on_mesh, shared_mesh

ERROR, MAP = "_error", "_map"
NODES = {1: 400, 2: 64}
SLICE = ("slice", "slice_point")


class Slices(NamedTuple):
    """Each array has a row for each line."""

    states: list[str]
    places: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    noise: np.ndarray
    """The standard error of each error."""


def axes_for(dataset: xr.Dataset, *others: xr.Dataset) -> dict[str, np.ndarray]:
    outline, states = datasets.outline_of(dataset), datasets.states_of(dataset)
    count, mesh = NODES[len(outline.continuous)], shared_mesh(dataset, *others)
    return {
        state: x if state in outline.regimes else np.linspace(x[0], x[-1], count)
        for state, x in zip(states, mesh, strict=True)
    }


def _add(dataset: xr.Dataset, variables: dict[str, Any], coordinates: dict[str, Any]) -> None:
    """A model that uses one of the names keeps it, and goes without."""
    taken = {*datasets.answer_of(dataset).fields, *datasets.scalars_of(dataset)}
    if taken.union(datasets.states_of(dataset)).isdisjoint([*variables, *coordinates, *SLICE]):
        dataset.coords.update(coordinates)
        dataset.update(variables)


def _about(field: str) -> dict[str, str]:
    return {"long_name": f"estimated error of {field}: this solution less the true one"}


def attach_map(
    dataset: xr.Dataset, field: str, axes: Mapping[str, np.ndarray], errors: np.ndarray
) -> None:
    nodes = {
        state + MAP: (state + MAP, np.asarray(x), {"long_name": state}) for state, x in axes.items()
    }
    _add(dataset, {field + ERROR: (tuple(nodes), errors, _about(field))}, nodes)


def attach_difference(
    dataset: xr.Dataset, field: str, start: xr.Dataset, better: xr.Dataset
) -> None:
    """`start` is the dataset's own solution, perhaps on the nodes of the better one."""
    axes = axes_for(dataset, better)
    ours, theirs = (on_mesh(x, field, list(axes.values())) for x in (start, better))
    attach_map(dataset, field, axes, ours - theirs)


def attach_slices(dataset: xr.Dataset, field: str, slices: Slices) -> None:
    variables = {
        field + ERROR: (SLICE, slices.errors, _about(field)),
        f"{field}{ERROR}_noise": (SLICE, slices.noise, {"long_name": "its standard error"}),
        f"{field}_slice": (SLICE, slices.values, {"long_name": f"{field} along the slices"}),
        "slice_place": (SLICE, slices.places, {"long_name": "value of the state that moves"}),
    }
    states = SLICE[0], np.array(slices.states, object), {"long_name": "state that moves"}
    _add(dataset, variables, {SLICE[0]: states})


def maps_of(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """By field, along the states' own names."""
    found = {x: dataset.get(x + ERROR) for x in datasets.outline_of(dataset).fields}
    return {
        name: x.rename({dim: str(dim).removesuffix(MAP) for dim in x.dims})
        for name, x in found.items()
        if x is not None and x.ndim and all(str(dim).endswith(MAP) for dim in x.dims)
    }


def slices_of(dataset: xr.Dataset) -> dict[str, Slices]:
    """By field."""
    return {
        name: Slices(
            dataset[SLICE[0]].to_numpy().tolist(),
            *(
                dataset[x].to_numpy()
                for x in ("slice_place", f"{name}_slice", name + ERROR, f"{name}{ERROR}_noise")
            ),
        )
        for name in datasets.outline_of(dataset).fields
        if name + ERROR in dataset and dataset[name + ERROR].dims == SLICE
    }
