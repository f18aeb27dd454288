"""Refining a reference until it can measure a candidate."""

import math

import xarray as xr

from .. import fd
from ..data import datasets
from ..models import Model, SolveError
from ..models.contract import LAG
from .measures import measure

NEGLIGIBLE = 1e-7
"""An error this small need not be measured."""
MOST_NODES = 2_000_000
"""A reference with more is not refined again. The next would take about a minute and 1.5 GB.

The budget is not one of time, so that the result is the same on any machine.
"""


def unresolved(candidate: xr.Dataset, reference: xr.Dataset) -> list[str]:
    """The candidate's errors that are under the reference's own, and may be above 1e-7."""
    found = measure(candidate, reference, "The candidate")
    stated = found.reference_uncertainty()
    return [name for name in found.below_uncertainty() if stated[name] > NEGLIGIBLE]


def calls_for_more(candidate: xr.Dataset, reference: xr.Dataset) -> bool:
    """Whether a finer reference would help. Under aggregate risk the solver has none."""
    return LAG not in reference.dims and bool(unresolved(candidate, reference))


def refined(reference: xr.Dataset, model: Model, candidate: xr.Dataset) -> xr.Dataset:
    """The first finer reference that resolves the candidate, or else the finest in the budget."""

    def enough(finer: xr.Dataset) -> bool:
        nodes = math.prod(finer.sizes[state] for state in datasets.states_of(finer))
        return nodes > MOST_NODES or not unresolved(candidate, finer)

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
