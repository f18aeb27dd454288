"""The dataset format that both families of solvers write."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from .. import __version__
from ..models import Bank, InputError, MacropinnWarning, Model, Shipped, bank
from ..models.catalog import SHIPPED

FORMAT_VERSION = 1

LONG_NAMES = {
    "e": "equity",
    "z": "productivity",
    "v": "value function",
    "g": "stationary density",
    "g_c": "joint distribution function of g, normalised",
    "exits": "whether exit is chosen (1) or not (0)",
    "labor": "labor",
    "drift_e": "drift of equity",
    "r_l": "loan rate",
    "m": "flow of entrants",
    "loans": "total loans",
    "mass": "integral of g",
    "mean_equity": "mean equity",
    "mean_productivity": "mean productivity",
    "mean_leverage": "mean leverage",
    "mean_labor": "mean labor",
    "eta": "experts' wealth share",
    "q": "price of capital",
    "theta_hat": "reciprocal of the experts' marginal value of wealth",
    "psi": "experts' share of capital",
    "f": "stationary density of eta",
    "drift_eta": "drift of eta",
    "volatility_eta": "volatility of eta",
    "eta_star": "payout boundary",
    "q_star": "price of capital at the payout boundary",
    "q_low": "price of capital without experts",
    "eta_psi": "wealth share at which experts hold all capital",
    "price_volatility": "standard deviation of q over its mean",
    "exit_threshold": "state at which exit begins",
    "step": "training step",
    "loss": "training loss",
}

GRADED_FIELDS = {
    "bank": ("v", "g_c"),
    "bs": ("q", "theta_hat", "psi"),
    "diffusion": ("v", "g", "g_c"),
}
"""The fields on which two solutions are compared."""

STATES = {"bank": ("e", "z"), "bs": ("eta",)}

HISTORY = "_history"
"""Ends the names of a PINN's series along `step`, other than `loss`."""

_JSON_ATTRIBUTES = ("parameters", "settings", "residuals", "warnings")


def assemble(
    coordinates: Mapping[str, np.ndarray],
    fields: Mapping[str, np.ndarray],
    scalars: Mapping[str, float],
    model: Model,
) -> xr.Dataset:
    """A dataset of fields on a tensor grid and of scalars, each with its long name."""
    dims = tuple(coordinates)
    variables: dict[str, Any] = {name: (dims, values) for name, values in fields.items()}
    variables |= {name: ((), float(value)) for name, value in scalars.items()}
    dataset = xr.Dataset(variables, coords=dict(coordinates))
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = LONG_NAMES.get(str(name), str(name).replace("_", " "))
    dataset.attrs.update(
        format_version=FORMAT_VERSION,
        package_version=__version__,
        model=model.name,
        states=" ".join(dims),
        parameters=json.dumps(model.to_dict()),
    )
    return dataset


def cumulative(density: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """g_c: the joint distribution function of max(density, 0), by the trapezoid rule."""
    total = np.maximum(density, 0)
    for axis, nodes in enumerate(axes):
        total = cumulative_trapezoid(total, nodes, axis=axis, initial=0)
    return total / (total.flat[-1] or 1.0)


def bank_dataset(
    model: Bank,
    e: np.ndarray,
    z: np.ndarray,
    *,
    v: np.ndarray,
    g: np.ndarray,
    exits: np.ndarray,
    scalars: Mapping[str, float],
) -> xr.Dataset:
    column, r_l = e[:, None], scalars["r_l"]
    fields = {
        "v": v,
        "g": g,
        "g_c": cumulative(g, (e, z)),
        "exits": exits.astype(np.int8),
        "labor": bank.labor(model, column, z, r_l),
        "drift_e": bank.drift_e(model, column, z, r_l),
    }
    return warn_in(assemble({"e": e, "z": z}, fields, scalars, model), _pile_up(g, e, z))


def _pile_up(g: np.ndarray, e: np.ndarray, z: np.ndarray) -> str | None:
    """A caveat if the box holds back more than a thousandth of the banks."""
    along_e, cells = g @ trapezoid_weights([z]), trapezoid_weights([e])
    share = (along_e[-1] - along_e[-2]) * cells[-1] / (along_e @ cells)
    if not share > 1e-3:
        return None
    return (
        f"{share:.1%} of the banks pile up at e_max = {e[-1]:g}, so the box distorts the answer. "
        "Raise e_max to see by how much."
    )


def trapezoid_weights(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The size of the cell around each node of a tensor grid."""
    weights = np.ones(())
    for nodes in axes:
        edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
        weights = np.multiply.outer(weights, np.diff(edges))
    return weights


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
        return json.loads(dataset.attrs.get(name, "[]" if name == "warnings" else "{}"))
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


def model_of(dataset: xr.Dataset) -> Shipped:
    """The shipped model, with its parameters, that a dataset solves."""
    name = dataset.attrs.get("model")
    if name not in SHIPPED:
        raise InputError(f"This needs a solution of bank or bs; the dataset's model is {name}.")
    return SHIPPED[name](**recorded(dataset, "parameters"))


def require_variables(dataset: xr.Dataset, names: Sequence[str], purpose: str) -> None:
    if missing := [name for name in names if name not in dataset]:
        raise InputError(f"{purpose} needs {', '.join(missing)}, which this solution lacks.")


def states_of(dataset: xr.Dataset) -> list[str]:
    return str(dataset.attrs["states"]).split()


def scalars_of(dataset: xr.Dataset) -> dict[str, float]:
    return {
        str(name): float(variable)
        for name, variable in dataset.data_vars.items()
        if variable.ndim == 0
    }


def size_of(dataset: xr.Dataset, name: str, value: float) -> float:
    """What a scalar's error is relative to: its value, or near zero, its state's spread."""
    states, spread = states_of(dataset), 0.0
    if (state := name.removeprefix("mean_")) in states and "g" in dataset:
        axes = [dataset[each].to_numpy() for each in states]
        density = np.nan_to_num(dataset["g"].transpose(*states).to_numpy()).clip(0)
        masses, x = density * trapezoid_weights(axes), np.ix_(*axes)[states.index(state)]
        spread = float((masses * np.abs(x - value)).sum() / (masses.sum() or 1.0))
    return (abs(value) if abs(value) > spread / 100 else spread) or 1.0


def uncertainty_of(dataset: xr.Dataset) -> dict[str, float]:
    """Absolute uncertainty, by scalar."""
    return _by_variable(dataset, "uncertainty")


def field_uncertainty_of(dataset: xr.Dataset) -> dict[str, float]:
    """Estimated relative L2 error, by field."""
    return _by_variable(dataset, "relative_uncertainty")


def _by_variable(dataset: xr.Dataset, attribute: str) -> dict[str, float]:
    return {
        str(name): float(variable.attrs[attribute])
        for name, variable in dataset.data_vars.items()
        if attribute in variable.attrs
    }


def summary(dataset: xr.Dataset) -> dict[str, Any]:
    """Everything but the fields, as plain Python values."""
    return {
        "model": dataset.attrs.get("model"),
        "method": dataset.attrs.get("method"),
        "converged": bool(dataset.attrs.get("converged")),
        "stop_reason": dataset.attrs.get("stop_reason"),
        "seconds": float(dataset.attrs.get("seconds", np.nan)),
        "missing_density": dataset.attrs.get("missing_density"),
        "scalars": scalars_of(dataset),
        "uncertainty": uncertainty_of(dataset),
        "field_uncertainty": field_uncertainty_of(dataset),
    } | {name: recorded(dataset, name) for name in _JSON_ATTRIBUTES}
