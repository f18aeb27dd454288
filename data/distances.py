"""A solution's stated errors, as both families of solvers attach and read them."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from . import datasets, series
from .mesh import Reader, relative_l2, shared_mesh


def thinned(dataset: xr.Dataset) -> xr.Dataset:
    """Without every other node, which quadruples the error of interpolation."""
    outline = datasets.outline_of(dataset)
    sizes = {x: dataset.sizes[x] for x in outline.states if x not in outline.regimes}
    return dataset.isel({x: np.union1d(np.arange(0, n, 2), n - 1) for x, n in sizes.items()})


def field_distances(dataset: xr.Dataset, others: Sequence[xr.Dataset]) -> dict[str, np.ndarray]:
    """Each field's relative L2 distance to each other solution; one where that lacks it."""
    fields = datasets.answer_of(dataset).fields
    mesh = None if datasets.outline_of(dataset).is_scattered else shared_mesh(dataset, *others)

    def reader(of: xr.Dataset) -> Callable[[str], np.ndarray]:
        return Reader(of, mesh) if mesh else lambda name: of[name].to_numpy() * 1.0

    ours, *readers = map(reader, (dataset, *others))

    def distance(theirs: np.ndarray, own: np.ndarray) -> float:
        known = ~np.isnan(theirs + own)
        return relative_l2(theirs[known], own[known])

    return {
        name: np.array(
            [
                distance(read(name), own) if name in other else 1.0
                for read, other in zip(readers, others, strict=True)
            ]
        )
        for name in fields
        for own in [ours(name)]
    }


def of_scalars(dataset: xr.Dataset) -> dict[str, float]:
    """The relative uncertainty of each scalar, or with time, of each series."""
    stated, values = datasets.uncertainty_of(dataset), datasets.scalars_of(dataset)
    relative = datasets.field_uncertainty_of(dataset)
    return {
        name: x / datasets.size_of(dataset, name, values[name])
        if name in values
        else relative[name]
        for name, x in stated.items()
    }


def graded(dataset: xr.Dataset) -> dict[str, float]:
    """The relative uncertainty of each scalar and each graded field."""
    fields = datasets.field_uncertainty_of(dataset)
    names = datasets.outline_of(dataset).graded
    return of_scalars(dataset) | {name: fields[name] for name in names if name in fields}


def _listed(errors: Mapping[str, float], limit: float) -> str:
    weak = sorted((-x, name) for name, x in errors.items() if not x <= limit)
    return ", ".join(f"{name} {-x:.2g}" for x, name in weak)


def above(dataset: xr.Dataset, limit: float, but: Collection[str] = ()) -> str:
    """A list of the stated errors that are above a limit, the largest first."""
    return _listed({name: x for name, x in graded(dataset).items() if name not in but}, limit)


def weakness(dataset: xr.Dataset, limit: float, of_responses: float) -> str:
    """Which stated errors are above these limits, as in "above 0.01 in v 0.02"; or nothing."""
    lists = above(dataset, limit), _listed(series.response_uncertainty_of(dataset), of_responses)
    pairs = zip((limit, of_responses), lists, strict=True)
    return ", and ".join(f"above {most:g} in {listed}" for most, listed in pairs if listed)
