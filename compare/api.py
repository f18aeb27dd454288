"""Grading solutions from any source: reading them, and finding their reference."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import xarray as xr

from .. import fd
from ..data import datasets, files, foreign
from ..data.mesh import evaluation_mesh
from ..models import Diffusion, InputError, MacropinnWarning, Model
from ..models.catalog import SHIPPED, by_name
from .measures import Comparison, measure
from .overlap import domain


def _own_model(solution: object) -> Model | None:
    """The shipped model that one of our datasets solves."""
    if (
        isinstance(solution, xr.Dataset)
        and files.is_ours(solution)
        and solution.attrs["model"] in SHIPPED
    ):
        return datasets.model_of(solution)
    return None


def _assumed_model(
    model: Model | str | None,
    solutions: Sequence[object],
    changes: Callable[[Model], Mapping[str, float]] | None,
) -> Model | None:
    """The model of files that do not state theirs: as given, or that of a solution beside them."""
    assumed = by_name(model) if isinstance(model, str) else model
    beside = next(filter(None, map(_own_model, solutions)), None)
    if beside and (assumed is None or model == beside.name):
        assumed = beside
    if changes is None:
        return assumed
    if assumed is None or isinstance(assumed, Diffusion):
        raise InputError("Parameters need the model that they belong to: give --model bank or bs.")
    return assumed.replace(**changes(assumed))


def _solve(model: Model | None, solved: dict[Model, xr.Dataset]) -> xr.Dataset:
    if model is None:
        raise InputError(
            "There is no model to solve a reference from. Give a reference, or the model."
        )
    if model not in solved:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            solved[model] = fd.solve(model)
    return solved[model]


def _truth(candidate: xr.Dataset, assumed: Model | None, explicit: bool) -> Model | None:
    """Where to solve the reference: at the candidate's parameters, or an estimate's true ones."""
    if candidate.attrs["model"] not in SHIPPED or (explicit and "estimate" in candidate):
        return assumed
    return datasets.model_of(candidate).replace(**datasets.recorded(candidate, "true_parameters"))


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
    solved: dict[Model, xr.Dataset] = {}

    def read(source: foreign.Solution, label: str, beside: xr.Dataset | None) -> xr.Dataset:
        mesh = None
        if callable(source):
            beside = _solve(assumed, solved) if beside is None else beside
            mesh = evaluation_mesh(beside.attrs["model"], domain(beside))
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
        against = _solve(_truth(candidate, assumed, explicit), solved) if common is None else common
        found.append(measure(candidate, against, label))
        ours = candidate.attrs.get("method") != "foreign" and "estimate" not in candidate
        if (
            explicit
            and ours
            and assumed
            and assumed.to_dict() != datasets.recorded(candidate, "parameters")
        ):
            found[-1].notes.append(
                f"{label}: It states its own parameters, which differ from those given and "
                "are used."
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
        if "differ from" in note or "Errors cover" in note:
            warnings.warn(note, MacropinnWarning, stacklevel=2)
    return comparison
