"""Refining a reference until it can measure a candidate."""

import time

import xarray as xr

from .. import fd
from ..data import datasets
from ..models import Model, SolveError
from .measures import measure

NEGLIGIBLE = 1e-7
"""An error this small need not be measured."""
SECONDS = 60.0
GROWTH = 5.0
"""Each refinement takes at most about this many times as long as all before it."""


def unresolved(candidate: xr.Dataset, reference: xr.Dataset) -> list[str]:
    """The candidate's errors that are under the reference's own, and may be above 1e-7."""
    found = measure(candidate, reference, "The candidate")
    stated = found.reference_uncertainty()
    return [name for name in found.below_uncertainty() if stated[name] > NEGLIGIBLE]


def refined(reference: xr.Dataset, model: Model, candidate: xr.Dataset) -> xr.Dataset:
    """The first finer reference that resolves the candidate, or else the finest in the budget."""
    began = time.perf_counter()

    def enough(finer: xr.Dataset) -> bool:
        return (time.perf_counter() - began) * GROWTH > SECONDS or not unresolved(candidate, finer)

    try:
        return fd.refine(model, enough)
    except (SolveError, MemoryError) as error:
        return datasets.warn_in(reference, f"A finer reference failed: {error!r}")


def remark(candidate: xr.Dataset, reference: xr.Dataset) -> str | None:
    if not (names := unresolved(candidate, reference)):
        return None
    grid = " x ".join(str(reference.sizes[x]) for x in datasets.states_of(reference))
    return (
        f"At {grid} nodes the reference cannot resolve {', '.join(names)}: it only shows that the "
        "PINN is about as close as the reference's own error."
    )
