"""Moving fields between grids, and the mesh on which errors are measured."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..models.contract import Box, Outline
from ..models.quadrature import Discrete
from .datasets import axes_of, outline_of, states_of

MESH_POINTS = {1: 10_000, 2: 400}
"""Along each continuous state, by the number of them."""


def evaluation_mesh(outline: Outline, box: Box | None = None) -> list[np.ndarray]:
    """Uniform points on a box, by default the model's, without an end that is open."""
    mesh, count = [], MESH_POINTS[len(outline.continuous)]
    for state, (low, high) in (box or outline.box).items():
        if state in outline.regimes:
            mesh.append(np.array(outline.regimes[state], float).view(Discrete))
        elif state in outline.open_starts:
            mesh.append(np.linspace(outline.box[state][0], high, count + 1)[1:])
        else:
            mesh.append(np.linspace(low, high, count))
    return mesh


def domain(solution: xr.Dataset) -> Box:
    """The model's box, with each free end where this solution has it."""
    outline = outline_of(solution)
    return outline.box | {
        x: (outline.box[x][0], min(float(solution.get(end, np.inf)), float(solution[x][-1])))
        for x, end in outline.free_ends.items()
    }


def resample(
    values: np.ndarray, axes: Sequence[np.ndarray], new_axes: Sequence[np.ndarray]
) -> np.ndarray:
    """Multilinear interpolation between tensor grids; ends are held beyond the old grid."""
    for axis, (old, new) in enumerate(zip(axes, new_axes, strict=True)):
        position = np.interp(new, old, np.arange(old.size))
        left = position.astype(int)
        right = left + (position > left)
        share = (position - left).reshape([-1 if k == axis else 1 for k in range(values.ndim)])
        values = values.take(left, axis) * (1 - share) + values.take(right, axis) * share
    return values


def relative_l2(candidate: np.ndarray, reference: np.ndarray) -> float:
    """||candidate - reference|| / ||reference||, or the plain distance from a zero reference."""
    return float(np.linalg.norm(candidate - reference) / (np.linalg.norm(reference) or 1.0))


def shared_mesh(*solutions: xr.Dataset) -> list[np.ndarray]:
    """The evaluation mesh on the box that all the solutions cover."""
    box = {
        x: (max(float(s[x][0]) for s in solutions), min(float(s[x][-1]) for s in solutions))
        for x in states_of(solutions[0])
    }
    return evaluation_mesh(outline_of(solutions[0]), box)


def on_mesh(solution: xr.Dataset, field: str, mesh: Sequence[np.ndarray]) -> np.ndarray:
    """One field of a dataset at the points of a tensor mesh."""
    states = states_of(solution)
    values = solution.variables[field].transpose(*states).to_numpy().astype(float)
    axes = list(axes_of(solution).values())
    if field != "g":
        return resample(values, axes, mesh)
    for axis, (old, new) in enumerate(zip(axes, mesh, strict=True)):
        values = _density_along(values.swapaxes(0, axis), old, new).swapaxes(0, axis)
    return values


def _density_along(density: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Interpolation; but at an end, where a density may be infinite, its mean over a step."""
    found = resample(density, [old], [new])
    for end, beside in () if isinstance(old, Discrete) else ((0, 1), (-1, -2)):
        low, high = sorted((new[end], new[beside]))
        x = np.union1d(old[(old > low) & (old < high)], (low, high))
        found[end] = np.trapezoid(resample(density, [old], [x]), x, axis=0) / (high - low)
    return found
