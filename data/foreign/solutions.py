"""Anyone's solution as a dataset."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ...models import InputError, Model, catalog
from ...models.contract import TIME, Answer, require_grid
from ...models.quadrature import Discrete, trapezoid_weights
from .. import datasets, files
from ..text import find_name
from . import exports, over_time, sources
from .choice import Choice, Source, has_paths_alone, names_of, shown
from .functions import from_function
from .gridding import to_grid
from .parameters import at_stated_parameters
from .shelf import Shelf, in_memory, split_columns

Solution: TypeAlias = xr.Dataset | files.PathLike | Mapping[str, Any] | Callable[..., Any]


class Unnamed(InputError):
    """A file lacks the states' names."""


def _rivals(model: Model | None) -> list[Model]:
    """The models that a file may be recognised as, unless it is meant for a user's own."""
    known = catalog.recognisable()
    return known if model is None or any(x.kind == model.kind for x in known) else []


def _choice(shelf: Shelf, model: Model | None, picks: Mapping[str, str]) -> Choice:
    """For the model whose states the file has."""
    if model is not None and (own := Choice(shelf, model, picks)).has_states():
        return own
    held = [x for each in _rivals(model) if (x := Choice(shelf, each, picks)).has_states()]
    if model is None and len(held) == 1:
        return held[0]
    if model is not None and held:
        raise InputError(
            f"{shelf.label} holds a solution of {held[0].model.name}, not of {model.name}."
        )
    needed = ", or ".join(
        " and ".join(each.outline.states) + f" ({each.name})" * (model is None)
        for each in ([model] if model else _rivals(None))
    )
    state = (model or _rivals(None)[0]).outline.states[0]
    raise Unnamed(
        f"{shelf.label} needs the states {needed}; it has {shown(shelf.variables)}. Name them with "
        f"--columns, in order or as {state}=NAME{', or give --model' * (model is None)}."
    )


def _first(axes: Mapping[str, np.ndarray], marked: np.ndarray) -> str:
    pairs = zip(axes.items(), np.argwhere(marked)[0], strict=True)
    return ", ".join(f"{state} = {x[k]:.6g}" for (state, x), k in pairs)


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


def _dataset(
    source: Source, shelf: Shelf, model: Model, axes: Sequence[str] | None, typed: Collection[str]
) -> xr.Dataset:
    outline, states = model.outline, model.outline.states
    if has_paths_alone(source.arrays, outline):
        model = at_stated_parameters(source, model, typed)
        return _foreign(source, model, over_time.paths_in(source, outline))
    names = [name for name in (*outline.fields, *outline.reciprocals) if name in source.arrays]
    gradable = [x for x in outline.fields if x in (*outline.graded, "g")] + [*outline.reciprocals]
    if not set(gradable) & set(names):
        raise InputError(
            f"{source.label} has no field to grade, of {', '.join(gradable)}. It has "
            f"{shown(shelf.variables)}. {''.join(x + ' ' for x in source.alarms)}Name one with "
            f"--columns {gradable[0]}=NAME."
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
    model = at_stated_parameters(source, model, typed)
    for name in outline.reciprocals.keys() & fields.keys():
        values, ours = fields.pop(name), outline.reciprocals[name]
        if (values <= 0).any():
            raise InputError(
                f"{source.label}: {name} is not positive at {_first(nodes, values <= 0)}. "
                f"Is it {ours}?"
            )
        fields.setdefault(ours, 1 / values)
    scalars = {
        name: float(source.arrays[name]) for name in outline.scalars if name in source.arrays
    }
    for name in (name for name, x in scalars.items() if not np.isfinite(x)):
        raise InputError(f"{source.label}: {name} should be one finite number.")
    nodes |= _as_regimes(nodes, model, source.label)
    if "g" in fields:
        fields["g"] = _with_whole_end_cells(fields["g"], nodes, model)
    return _foreign(source, model, Answer(nodes, fields, scalars, series=series))


def _foreign(source: Source, model: Model, answer: Answer) -> xr.Dataset:
    dataset = datasets.assemble(model, answer)
    for note in (*source.alarms, *source.notes):
        datasets.warn_in(dataset, note)
    if source.alarms:
        datasets.record(dataset, alarms=source.alarms)
    return datasets.record(dataset, method="foreign")


def label_of(solution: Solution) -> str:
    if isinstance(solution, str | os.PathLike):
        return os.fspath(solution)
    if isinstance(solution, xr.Dataset):
        return {"pinn": "PINN", "fd": "classical"}.get(solution.attrs.get("method", ""), "dataset")
    return getattr(solution, "__name__", type(solution).__name__)


def opened(solution: Solution) -> Solution:
    """A file of macropinn's as its dataset; anything else as it is."""
    if isinstance(solution, str | os.PathLike) and sources.is_dataset(solution):
        return files.read_netcdf(solution)
    return solution


@contextmanager
def _shelf(
    solution: Any,
    model: Model | None,
    label: str,
    columns: Sequence[str] | None,
    picks: Mapping[str, str],
    mesh: Sequence[np.ndarray] | None,
) -> Iterator[Shelf]:
    if isinstance(solution, str | os.PathLike) and files.as_path(solution).is_dir():
        if model is None or model.published is None:
            names = " or ".join(each.name for each in catalog.recognisable() if each.published)
            raise InputError(
                f"{solution} is a folder. For the authors' layout, give --model {names}."
            )
        folder = files.as_path(solution)
        yield sources.from_published(folder, model.published.files, model.outline.states)
    elif isinstance(solution, str | os.PathLike):
        possible = [*_rivals(model), *filter(None, [model])]
        gridded = [name for x in possible for name in x.outline.states] + list(picks.values())
        for outline in (x.outline for x in ([model] if model else possible)):
            gridded += [*outline.fields, *outline.reciprocals, *outline.series]
        known = gridded + [name for x in ([model] if model else possible) for name in names_of(x)]
        with sources.open_file(solution, gridded, known, columns) as shelf:
            yield shelf
    elif callable(solution):
        if model is None or mesh is None:
            raise InputError("To grade a function, give a reference or model=.")
        grids = (x.ravel() for x in np.meshgrid(*mesh, indexing="ij"))
        points = dict(zip(model.outline.states, grids, strict=True))
        yield from_function(solution, points, columns, model.outline.fields[0])
    elif hasattr(solution, "items"):
        yield in_memory(label, solution)
    else:
        raise InputError(
            f"Cannot read a solution from {type(solution).__name__}: give a dataset, a path "
            "or a function."
        )


def read_solution(
    solution: Solution,
    model: Model | None = None,
    *,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
    mesh: Sequence[np.ndarray] | None = None,
    label: str | None = None,
    typed: Collection[str] | None = None,
    as_reference: bool = False,
) -> xr.Dataset:
    """A solution from any tool: a file, the authors' folder, named arrays, or a function.

    `columns` names a table's columns or a function's outputs in order, or picks variables, as in
    "v=v_pred". `axes` is the order of a square or flattened array's axes. A function is called on
    `mesh`. The file's parameters replace the model's, except the `typed` ones: by default those
    that were set on the model. `as_reference` says that v is meant where v_pred lies beside it.

    Args:
        solution: The path, the arrays or the function.
        model: The model that it solves, or its name.
        columns: The names of the columns or the outputs.
        axes: The states, in the order of an array's axes.
        mesh: The nodes along each state, on which a function is called.
        label: Its name in messages.
        typed: The parameters that the file may not change.
        as_reference: Whether it is read as the reference of a comparison.

    Returns:
        A dataset in macropinn's own format.

    Example:
        >>> x = np.linspace(0.1, 4, 50)
        >>> data.read_solution({"x": x, "v": x - 1}, models.by_name("leland"))["v"].dims
        ('x',)
    """
    (columns, picks), axes = (
        split_columns(columns),
        axes.split(",") if isinstance(axes, str) else axes,
    )
    if model is not None:
        require_grid(model, "A comparison")
    if typed is None:
        typed = model.parameters_set if model else ()
    label, solution = label or label_of(solution), opened(solution)
    if isinstance(solution, xr.Dataset) and files.is_ours(solution):
        dataset = _checked(solution, label)
    else:
        with _shelf(solution, model, label, columns, picks, mesh) as shelf:
            choice = _choice(shelf, model, picks)
            source = choice.source(bool(axes), as_reference)
        is_published = isinstance(solution, str | os.PathLike) and files.as_path(solution).is_dir()
        assumed = catalog.by_name(choice.model.name) if is_published else choice.model
        dataset = _dataset(source, shelf, assumed, None if callable(solution) else axes, typed)
        if callable(solution):
            dataset.attrs["evaluated"] = 1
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
