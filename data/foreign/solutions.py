"""Anyone's solution as a dataset."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ...models import InputError, Model, catalog
from ...models.contract import TIME, Answer, require_grid
from ...models.quadrature import Discrete, trapezoid_weights
from .. import datasets, files
from ..named_values import aliases_of, without_aliases
from ..text import find_name
from . import exports, over_time, sources
from .gridding import to_grid
from .sources import Source

Solution: TypeAlias = xr.Dataset | files.PathLike | Mapping[str, Any] | Callable[..., Any]


def _names(model: Model) -> list[str]:
    outline = model.outline
    variables = [
        *outline.states,
        *outline.fields,
        *outline.reciprocals,
        *outline.scalars,
        *outline.series,
    ]
    return [*variables, *model.parameter_table, *aliases_of(model)]


def _rivals(model: Model | None) -> list[Model]:
    """The models that a file may be recognised as, unless it is meant for a user's own."""
    known = catalog.recognisable()
    return known if model is None or any(x.kind == model.kind for x in known) else []


def _known(model: Model | None) -> list[str]:
    """The model's names, and its rivals' states, by which their files are told apart."""
    if model is None:
        return [name for each in _rivals(None) for name in _names(each)]
    return [*_names(model), *(state for each in _rivals(model) for state in each.outline.states)]


def _model_for(source: Source, model: Model | None) -> Model:
    """The model whose states the source has."""

    def is_held(each: Model) -> bool:
        return all(np.size(source.arrays.get(x, 0)) > 1 for x in each.outline.states)

    held = list(filter(is_held, _rivals(model)))
    if model is None and len(held) == 1:
        return held[0]
    if model is not None and is_held(model):
        return model
    if model is not None and held:
        raise InputError(f"{source.label} holds a solution of {held[0].name}, not of {model.name}.")
    needed = ", or ".join(
        " and ".join(each.outline.states) + f" ({each.name})" * (model is None)
        for each in ([model] if model else _rivals(None))
    )
    found = ", ".join([*source.arrays, *source.others][:12]) or "no names"
    hint = "Rename them" if source.lines is None else "Name its columns with --columns"
    hint += ", or give --model" * (model is None)
    raise InputError(f"{source.label} needs the states {needed}; it has {found}. {hint}.")


def _constant(values: np.ndarray, name: str, label: str) -> float:
    """A scalar, which a table repeats down a column."""
    if not values.size or not np.isfinite(values).all() or np.ptp(values) > 0:
        raise InputError(f"{label}: {name} should be one finite number.")
    return float(values.flat[0])


def _first(axes: Mapping[str, np.ndarray], marked: np.ndarray) -> str:
    pairs = zip(axes.items(), np.argwhere(marked)[0], strict=True)
    return ", ".join(f"{state} = {x[k]:.6g}" for (state, x), k in pairs)


def _own_parameters(source: Source, model: Model) -> tuple[Model, str | None]:
    """The model, with any parameters that the file itself states."""
    given, names = model.to_dict(), {*model.parameter_table, *aliases_of(model)}
    constant = {
        name: float(x.flat[0])
        for name, x in source.arrays.items()
        if name in names and x.size and (x == x.flat[0]).all()
    }
    stated = exports.stored_parameters(source.metadata, model)
    stated |= without_aliases(constant, model, source.label)
    changed = {k: x for k, x in stated.items() if not np.isclose(x, given[k], rtol=1e-6, atol=0)}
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


def _as_regimes(nodes: Mapping[str, np.ndarray], model: Model, label: str) -> dict[str, np.ndarray]:
    """The model's own values of its regimes, which the file's must be up to rounding."""
    found: dict[str, np.ndarray] = {
        state: np.array(x).view(Discrete) for state, x in model.outline.regimes.items()
    }
    for state, ours in found.items():
        if nodes[state].size != ours.size or np.abs(nodes[state] - ours).max() > 1e-3 * np.ptp(
            ours
        ):
            theirs, own = (", ".join(f"{x:g}" for x in each[:8]) for each in (nodes[state], ours))
            raise InputError(
                f"{label} has {state} = {theirs}, where the regimes of {model.name} are {own}. "
                "Give the parameters that it was solved at, with --set."
            )
    return found


def _with_whole_end_cells(
    g: np.ndarray, nodes: Mapping[str, np.ndarray], model: Model
) -> np.ndarray:
    """Scripts give an end's node a whole step, and we half a step, which would halve an atom.

    Such a g is known by its plain sum, which is one where its integral is not.
    """
    if model.outline.has_time and TIME in nodes:
        inner = {state: x for state, x in nodes.items() if state != TIME}
        return np.array([_with_whole_end_cells(x, inner, model) for x in g])
    whole = g.copy()
    for axis, state in enumerate(nodes):
        if state not in model.outline.regimes:
            whole.swapaxes(0, axis)[[0, -1]] *= 2
    ours, theirs = ((x * trapezoid_weights(list(nodes.values()))).sum() for x in (g, whole))
    return whole if model.outline.atoms and abs(theirs - 1) < min(1e-5, abs(ours - 1)) else g


def _dataset(source: Source, model: Model | None, axes: Sequence[str] | None) -> xr.Dataset:
    if model is not None and over_time.has_paths_alone(source, model.outline):
        model, own_parameters = _own_parameters(source, model)
        return _foreign(source, model, over_time.paths_in(source, model.outline), own_parameters)
    model = _model_for(source, model)
    outline, states = model.outline, model.outline.states
    names = [name for name in (*outline.fields, *outline.reciprocals) if name in source.arrays]
    gradable = [x for x in outline.fields if x in (*outline.graded, "g")] + [*outline.reciprocals]
    if not set(gradable) & set(names):
        raise InputError(
            f"{source.label} has no field to grade: name one of {', '.join(gradable)}. "
            f"It has {', '.join([*source.arrays, *source.others][:12])}."
        )
    order = [find_name(name, states) or name for name in axes] if axes else None
    if order and sorted(order) != sorted(states):
        raise InputError(
            f"The axes must be the states {' and '.join(states)}, in the order of the arrays."
        )
    stored_order = states if source.metadata else None
    grid, fields = to_grid(source, outline, names, order or stored_order)
    nodes = dict(zip(states, grid, strict=True))
    series = over_time.series_in(source, outline, grid[0])
    if (restored := exports.restore(source.metadata, nodes, fields | series)) is not None:
        return restored
    model, own_parameters = _own_parameters(source, model)
    for name in outline.reciprocals.keys() & fields.keys():
        values, ours = fields.pop(name), outline.reciprocals[name]
        if (values <= 0).any():
            raise InputError(
                f"{source.label}: {name} is not positive at {_first(nodes, values <= 0)}. "
                f"Is it {ours}?"
            )
        fields.setdefault(ours, 1 / values)
    scalars = {
        name: _constant(source.arrays[name], name, source.label)
        for name in outline.scalars
        if name in source.arrays
    }
    nodes |= _as_regimes(nodes, model, source.label)
    if "g" in fields:
        fields["g"] = _with_whole_end_cells(fields["g"], nodes, model)
    return _foreign(source, model, Answer(nodes, fields, scalars, series=series), own_parameters)


def _foreign(
    source: Source, model: Model, answer: Answer, own_parameters: str | None
) -> xr.Dataset:
    dataset = datasets.assemble(model, answer)
    if own_parameters:
        datasets.record(datasets.warn_in(dataset, own_parameters), alarms=[own_parameters])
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
    if model is not None:
        require_grid(model, "A comparison")
    label, solution, known = label or label_of(solution), opened(solution), _known(model)
    if isinstance(solution, xr.Dataset) and files.is_ours(solution):
        dataset = _checked(solution, label)
    elif isinstance(solution, xr.Dataset):
        dataset = _dataset(sources.from_xarray(solution, known, label), model, axes)
    elif isinstance(solution, str | os.PathLike) and Path(solution).is_dir():
        if model is None or model.published is None:
            names = " or ".join(each.name for each in catalog.recognisable() if each.published)
            raise InputError(
                f"{solution} is a folder. For the authors' layout, give --model {names}."
            )
        source = sources.from_published(Path(solution), model.published.files, model.outline.states)
        dataset = _dataset(source, catalog.by_name(model.name), axes)
    elif isinstance(solution, str | os.PathLike):
        dataset = _dataset(sources.from_file(solution, known, columns), model, axes)
    elif callable(solution):
        if model is None or mesh is None:
            raise InputError("To grade a function, give a reference or model=.")
        points = dict(
            zip(
                model.outline.states,
                (x.ravel() for x in np.meshgrid(*mesh, indexing="ij")),
                strict=True,
            )
        )
        dataset = _dataset(
            sources.from_function(solution, points, known, columns, model.outline.fields[0]),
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
    if model is not None and not model.matches(datasets.described(dataset)):
        raise another_model(label, datasets.described(dataset), model)
    return dataset


def another_model(label: str, theirs: Model, ours: Model) -> InputError:
    def shown(model: Model) -> str:
        names = ", ".join([*model.outline.states, *model.parameter_table])
        return model.name + f" ({names})" * (ours.name == theirs.name)

    return InputError(f"{label} holds a solution of {shown(theirs)}, not of {shown(ours)}.")


def _checked(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """One of our own datasets, which a user may have edited since."""
    files.require_known_format(dataset.attrs, label)
    require_grid(datasets.described(dataset), "A comparison")
    states = datasets.states_of(dataset)
    graded = [name for name in (*datasets.outline_of(dataset).graded, "g") if name in dataset]
    if not (graded or datasets.series_of(dataset)) or any(
        set(dataset[name].dims) != set(states) for name in graded
    ):
        raise InputError(
            f"{label} is not one solution with fields on {' and '.join(states) or 'a grid'}."
        )
    for name in graded if dataset.attrs.get("method") != "foreign" else ():
        bad = ~np.isfinite(dataset[name].transpose(*states).to_numpy())
        if bad.any():
            point = _first({x: dataset[x].to_numpy() for x in states}, bad)
            raise InputError(
                f"{label} ({point}): {name} is NaN or infinite ({bad.sum():,} such values in all)."
            )
    ascending = all((np.diff(dataset[state]) > 0).all() for state in states)
    return dataset if ascending else dataset.sortby(states)
