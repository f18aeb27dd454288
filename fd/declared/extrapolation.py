"""Richardson's rule on two solutions, the second with half the steps of the first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...data.mesh import resample
from ...models.declared.hamiltonian import Hamiltonian
from ...models.declared.landmarks import Landmarks
from ...models.declared.moments import on_nodes
from ...models.declared.results import named
from ...models.sharing import along_axes, sharing
from ..core.grid import Grid
from .level import Level


def _numbers(
    coarse: Mapping[str, float], fine: Mapping[str, float], weight: float
) -> dict[str, float]:
    return {name: x + weight * (x - coarse.get(name, x)) for name, x in fine.items()}


def mass_growth(
    coarse: tuple[Grid, np.ndarray],
    fine: tuple[Grid, np.ndarray],
    marks: Sequence[Landmarks],
    diffuses: Sequence[bool],
) -> np.ndarray:
    """On the fine grid, the log of its masses over the coarse one's. Further axes may follow.

    Masses are compared where densities could not be: at an atom, or an infinite density.
    """
    count = len(marks)
    gathered = along_axes(list(map(sharing, coarse[0].axes[:count], fine[0].axes)), fine[1])
    growth = np.log((gathered + 1e-300) / (coarse[1] + 1e-300)).clip(-1, 1)
    for axis, side in np.ndindex(count, 2):
        # An end's half cell is of first order, and would pass that on to the node beside it.
        if diffuses[axis] and not marks[axis].ends[side].degenerate:
            growth.swapaxes(0, axis)[-side] = growth.swapaxes(0, axis)[1 - 3 * side]
    return resample(growth, [x[::2] for x in fine[0].axes[:count]], fine[0].axes[:count])


def extrapolated(coarse: Level, fine: Level, marks: Sequence[Landmarks], order: int) -> Level:
    """Without the error that falls with this power of the step."""
    weight, count = 1 / (2**order - 1), len(marks)
    axes = fine.grid.axes[:count]
    shared = [x[::2] for x in axes]

    def field(rough: np.ndarray, values: np.ndarray) -> np.ndarray:
        # Nodes follow the thresholds, so the two grids are a hair apart.
        change = values[(slice(None, None, 2),) * count] - resample(
            rough, coarse.grid.axes[:count], shared
        )
        return values + weight * resample(change, shared, axes)

    prices = _numbers(coarse.prices, fine.prices, weight)
    model, v = fine.model.at(prices), np.maximum(field(coarse.v, fine.v), fine.obstacle)
    controls = {name: field(coarse.controls[name], x) for name, x in fine.controls.items()}
    if controls:
        hamiltonian = Hamiltonian(model)
        low, high = hamiltonian.bounds(hamiltonian.bounded(on_nodes(named(model, fine.grid.axes))))
        controls = dict(zip(controls, np.clip(list(controls.values()), low, high), strict=True))
    totals = _numbers(coarse.totals, fine.totals, weight)
    found = replace(
        fine,
        model=model,
        v=np.where(fine.v == fine.obstacle, fine.v, v),
        controls=controls,
        prices=prices,
        totals=totals,
    )
    if len(coarse.thresholds) == len(fine.thresholds):
        pairs = zip(fine.thresholds, coarse.thresholds, strict=True)
        found = replace(found, thresholds=[x + weight * (x - rough) for x, rough in pairs])
    if fine.masses is None or coarse.masses is None:
        return found
    totals["mass"] = max(totals["mass"], fine.totals["mass"] / 2)
    # An atom's error goes like step * log(step), of which one pass leaves the first order.
    atoms = _numbers(coarse.totals, fine.totals, weight if any(fine.diffuses) else 1.0)
    totals |= {name: min(max(atoms[name], 0.0), totals["mass"]) for name in model.atoms}
    both = (coarse.grid, coarse.masses), (fine.grid, fine.masses)
    masses = fine.masses * np.exp(weight * mass_growth(*both, marks, fine.diffuses))
    return replace(found, masses=masses * totals["mass"] / masses.sum())


def blended(one: Level, other: Level, share: float) -> Level:
    """Linear interpolation between two solutions on one grid, at nearby prices."""
    assert one.masses is not None and other.masses is not None
    prices = _numbers(other.prices, one.prices, -share)
    return replace(
        one,
        model=one.model.at(prices),
        v=one.v + share * (other.v - one.v),
        controls={name: x + share * (other.controls[name] - x) for name, x in one.controls.items()},
        masses=(one.masses + share * (other.masses - one.masses)).clip(0),
        totals=_numbers(other.totals, one.totals, -share),
        prices=prices,
    )
