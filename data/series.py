"""Variables along time alone, and the three ways in which their errors are measured.

An error in the level says little about a path that moves by a percent. So the error of a response
is the range of the gap, over the range of the path. A shift of the whole path does not count in it.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..models.contract import TIME
from . import datasets

RESPONSE = "_response"
"""Ends the name under which the error of a series' response is graded."""
MESH_DATES = 2001


class Errors(NamedTuple):
    largest: float
    """Absolute, over the dates."""
    relative: float
    """In the L2 norm, on even dates."""
    response: float


def at(dataset: xr.Dataset, name: str, dates: np.ndarray) -> np.ndarray:
    """By linear interpolation. It is NaN beyond the dataset's own dates."""
    own, values = dataset.variables[TIME].values, dataset.variables[name].values
    margin = 1e-5 * np.ptp(own)
    inside = (dates >= own[0] - margin) & (dates <= own[-1] + margin)
    return np.where(inside, np.interp(dates, own, values), np.nan)


def _even(dataset: xr.Dataset) -> np.ndarray:
    return np.linspace(0, dataset.variables[TIME].values[-1], MESH_DATES)


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(_known(values) ** 2)))


def size_of(dataset: xr.Dataset, name: str) -> float:
    """What the error of its level is relative to, by the rules for a scalar."""
    if name.startswith("mass_at_") and "mass" in dataset:
        name = "mass" if name in datasets.outline_of(dataset).atoms else name
    level = _root_mean_square(at(dataset, name, _even(dataset)))
    spread = float(dataset.variables[name].attrs.get("spread", 0.0))
    # A path that returns to zero is near zero, however far it strays.
    if abs(dataset.variables[name].attrs.get("after", np.inf)) < spread / 100:
        return max(level, spread)
    return (level if level > spread / 100 else spread) or 1.0


def range_of(dataset: xr.Dataset, name: str) -> float:
    return float(np.ptp(_known(dataset.variables[name].values)))


def responds(dataset: xr.Dataset, name: str) -> bool:
    """Whether a series is one of the model's responses, and is seen to move."""
    if name not in datasets.outline_of(dataset).responses:
        return False
    size, noise = size_of(dataset, name), dataset.variables[name].attrs.get("uncertainty", 0.0)
    # A moment that a condition holds at zero moves by what the clearing leaves.
    least = 1e-4 if size == dataset.variables[name].attrs.get("spread") else 1e-7
    return range_of(dataset, name) > np.clip(3 * noise, least * size, 1e-2 * size)


def distance(other: xr.Dataset, dataset: xr.Dataset, name: str) -> Errors:
    """Of another solution from this one. It is read on the other's dates, and between them."""
    if name not in other:
        return Errors(size_of(dataset, name), 1.0, 1.0)
    dates = other.variables[TIME].values
    gaps = other.variables[name].values - at(dataset, name, dates)
    even = np.interp(_even(dataset), dates, gaps, np.nan, np.nan)
    return Errors(
        float(np.abs(_known(gaps)).max()),
        _root_mean_square(even) / size_of(dataset, name),
        float(np.ptp(_known(gaps))) / (range_of(dataset, name) or 1.0),
    )


def of_interpolation(dataset: xr.Dataset, name: str) -> Errors:
    """From each date's distance to the line through its neighbours, but across a jump."""
    x, steps = dataset.variables[name].values, np.diff(dataset.variables[TIME].values)
    widths = steps[1:] + steps[:-1]
    gaps = np.nan_to_num(x[1:-1] - (steps[1:] * x[:-2] + steps[:-1] * x[2:]) / widths)
    # It is a quarter of that for a smooth path, and half for one that goes like a root.
    gaps *= 0.35 * (np.minimum(steps[1:], steps[:-1]) > 1e-4 * widths)
    return Errors(
        float(np.abs(gaps).max()),
        float(np.sqrt(gaps**2 @ widths / widths.sum() / 2)) / size_of(dataset, name),
        float(np.ptp([0, *gaps])) / (range_of(dataset, name) or 1.0),
    )


def of_gaps(dataset: xr.Dataset, name: str, gaps: np.ndarray) -> Errors:
    """From the errors of a path in the middles of its steps."""
    spread = float(np.ptp([0, *_known(gaps)])) / (range_of(dataset, name) or 1.0)
    return Errors(
        float(np.abs(_known(gaps)).max()), _root_mean_square(gaps) / size_of(dataset, name), spread
    )


def add_errors(dataset: xr.Dataset, name: str, errors: Errors) -> None:
    """To any that it states already."""
    stated = dataset.variables[name].attrs
    kinds = ("uncertainty", "relative_uncertainty", "response_uncertainty")
    for kind, error in zip(kinds, errors, strict=True):
        stated[kind] = stated.get(kind, 0.0) + float(np.nan_to_num(error, True, np.inf, np.inf))
    if not responds(dataset, name):
        del stated[kinds[-1]]


def error_of_response(dataset: xr.Dataset, name: str) -> float:
    """Absolute, of a series less its value `before`.

    A series that jumps at time zero and stays there has a response that its range does not show.
    """
    stated, values = dataset.variables[name].attrs, _known(dataset.variables[name].values)
    if "response_uncertainty" not in stated:
        return float(stated.get("uncertainty", np.inf))
    whole = np.ptp([*values, stated.get("before", values[0])])
    return float(stated["response_uncertainty"] * whole)


def response_uncertainty_of(dataset: xr.Dataset) -> dict[str, float]:
    """By the name under which each is graded."""
    stated = datasets.by_variable(dataset, "response_uncertainty")
    return {name + RESPONSE: x for name, x in stated.items()}
