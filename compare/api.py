"""Grading solutions from any source: reading them, and finding their reference."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from .. import fd
from ..data import datasets, files
from ..data.foreign import solutions as foreign
from ..data.foreign.gridding import Unoriented
from ..data.mesh import domain, evaluation_mesh
from ..models import InputError, MacropinnWarning, Model, catalog
from ..problem import fingerprint
from .grades import Alarm
from .measures import Comparison, measure


def _own_model(solution: object) -> Model | None:
    """The model of one of our datasets, as far as the dataset gives it."""
    if not (isinstance(solution, xr.Dataset) and files.is_ours(solution)):
        return None
    with suppress(InputError):
        return datasets.model_of(solution)
    return datasets.described(solution)


def _assumed_model(
    model: Model | str | None,
    solutions: Sequence[object],
    changes: Callable[[Model], Mapping[str, float]] | None,
) -> tuple[Model | None, dict[str, float]]:
    """The model of files that do not state theirs, and the parameters that the user typed.

    It is as given, or that of a solution beside them.
    """
    assumed = catalog.by_name(model) if isinstance(model, str) else model
    beside = next(filter(None, map(_own_model, solutions)), None)
    if assumed and beside and isinstance(model, str) and assumed.matches(beside):
        assumed = catalog.at_values_of(assumed, beside)
    assumed, names = assumed or beside, model.parameters_set if isinstance(model, Model) else set()
    if assumed is None:
        if changes:
            raise InputError("Parameters need the model that they belong to: give --model.")
        return None, {}
    assumed = assumed.replace(**(changed := changes(assumed) if changes else {}))
    return assumed, {k: x for k, x in assumed.to_dict().items() if k in names or k in changed}


def _solve(model: Model | None, solved: dict[str, xr.Dataset]) -> xr.Dataset:
    if model is None:
        raise InputError(
            "There is no model to solve a reference from. Give a reference, or the model."
        )
    model = catalog.solvable(model, "Without a reference, a comparison")
    key = repr((model.name, model.to_dict(), model.fingerprint(), fingerprint.digests_of(model)))
    if key not in solved:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            solved[key] = fd.solve(model)
    return solved[key]


def _truth(
    candidate: xr.Dataset, named: Model | None, explicit: bool, typed: Mapping[str, float]
) -> Model:
    """The reference's model: as typed, else at the candidate's or an estimate's true values."""
    if named and explicit and datasets.is_estimate(candidate):
        return named
    own = datasets.described(candidate)
    model = catalog.at_values_of(named, own) if named else own
    model = catalog.solvable(model, "Without a reference, a comparison")
    true = datasets.recorded(candidate, "true_parameters") | dict(typed)
    return model.replace(**{name: x for name, x in true.items() if name in model.parameter_table})


def _as_reference(
    read: Callable[..., xr.Dataset], own_columns: Any, columns: Any, axes: Any
) -> xr.Dataset:
    """The candidates' columns and axes are the reference's only where it does not tell its own."""
    layout = {"columns": own_columns}
    while True:
        try:
            return read(**layout)
        except InputError as error:
            if isinstance(error, foreign.Unnamed) and columns and not layout["columns"]:
                layout["columns"] = columns
            elif isinstance(error, Unoriented) and axes and "axes" not in layout:
                layout["axes"] = axes
            else:
                raise InputError(str(error).replace("--columns", "--reference-columns")) from None


def compare_all(
    candidates: Sequence[foreign.Solution],
    reference: foreign.Solution | None = None,
    *,
    model: Model | str | None = None,
    parameters: Callable[[Model], Mapping[str, float]] | None = None,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
    labels: Sequence[str] | None = None,
    reference_columns: Sequence[str] | str | None = None,
) -> list[Comparison]:
    """Grade several candidates against one reference.

    Args:
        candidates: Several solutions, each as `errors` takes it.
        reference: As for `errors`.
        model: As for `errors`.
        parameters: A function of the model, which returns the parameters to change in it.
        columns: As for `errors`.
        axes: As for `errors`.
        labels: A name for each candidate.
        reference_columns: As for `errors`.

    Returns:
        A `Comparison` for each candidate.

    Example:
        >>> leland = models.by_name("leland")
        >>> networks = [pinn.solve(leland, seed=seed) for seed in (0, 1)]
        >>> [x.label for x in compare.compare_all(networks, labels=["first", "second"])]
        ['first', 'second']
    """
    sources, given = (
        list(map(foreign.opened, candidates)),
        None if reference is None else foreign.opened(reference),
    )
    assumed, typed = _assumed_model(model, [given, *sources], parameters)
    explicit = parameters is not None or isinstance(model, Model)
    solved: dict[str, xr.Dataset] = {}

    def read(
        source: foreign.Solution, label: str, beside: xr.Dataset | None, **layout: Any
    ) -> xr.Dataset:
        mesh = None
        if callable(source):
            beside = _solve(assumed, solved) if beside is None else beside
            mesh = evaluation_mesh(datasets.outline_of(beside), domain(beside))
        return foreign.read_solution(source, assumed, mesh=mesh, label=label, typed=typed, **layout)

    common = None
    if reference is not None and given is not None:
        own_columns = reference_columns or (columns if callable(given) else None)
        attempt = partial(read, given, foreign.label_of(reference), None, as_reference=True)
        common = _as_reference(attempt, own_columns, columns, axes)
    assumed, found = assumed or _own_model(common), []
    for source, label in zip(sources, labels or map(foreign.label_of, candidates), strict=True):
        candidate = read(source, label, common, columns=columns, axes=axes)
        named = assumed if explicit or model else None
        against = (
            _solve(_truth(candidate, named, explicit, typed), solved) if common is None else common
        )
        found.append(measure(candidate, against, label))
        own = datasets.recorded(found[-1].reference, "parameters")
        if overruled := [name for name, x in typed.items() if own.get(name, x) != x]:
            found[-1].notes.append(
                Alarm(f"Reference: It was not solved at the {', '.join(overruled)} that you gave.")
            )
    return found


def errors(
    candidate: foreign.Solution,
    reference: foreign.Solution | None = None,
    *,
    model: Model | str | None = None,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
    reference_columns: Sequence[str] | str | None = None,
) -> Comparison:
    """Relative errors of a solution: L2 for fields on a uniform mesh, plain for scalars.

    Either side may be a dataset, a file from any tool, the authors' folder, a function or a torch
    module; `model`, `columns` and `axes` are as in `data.read_solution`. Without a reference, the
    converged one is solved at the candidate's parameters, except those that were set on `model`.
    Caveats are in the result's `notes`.

    Args:
        candidate: The solution to be graded.
        reference: The solution that it is measured against.
        model: The model or its name, if the candidate does not tell it.
        columns: The names of a table's columns, or of a function's outputs.
        axes: The order of the axes of a square or flattened array.
        reference_columns: The same names for the reference.

    Returns:
        A `Comparison`, which maps each name to its relative error.

    Example:
        >>> leland = models.by_name("leland")
        >>> solution = fd.solve(leland)
        >>> mine = {"x": solution["x"].values, "v": 1.01 * solution["v"].values}
        >>> round(compare.errors(mine, model=leland)["v"], 4)
        0.01
    """
    comparison = compare_all(
        [candidate],
        reference,
        model=model,
        columns=columns,
        axes=axes,
        reference_columns=reference_columns,
    )[0]
    for note in comparison.notes:
        if isinstance(note, Alarm):
            warnings.warn(note, MacropinnWarning, stacklevel=2)
    return comparison
