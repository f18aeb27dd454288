"""Grading solutions from any source: reading them, and finding their reference."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import xarray as xr

from .. import fd
from ..data import datasets, files
from ..data.foreign import solutions as foreign
from ..data.mesh import domain, evaluation_mesh
from ..models import InputError, MacropinnWarning, Model, catalog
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
) -> Model | None:
    """The model of files that do not state theirs: as given, or that of a solution beside them."""
    assumed = catalog.by_name(model) if isinstance(model, str) else model
    beside = next(filter(None, map(_own_model, solutions)), None)
    if assumed and beside and isinstance(model, str) and assumed.matches(beside):
        assumed = catalog.at_values_of(assumed, beside)
    assumed = assumed or beside
    if changes is None:
        return assumed
    if assumed is None:
        raise InputError("Parameters need the model that they belong to: give --model.")
    return assumed.replace(**changes(assumed))


def _solve(model: Model | None, solved: dict[str, xr.Dataset]) -> xr.Dataset:
    if model is None:
        raise InputError(
            "There is no model to solve a reference from. Give a reference, or the model."
        )
    model = catalog.solvable(model, "Without a reference, a comparison")
    if (key := repr((model.name, model.to_dict(), model.fingerprint()))) not in solved:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            solved[key] = fd.solve(model)
    return solved[key]


def _truth(candidate: xr.Dataset, named: Model | None, explicit: bool) -> Model:
    """Where to solve the reference: at the candidate's parameters, or an estimate's true ones."""
    if named and explicit and datasets.is_estimate(candidate):
        return named
    own = datasets.described(candidate)
    model = catalog.at_values_of(named, own) if named else own
    model = catalog.solvable(model, "Without a reference, a comparison")
    true = datasets.recorded(candidate, "true_parameters")
    return model.replace(**{name: x for name, x in true.items() if name in model.parameter_table})


def compare_all(
    candidates: Sequence[foreign.Solution],
    reference: foreign.Solution | None = None,
    *,
    model: Model | str | None = None,
    parameters: Callable[[Model], Mapping[str, float]] | None = None,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
    labels: Sequence[str] | None = None,
) -> list[Comparison]:
    """Grade several candidates; see `errors`. `parameters(model)` gives changes to the model."""
    sources, given = (
        list(map(foreign.opened, candidates)),
        None if reference is None else foreign.opened(reference),
    )
    assumed = _assumed_model(model, [given, *sources], parameters)
    explicit = parameters is not None or isinstance(model, Model)
    solved: dict[str, xr.Dataset] = {}

    def read(source: foreign.Solution, label: str, beside: xr.Dataset | None) -> xr.Dataset:
        mesh = None
        if callable(source):
            beside = _solve(assumed, solved) if beside is None else beside
            mesh = evaluation_mesh(datasets.outline_of(beside), domain(beside))
        return foreign.read_solution(
            source, assumed, columns=columns, axes=axes, mesh=mesh, label=label
        )

    common = (
        None
        if reference is None or given is None
        else read(given, foreign.label_of(reference), None)
    )
    assumed, found = assumed or _own_model(common), []
    for source, label in zip(sources, labels or map(foreign.label_of, candidates), strict=True):
        candidate = read(source, label, common)
        named = assumed if explicit or model else None
        against = _solve(_truth(candidate, named, explicit), solved) if common is None else common
        found.append(measure(candidate, against, label))
        ours = candidate.attrs.get("method") != "foreign" and not datasets.is_estimate(candidate)
        if (
            explicit
            and ours
            and assumed
            and assumed.to_dict() != datasets.recorded(candidate, "parameters")
        ):
            found[-1].notes.append(
                Alarm(
                    f"{label}: It states its own parameters, which differ from those given and "
                    "are used."
                )
            )
    return found


def errors(
    candidate: foreign.Solution,
    reference: foreign.Solution | None = None,
    *,
    model: Model | str | None = None,
    columns: Sequence[str] | str | None = None,
    axes: Sequence[str] | str | None = None,
) -> Comparison:
    """Relative errors of a solution: L2 for fields on a uniform mesh, plain for scalars.

    Either side may be a dataset, a file from any tool, the authors' folder, a function or a torch
    module; `model`, `columns` and `axes` are as in `data.read_solution`. Without a reference, the
    converged one is solved at the candidate's parameters. Caveats are in the result's `notes`.
    """
    comparison = compare_all([candidate], reference, model=model, columns=columns, axes=axes)[0]
    for note in comparison.notes:
        if isinstance(note, Alarm):
            warnings.warn(note, MacropinnWarning, stacklevel=2)
    return comparison
