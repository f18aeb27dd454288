"""The dataset of a declared model, as both families of solvers write it."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..models import Diffusion
from . import datasets

IF_MEANT = "Widen the range; or if the wall is part of the model, declare that end as {}."


def diffusion_dataset(
    model: Diffusion,
    axes: Sequence[np.ndarray],
    *,
    v: np.ndarray,
    g: np.ndarray | None,
    exits: np.ndarray,
    scalars: Mapping[str, float],
    missing_density: str | None,
) -> xr.Dataset:
    fields = {"v": v, "exits": exits.astype(np.int8)}
    if g is not None:
        fields |= {"g": g, "g_c": datasets.cumulative(g, axes)}
    dataset = datasets.assemble(dict(zip(model.states, axes, strict=True)), fields, scalars, model)
    if g is None:
        return datasets.record(dataset, missing_density=missing_density)
    for message in pile_ups(model, axes, g * datasets.trapezoid_weights(axes)).values():
        datasets.warn_in(dataset, message)
    return dataset


def totals(
    states: Sequence[str], axes: Sequence[np.ndarray], masses: np.ndarray
) -> dict[str, float]:
    """The mass, and the mean of each state."""
    mass, pairs = masses.sum(), zip(states, np.ix_(*axes), strict=True)
    return {"mass": mass} | {f"mean_{name}": (masses * x).sum() / mass for name, x in pairs}


def named_thresholds(places: Sequence[float]) -> dict[str, float]:
    """`exit_threshold` if there is one, and `exit_threshold_1` upward if there are several."""
    if len(places) == 1:
        return {"exit_threshold": places[0]}
    return {f"exit_threshold_{k}": x for k, x in enumerate(places, 1)}


def pasting_point(x: Sequence[np.ndarray], surplus: Sequence[np.ndarray]) -> np.ndarray:
    """Where the surplus over exit has no slope, from the last node that exits and the next two."""
    slopes = [(surplus[k + 1] - surplus[k]) / (x[k + 1] - x[k]) for k in (0, 1)]
    with np.errstate(all="ignore"):
        return (x[0] + x[1]) / 2 - (x[2] - x[0]) / 2 * slopes[0] / (slopes[1] - slopes[0])


def exit_thresholds(x: np.ndarray, surplus: np.ndarray, exits: np.ndarray) -> list[float]:
    """The places inside one state's range at which exit begins or ends.

    Smooth pasting places each between nodes. Where it fails, at a corner or a jump of the exit
    value, the place is the node itself.
    """
    found = []
    for k in np.flatnonzero(np.diff(exits[2:-2].astype(int))) + 2:
        near = k + np.arange(3) if exits[k] else k + 1 - np.arange(3)
        place = pasting_point(list(x[near]), list(surplus[near] * [0, 1, 1]))
        pasted = abs(place - x[near[0]]) <= x[k + 1] - x[k]
        found.append(float(place if pasted else x[near[0]]))
    return sorted(set(found))


def pile_ups(
    model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray
) -> dict[tuple[str, int], str]:
    """A caveat for each plain wall that the drift presses a thousandth of the mass against."""
    found = {}
    for axis, (state, x) in enumerate(zip(model.states, axes, strict=True)):
        shares = np.moveaxis(masses, axis, 0).reshape(x.size, -1) / masses.sum()
        for side in (side for side in (0, 1) if model.declared_end(state, side) == "reflect"):
            wall = [each[[-side]] if k == axis else each for k, each in enumerate(axes)]
            drift = model.on_grid(f"drift['{state}']", wall).ravel()
            inward = slice(None, None, 1 - 2 * side)
            depth = np.abs(x - x[-side])[inward] / np.ptp(x)
            near, both = np.interp([0.05, 0.1], depth, shares.sum(axis=1)[inward].cumsum())
            if (2 * side - 1) * drift @ shares[-side] > 0 and 2 * near - both > 1e-3:
                found[state, side] = (
                    f"Mass piles up at the wall {state} = {x[-side]:g}, which the drift pushes "
                    f"against: {near:.1%} of it lies in the nearest twentieth of the range, so "
                    f"the box decides the answer. {IF_MEANT.format('models.Slope(0)')}"
                )
    return found
