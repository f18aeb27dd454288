"""What a method returns, as a dataset in our format with the errors that it states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..compare import derived
from ..data import datasets, files
from ..data.foreign import solutions
from ..data.foreign.functions import from_function
from ..data.foreign.shelf import to_numpy
from ..data.mesh import evaluation_mesh
from ..models import InputError, Model
from ..models.contract import POINT, TIME, Answer, Box
from ..models.quadrature import trapezoid_weights
from .truth import scattered_points

STATED = ("uncertainty", "relative_uncertainty", "response_uncertainty")
"""The attributes in which a variable states its error."""


def _scattered(result: Any, model: Model) -> xr.Dataset:
    """A function is called on our points. Named arrays bring their own."""
    outline = model.outline
    if callable(result):
        shelf = from_function(result, scattered_points(outline), None, outline.fields[0])
        result = {x.name: x.load() for x in shelf.variables}
    if not hasattr(result, "keys") or not set(outline.states) <= set(result.keys()):
        raise InputError(
            "With more than three states, return a function, or an array for each state and field."
        )
    names = [name for name in (*outline.states, *outline.fields) if name in result]
    columns = {name: np.ravel(result[name]) for name in names}
    answer = Answer({POINT: np.arange(columns[names[0]].size)}, columns, {})
    return datasets.assemble(model, answer)


def _on_a_grid(result: Any, model: Model, box: Box) -> xr.Dataset:
    """With the mass, the moments and the paths that its density implies."""
    dataset = solutions.read_solution(result, model, mesh=evaluation_mesh(model.outline, box))
    if "g" in dataset and "mass" not in dataset:
        answer, dates = datasets.answer_of(dataset), [TIME] * model.outline.has_time
        cells = trapezoid_weights([x for state, x in answer.axes.items() if state not in dates])
        masses = np.nan_to_num(answer.fields["g"]) * cells
        dataset["mass"] = dates, masses.sum(axis=tuple(range(len(dates), masses.ndim)))
    return derived.with_series(dataset, dataset).assign(derived.scalars(dataset, dataset)[0])


def _numbers_in(result: Any) -> dict[str, float]:
    """Those that it names itself. They take the place of any that its fields imply."""
    named = result.items() if isinstance(result, Mapping) else ()
    arrays = {str(name): to_numpy(x) for name, x in named if not getattr(x, "ndim", 0)}
    return {name: float(x) for name, x in arrays.items() if not x.ndim and x.dtype.kind in "fiu"}


def read(result: Any, model: Model, box: Box) -> xr.Dataset:
    """From anything that `compare.errors` takes. A function is called on a mesh over the box."""
    result = solutions.opened(result)
    if isinstance(result, xr.Dataset) and files.is_ours(result):
        if not model.matches(theirs := datasets.described(result)):
            raise solutions.another_model("The result", theirs, model)
        if result.attrs.get("method") != "foreign":
            return result.sortby(datasets.states_of(result))
    is_scattered = model.outline.is_scattered
    dataset = _scattered(result, model) if is_scattered else _on_a_grid(result, model, box)
    dataset = dataset.assign(_numbers_in(result))
    if isinstance(result, xr.Dataset):
        dataset.attrs["converged"] = result.attrs.get("converged", 1)
        for name in result.data_vars.keys() & dataset.data_vars.keys():
            given = result[name].attrs
            dataset[name].attrs |= {kind: float(given[kind]) for kind in STATED if kind in given}
    return dataset
