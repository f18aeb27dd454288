"""The dataset format that both families of solvers write."""

import json
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..models import InputError, MacropinnWarning, Model, catalog
from ..models.contract import POINT, TIME, Answer, Outline
from ..models.quadrature import Discrete, trapezoid_weights
from ..models.recorded import RECORD_TABLES, RECORD_TEXTS
from ..problem import fingerprint

FORMAT_VERSION = 1

HISTORY = "_history"
"""Ends the names of a PINN's series along `step`, other than `loss`."""

_JSON_ATTRIBUTES = ("parameters", "settings", "residuals", "warnings", "untraced")


class _InMemory:
    """The model that a dataset was made from. It stays out of files and pickles."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __deepcopy__(self, memo: object) -> "_InMemory":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _with_vectors(dataset: xr.Dataset, outline: Outline) -> xr.Dataset:
    """Scattered points hold each vector as one variable."""
    for name, states in outline.vectors.items():
        values, index = np.transpose([dataset[x] for x in states]), f"{name}_index"
        dataset = dataset.drop_vars(states).assign({name: ((POINT, index), values)})
        dataset.coords[index] = np.arange(len(states))
    return dataset


def without_vectors(dataset: xr.Dataset) -> xr.Dataset:
    """With a variable for each state of a vector, as a table needs it."""
    if states_of(dataset) != [POINT]:
        return dataset
    for name, states in outline_of(dataset).vectors.items():
        if name in dataset:
            columns = dataset[name].transpose(..., POINT).to_numpy()
            own = {state: (POINT, x) for state, x in zip(states, columns, strict=True)}
            dataset = dataset.drop_dims(f"{name}_index").assign(own)
    return dataset


def assemble(model: Model, answer: Answer) -> xr.Dataset:
    """A dataset of fields and of scalars, each with its long name."""
    dims, outline = tuple(answer.axes), model.outline
    variables: dict[str, Any] = {name: (dims, values) for name, values in answer.fields.items()}
    variables |= {name: ((), float(value)) for name, value in answer.scalars.items()}
    variables |= {name: (TIME, values) for name, values in answer.series.items()}
    dataset = xr.Dataset(variables, coords={k: np.asarray(x) for k, x in answer.axes.items()})
    if dims == (POINT,):
        dataset = _with_vectors(dataset, outline)
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = outline.label(str(name))
    for name, spread in answer.spreads.items():
        dataset.variables[name].attrs["spread"] = spread
    for end, scalars in answer.steady.items():
        for name in scalars.keys() & answer.series.keys():
            dataset.variables[name].attrs[end] = scalars[name]
    record(
        dataset,
        format_version=FORMAT_VERSION,
        package_version=__version__,
        model=model.name,
        states=" ".join(dims),
        parameters=model.to_dict(),
        **fingerprint.record_of(model),
    )
    if fingerprint.KEY in dataset.attrs:
        record(dataset, untraced=fingerprint.untraced(model))
    if regimes := [state for state in dims if state in outline.regimes]:
        record(dataset, regimes=" ".join(regimes))
    if answer.missing_density:
        record(dataset, missing_density=answer.missing_density)
    for name, reason in answer.reasons.items():
        dataset.variables[name].attrs["reason"] = reason
    for caveat in (*answer.caveats, *answer.reasons.values()):
        warn_in(dataset, caveat)
    dataset.encoding["model"] = _InMemory(model)
    return dataset


def answer_of(dataset: xr.Dataset) -> Answer:
    """A solution's fields and scalars as plain arrays and numbers."""
    states = states_of(dataset)
    fields = {
        str(name): x.transpose(*states).to_numpy()
        for name, x in dataset.data_vars.items()
        if states and set(x.dims) == set(states)
    }
    return Answer(axes_of(dataset), fields, scalars_of(dataset), series=series_of(dataset))


def record(dataset: xr.Dataset, **attributes: Any) -> xr.Dataset:
    """Note how a dataset was made. NetCDF has no dicts or booleans: they become JSON and 0/1."""
    for name, value in attributes.items():
        if isinstance(value, dict | list):
            value = json.dumps(value, default=lambda number: number.item())
        dataset.attrs[name] = int(value) if isinstance(value, bool | np.bool_) else value
    return dataset


def recorded(dataset: xr.Dataset, name: str) -> Any:
    """One of the attributes stored as JSON, such as "parameters" or "residuals"."""
    try:
        return json.loads(
            dataset.attrs.get(name, "[]" if name in ("warnings", "untraced") else "{}")
        )
    except (TypeError, ValueError):
        raise InputError(f"The dataset's '{name}' attribute is damaged: it is not JSON.") from None


def warn_in(dataset: xr.Dataset, message: str | None) -> xr.Dataset:
    """Store a caveat with the dataset, if there is one."""
    return (
        record(dataset, warnings=[*recorded(dataset, "warnings"), message]) if message else dataset
    )


def emit_warnings(dataset: xr.Dataset) -> None:
    """Raise the stored caveats as Python warnings."""
    for message in recorded(dataset, "warnings"):
        warnings.warn(message, MacropinnWarning, stacklevel=3)


def described(dataset: xr.Dataset) -> Model:
    """A dataset's model. If it came from a user's code, a file gives only its description."""
    name, values = str(dataset.attrs.get("model")), recorded(dataset, "parameters")
    held = dataset.encoding.get("model")
    if isinstance(held, _InMemory) and (held.model.name, held.model.to_dict()) == (name, values):
        return held.model
    stored = {key: dataset.attrs[key] for key in RECORD_TEXTS if key in dataset.attrs}
    stored |= {key: recorded(dataset, key) for key in RECORD_TABLES if key in dataset.attrs}
    return catalog.described(name, str(dataset.attrs.get("states", "")).split(), values, stored)


def outline_of(dataset: xr.Dataset) -> Outline:
    return described(dataset).outline


def model_of(dataset: xr.Dataset) -> Model:
    """The model, with its parameters, that a dataset solves. No code in a file is ever run.

    Args:
        dataset: A solution.

    Returns:
        The model. For one of your own that was read from a file, it raises `InputError`.

    Example:
        >>> data.model_of(data.reference("bs")).sigma
        0.025
    """
    if "model" not in dataset.attrs:
        raise InputError("This needs a dataset of macropinn's; this one names no model.")
    return catalog.solvable(described(dataset), "This")


def model_behind(solution: xr.Dataset, model: Model | None, purpose: str) -> Model:
    """The model of a solution, with its functions. One that is given must be that same model."""
    known = described(solution)
    model = catalog.at_values_of(model, known) if model else known
    if not model.matches(known) or fingerprint.differences(model, known):
        raise InputError(f"This solution was made from another model than the {model.name} given.")
    return catalog.solvable(model, purpose)


def is_estimate(dataset: xr.Dataset) -> bool:
    return "estimate" in dataset and dataset["estimate"].dims == ("parameter",)


def require_variables(dataset: xr.Dataset, names: Sequence[str], purpose: str) -> None:
    if missing := [name for name in names if name not in dataset]:
        raise InputError(f"{purpose} needs {', '.join(missing)}, which this solution lacks.")


def states_of(dataset: xr.Dataset) -> list[str]:
    return str(dataset.attrs["states"]).split()


def axes_of(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """The nodes along each state. Those of regimes are `Discrete`."""
    regimes = str(dataset.attrs.get("regimes", "")).split()
    axes = {state: dataset.variables[state].values for state in states_of(dataset)}
    return {state: x.view(Discrete) if state in regimes else x for state, x in axes.items()}


def scalars_of(dataset: xr.Dataset) -> dict[str, float]:
    """A solution's prices, thresholds and moments.

    Args:
        dataset: A solution.

    Returns:
        Each variable that has no dimension, as a float.

    Example:
        >>> round(data.scalars_of(data.reference("bank"))["r_l"], 5)
        0.0432
    """
    return {
        str(name): float(variable.values)
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim == 0
    }


def series_of(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """The variables along time alone."""
    if not recorded(dataset, "model_outline").get("has_time"):
        return {}
    variables = dataset.data_vars.variables.items()
    return {str(name): x.values for name, x in variables if x.dims == (TIME,)}


def size_of(dataset: xr.Dataset, name: str, value: float) -> float:
    """What a scalar's error is relative to: its value, or near zero, its spread.

    That of the mass on an end is relative to the whole mass.
    """
    if not np.isfinite(value):
        return 1.0
    if name.startswith("mass_at_") and name in outline_of(dataset).atoms:
        return scalars_of(dataset).get("mass", 1.0)
    states = states_of(dataset)
    spread = float(dataset.variables[name].attrs.get("spread", 0.0)) if name in dataset else 0.0
    if not spread and (state := name.removeprefix("mean_")) in states and "g" in dataset:
        axes = list(axes_of(dataset).values())
        density = np.nan_to_num(dataset.variables["g"].transpose(*states).values).clip(0)
        masses, x = density * trapezoid_weights(axes), np.ix_(*axes)[states.index(state)]
        spread = float((masses * np.abs(x - value)).sum() / (masses.sum() or 1.0))
    return (abs(value) if abs(value) > spread / 100 else spread) or 1.0


def uncertainty_of(dataset: xr.Dataset) -> dict[str, float]:
    """The stated errors of a solution's scalars.

    Args:
        dataset: A solution.

    Returns:
        The absolute error that each scalar states, by name.

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> data.uncertainty_of(solution)["exit_threshold"] < 1e-6
        True
    """
    return by_variable(dataset, "uncertainty")


def field_uncertainty_of(dataset: xr.Dataset) -> dict[str, float]:
    """The stated errors of a solution's fields.

    Args:
        dataset: A solution.

    Returns:
        The relative L2 error that each field states, by name.

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> data.field_uncertainty_of(solution)["v"] < 1e-6
        True
    """
    return by_variable(dataset, "relative_uncertainty")


def by_variable(dataset: xr.Dataset, attribute: str) -> dict[str, float]:
    return {
        str(name): float(variable.attrs[attribute])
        for name, variable in dataset.data_vars.variables.items()
        if attribute in variable.attrs
    }


def _over_time(dataset: xr.Dataset) -> dict[str, Any]:
    if not (series := series_of(dataset)):
        return {}
    return {
        "series": {name: x.tolist() for name, x in {TIME: dataset[TIME].values, **series}.items()},
        "responses": {
            name: (series[name] - x).tolist() for name, x in by_variable(dataset, "before").items()
        },
        "linearity_uncertainty": by_variable(dataset, "linearity_uncertainty"),
        "forecast_error": by_variable(dataset, "forecast_error"),
        "response_uncertainty": by_variable(dataset, "response_uncertainty"),
    } | {end: by_variable(dataset, end) for end in ("before", "after")}


def summary(dataset: xr.Dataset) -> dict[str, Any]:
    """Everything but the fields, as plain Python values.

    Args:
        dataset: A solution.

    Returns:
        A dict with the scalars, the stated errors, the parameters, the residuals and the warnings.
        It is what --json prints.

    Example:
        >>> data.summary(data.reference("bs"))["converged"]
        True
    """
    return (
        {
            "model": dataset.attrs.get("model"),
            "method": dataset.attrs.get("method"),
            "converged": bool(dataset.attrs.get("converged")),
            "stop_reason": dataset.attrs.get("stop_reason"),
            "seconds": float(dataset.attrs.get("seconds", np.nan)),
            "missing_density": dataset.attrs.get("missing_density"),
            "scalars": scalars_of(dataset),
            "uncertainty": uncertainty_of(dataset),
            "field_uncertainty": field_uncertainty_of(dataset),
            "audit": recorded(dataset, "audit") or None,
        }
        | {name: recorded(dataset, name) for name in _JSON_ATTRIBUTES}
        | _over_time(dataset)
    )
