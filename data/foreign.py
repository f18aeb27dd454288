"""Anyone's solution as a dataset."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..models import Bank, BrunnermeierSannikov, Diffusion, InputError, Model, bank
from ..models.catalog import SHIPPED
from . import datasets, exports, files, sources
from .gridding import to_grid
from .mesh import evaluation_mesh
from .sources import Source
from .text import find_name

Solution: TypeAlias = xr.Dataset | files.PathLike | Mapping[str, Any] | Callable[..., Any]

FIELDS = {
    "bank": ("v", "g", "g_c", "exits", "labor", "drift_e"),
    "bs": ("q", "theta_hat", "theta", "psi", "f", "drift_eta", "volatility_eta"),
    "diffusion": ("v", "g", "g_c", "exits"),
}
SCALARS = {"bank": ("r_l", "m"), "bs": ("eta_star",), "diffusion": ("exit_threshold",)}


def _states(model: Model) -> tuple[str, ...]:
    return tuple(model.states) if isinstance(model, Diffusion) else datasets.STATES[model.name]


def _names(model: Model) -> list[str]:
    parameters = [] if isinstance(model, Diffusion) else model.to_dict()
    return [*_states(model), *FIELDS[model.name], *SCALARS[model.name], *parameters]


def _known(model: Model | None) -> list[str]:
    """The model's names, and the other models' states, by which their files are told apart."""
    if model is None:
        return [*_names(Bank()), *_names(BrunnermeierSannikov())]
    return [*_names(model), *(() if isinstance(model, Diffusion) else ("e", "z", "eta"))]


def _model_for(source: Source, model: Model | None) -> Model:
    """The model whose states the source has."""
    held = [
        name
        for name, states in datasets.STATES.items()
        if all(np.size(source.arrays.get(x, 0)) > 1 for x in states)
    ]
    if model is None and len(held) == 1:
        return SHIPPED[held[0]]()
    if model is not None and all(np.size(source.arrays.get(x, 0)) > 1 for x in _states(model)):
        return model
    if model is not None and held:
        raise InputError(f"{source.label} holds a solution of {held[0]}, not of {model.name}.")
    needed = " and ".join(_states(model)) if model else "e and z (bank), or eta (bs)"
    found = ", ".join([*source.arrays, *source.others][:12]) or "no names"
    hint = "Rename them" if source.lines is None else "Name its columns with --columns"
    raise InputError(f"{source.label} needs the states {needed}; it has {found}. {hint}.")


def _constant(values: np.ndarray, name: str, label: str) -> float:
    """A scalar, which a table repeats down a column."""
    if not values.size or not np.isfinite(values).all() or np.ptp(values) > 0:
        raise InputError(f"{label}: {name} should be one finite number.")
    return float(values.flat[0])


def _own_parameters(source: Source, model: Model) -> tuple[Model, str | None]:
    """The model, with any parameters that the file itself states."""
    if isinstance(model, Diffusion):
        return model, None
    stated = exports.stored_parameters(source.metadata, model.name)
    stated |= {
        name: float(x.flat[0])
        for name, x in source.arrays.items()
        if name in model.to_dict() and x.size and (x == x.flat[0]).all()
    }
    changed = {
        name: x
        for name, x in stated.items()
        if not np.isclose(x, getattr(model, name), rtol=1e-6, atol=0)
    }
    try:
        model = model.replace(**changed)
    except InputError as error:
        raise InputError(f"{source.label} states a parameter: {error}") from None
    listed = ", ".join(f"{name} = {x:g}" for name, x in changed.items())
    return (
        model,
        f"It states its own parameters, which differ from those given and are used: {listed}."
        if changed
        else None,
    )


def _box(model: Model) -> list[tuple[float, float]]:
    if isinstance(model, Diffusion):
        return list(model.states.values())
    return list(bank.box(model).values()) if isinstance(model, Bank) else [(0.0, 1.0)]


def _dataset(source: Source, model: Model | None, axes: Sequence[str] | None) -> xr.Dataset:
    model = _model_for(source, model)
    states, names = _states(model), [name for name in FIELDS[model.name] if name in source.arrays]
    if not {*datasets.GRADED_FIELDS[model.name], "g", "theta"} & set(names):
        raise InputError(
            f"{source.label} has no field to grade: name one of "
            f"{', '.join(FIELDS[model.name][:3])}. "
            f"It has {', '.join([*source.arrays, *source.others][:12])}."
        )
    order = [find_name(name, states) or name for name in axes] if axes else None
    if order and sorted(order) != sorted(states):
        raise InputError(
            f"The axes must be the states {' and '.join(states)}, in the order of the arrays."
        )
    stored_order = states if source.metadata else None
    grid, fields = to_grid(
        source, states, names, evaluation_mesh(model.name, _box(model)), order or stored_order
    )
    if (
        restored := exports.restore(source.metadata, dict(zip(states, grid, strict=True)), fields)
    ) is not None:
        return restored
    model, own_parameters = _own_parameters(source, model)
    if "theta" in fields:
        theta = fields.pop("theta")
        if (theta <= 0).any():
            raise InputError(
                f"{source.label}: theta is not positive at eta = {grid[0][theta <= 0][0]:g}. "
                "Is it theta_hat?"
            )
        fields.setdefault("theta_hat", 1 / theta)
    scalars = {
        name: _constant(source.arrays[name], name, source.label)
        for name in SCALARS[model.name]
        if name in source.arrays
    }
    dataset = datasets.assemble(dict(zip(states, grid, strict=True)), fields, scalars, model)
    datasets.warn_in(dataset, own_parameters)
    datasets.warn_in(
        dataset, f"Not read: {', '.join(source.others[:12])}." if source.others else None
    )
    return datasets.record(dataset, method="foreign")


def label_of(solution: Solution) -> str:
    if isinstance(solution, str | os.PathLike):
        return os.fspath(solution)
    if isinstance(solution, xr.Dataset):
        return {"pinn": "PINN", "fd": "classical"}.get(solution.attrs.get("method", ""), "dataset")
    return getattr(solution, "__name__", type(solution).__name__)


def opened(solution: Solution) -> Solution:
    """A NetCDF file as its dataset; anything else as it is."""
    is_path = isinstance(solution, str | os.PathLike)
    return (
        files.read_netcdf(str(solution))
        if is_path and Path(str(solution)).suffix.lower() in sources.NETCDF_SUFFIXES
        else solution
    )


def read_solution(
    solution: Solution,
    model: Model | None = None,
    *,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
    mesh: Sequence[np.ndarray] | None = None,
    label: str | None = None,
) -> xr.Dataset:
    """A solution from any tool: a file, the authors' folder, named arrays, or a function.

    `model` gives its parameters. `columns` names a table's columns or a function's outputs, and
    `axes` the order of a square array's axes. A function is called on `mesh`.
    """
    columns, axes = (x.split(",") if isinstance(x, str) else x for x in (columns, axes))
    label, solution, known = label or label_of(solution), opened(solution), _known(model)
    if isinstance(solution, xr.Dataset) and files.is_ours(solution):
        dataset = _checked(solution, label)
    elif isinstance(solution, xr.Dataset):
        dataset = _dataset(sources.from_xarray(solution, known, label), model, axes)
    elif isinstance(solution, str | os.PathLike) and Path(solution).is_dir():
        if model is None or isinstance(model, Diffusion):
            raise InputError(
                f"{solution} is a folder. For the authors' layout, give --model bank or bs."
            )
        dataset = _dataset(
            sources.from_published(Path(solution), model.name), SHIPPED[model.name](), axes
        )
    elif isinstance(solution, str | os.PathLike):
        dataset = _dataset(sources.from_file(solution, known, columns), model, axes)
    elif callable(solution):
        if model is None or mesh is None:
            raise InputError("To grade a function, give a reference or model=.")
        points = dict(
            zip(_states(model), (x.ravel() for x in np.meshgrid(*mesh, indexing="ij")), strict=True)
        )
        dataset = _dataset(
            sources.from_function(solution, points, known, columns, FIELDS[model.name][0]),
            model,
            None,
        )
        dataset.attrs["evaluated"] = 1
    elif hasattr(solution, "items"):
        named = {str(name): values for name, values in solution.items()}
        dataset = _dataset(sources.from_arrays(label, named, known), model, axes)
    else:
        raise InputError(
            f"Cannot read a solution from {type(solution).__name__}: give a dataset, a path "
            "or a function."
        )
    if model is not None and dataset.attrs["model"] != model.name:
        raise InputError(
            f"{label} holds a solution of {dataset.attrs['model']}, not of {model.name}."
        )
    return dataset


def _checked(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """One of our own datasets, which a user may have edited since."""
    files.require_known_format(dataset.attrs, label)
    states = datasets.states_of(dataset)
    graded = [
        name
        for name in (*datasets.GRADED_FIELDS.get(dataset.attrs["model"], ()), "g")
        if name in dataset
    ]
    if not graded or any(set(dataset[name].dims) != set(states) for name in graded):
        raise InputError(
            f"{label} is not one solution with fields on {' and '.join(states) or 'a grid'}."
        )
    for name in graded if dataset.attrs.get("method") != "foreign" else ():
        bad = np.argwhere(~np.isfinite(dataset[name].transpose(*states).to_numpy()))
        if bad.size:
            point = ", ".join(
                f"{x} = {float(dataset[x][k]):.6g}" for x, k in zip(states, bad[0], strict=True)
            )
            raise InputError(
                f"{label} ({point}): {name} is NaN or infinite ({len(bad):,} such values in all)."
            )
    ascending = all((np.diff(dataset[state]) > 0).all() for state in states)
    return dataset if ascending else dataset.sortby(states)
