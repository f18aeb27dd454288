"""Stating a classical solution's own error."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from ...data import datasets, series
from ...data import distances as stated
from ...data.distances import field_distances, graded, of_scalars, thinned
from ...data.mesh import Reader, relative_l2, shared_mesh
from ...models.contract import LAG
from ...models.quadrature import Discrete, trapezoid_weights
from ...numerics.refinement import error_from_trend

WEAK = {1: 1e-4, 2: 1e-4, 3: 1e-3}
"""A stated error above this is worth a warning, by the number of continuous states."""
WEAK_OVER_TIME = {1: 2e-3, 2: 1e-2, 3: 3e-2}
WEAK_RESPONSE = {1: 2e-2, 2: 5e-2, 3: 1e-1}

Enough = Callable[[xr.Dataset], bool]
"""Whether refinement may stop at this answer."""


def attach_distances(
    dataset: xr.Dataset, others: Sequence[tuple[xr.Dataset, float]], floor: float
) -> None:
    """Take a weighted sum of the distances to other solutions as the uncertainty.

    It is absolute for a scalar and relative (L2) for a field. `floor` is relative, and is added.
    """
    for name, value in datasets.scalars_of(dataset).items():
        total = floor * abs(value)
        for other, weight in others:
            total += weight * abs(value - float(other.get(name, 0.0)))
        dataset[name].attrs["uncertainty"] = total
    # Users interpolate between the nodes.
    weights = [0.5, *(weight for _, weight in others)]
    for name, gaps in field_distances(dataset, [thinned(dataset), *(x for x, _ in others)]).items():
        dataset[name].attrs["relative_uncertainty"] = floor + float(gaps @ weights)


def distances(dataset: xr.Dataset, other: xr.Dataset) -> dict[str, float]:
    """For what both hold on nodes that correspond: absolute for a scalar, relative for a field."""
    cells, found = trapezoid_weights(list(datasets.axes_of(dataset).values())) ** 0.5, {}
    for name in map(str, dataset.data_vars.keys() & other.data_vars.keys()):
        ours, theirs = (np.nan_to_num(x.variables[name].values) for x in (dataset, other))
        found[name] = relative_l2(cells * theirs, cells * ours) if ours.ndim else abs(theirs - ours)
    return found


def attach_trend(
    ladder: Sequence[xr.Dataset], rough: bool, floor: float, layers: Mapping[str, Sequence[float]]
) -> None:
    """State the first one's errors from three answers, each with half the steps of the next.

    Fields are compared as users read them, by interpolation. `rough` says that the error jumps
    about with the grid, so that two answers can agree by chance. `floor` is relative. The error
    of v is at least that in its `layers`.
    """
    (dataset, _, coarsest), pairs = ladder, ((0, 1), (1, 2), (0, 2))
    numbers, mesh = list(map(datasets.scalars_of, ladder)), shared_mesh(dataset)
    scalars = numbers[0]
    for name, value in scalars.items():
        values = [each.get(name, 0.0) for each in numbers]
        if not np.isfinite(values).all():
            # A moment that is infinite on every grid has no error.
            is_sure = not np.isfinite(values).any()
            dataset.variables[name].attrs["uncertainty"] = 0.0 if is_sure else np.inf
            continue
        last, earlier, both = (abs(values[i] - values[j]) for i, j in pairs)
        least = floor * datasets.size_of(dataset, name, value)
        dataset.variables[name].attrs["uncertainty"] = max(
            error_from_trend(last, earlier, both, rough), least
        )

    for name in (along_time := datasets.series_of(dataset)):
        gaps = [series.distance(ladder[j], ladder[i * (name in ladder[i])], name) for i, j in pairs]
        errors = np.array(
            [error_from_trend(a, b, c, rough, True) for a, b, c in zip(*gaps, strict=True)]
        )
        errors += series.of_interpolation(dataset, name)
        floors = floor * series.size_of(dataset, name), floor, 0.0
        series.add_errors(dataset, name, series.Errors(*np.maximum(errors, floors)))

    # At the nodes, an error that falls slowly is not hidden by that of interpolation.
    nodes = [
        at if isinstance(x, Discrete) else x[np.searchsorted(x, at[1:-1]).clip(1, x.size - 2)]
        for x, at in zip(datasets.axes_of(coarsest).values(), mesh, strict=True)
    ]
    readers = [[Reader(each, points) for each in ladder] for points in (mesh, nodes)]

    in_layers = []
    for state, places in layers.items():
        points = dict(zip(datasets.states_of(dataset), mesh, strict=True)) | {
            state: np.array(places)
        }
        in_layers.append([Reader(each, list(points.values())) for each in ladder])

    def of_field(name: str, readers: list[Reader]) -> float:
        fields = [read(name) for read in readers]
        if (unknown := np.isnan(sum(fields))).any():
            fields = [np.where(unknown, 0, each) for each in fields]
        last, earlier, both = (relative_l2(fields[j], fields[i]) for i, j in pairs)
        return error_from_trend(last, earlier, both, rough)

    for name in map(str, dataset.data_vars.keys() - scalars.keys() - along_time.keys()):
        error = 1.0
        if all(name in each for each in ladder):
            is_zero = not any(each.variables[name].values.any() for each in ladder)
            own = {"g": readers[:1], "v": readers + in_layers}.get(name, readers)
            error = 0 if is_zero else max(of_field(name, x) for x in own)
        dataset.variables[name].attrs["relative_uncertainty"] = max(error, floor)


def add_own(dataset: xr.Dataset, other: xr.Dataset) -> None:
    """Add the uncertainty of the solution that this one was measured against."""
    for name, variable in dataset.data_vars.items():
        for kind in {"uncertainty", "relative_uncertainty"} & variable.attrs.keys():
            variable.attrs[kind] += other[name].attrs[kind]


def worst(dataset: xr.Dataset) -> tuple[str, float]:
    """The least certain scalar, or v if there is none, and its relative uncertainty."""
    return max((of_scalars(dataset) or graded(dataset)).items(), key=lambda item: item[1])


def weakness(dataset: xr.Dataset, tolerance: float | None) -> str | None:
    """A caveat that names each quantity whose stated error is weak, and above the tolerance."""
    outline = datasets.outline_of(dataset)
    limit = (WEAK_OVER_TIME if outline.has_time else WEAK)[count := len(outline.continuous)]
    if not (weak := stated.weakness(dataset, max(limit, tolerance or 0.0), WEAK_RESPONSE[count])):
        return None
    # The solvers of aggregate risk choose their own grids.
    remedy = "" if LAG in dataset.coords else " Ask for a finer grid or a tolerance."
    return f"The answer is weak: refinement stopped with a stated relative error {weak}.{remedy}"
