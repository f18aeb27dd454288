"""Moving fields between grids, and the mesh on which errors are measured."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .datasets import states_of

BANK_MESH = 400
LINE_MESH = 10_000


def evaluation_mesh(model_name: str, box: Sequence[tuple[float, float]]) -> list[np.ndarray]:
    """Uniform points: 400 x 400 for two states, 10,000 for one; for bs, on (0, eta*]."""
    if model_name == "bs":
        return [np.linspace(0, box[0][1], LINE_MESH + 1)[1:]]
    return [np.linspace(*ends, LINE_MESH if len(box) == 1 else BANK_MESH) for ends in box]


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


def gauss_rule(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on each piece between edges (along the last axis)."""
    unit_points, unit_weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    points = edges[..., :-1, None] + half * (1 + unit_points)
    return points.reshape(shape), (half * unit_weights).reshape(shape)


def shared_mesh(*solutions: xr.Dataset) -> list[np.ndarray]:
    """The evaluation mesh on the box that all the solutions cover."""
    box = [
        (max(float(s[state][0]) for s in solutions), min(float(s[state][-1]) for s in solutions))
        for state in states_of(solutions[0])
    ]
    return evaluation_mesh(solutions[0].attrs["model"], box)


def on_mesh(solution: xr.Dataset, field: str, mesh: Sequence[np.ndarray]) -> np.ndarray:
    """One field of a dataset at the points of a tensor mesh."""
    states = states_of(solution)
    values = solution[field].transpose(*states).to_numpy().astype(float)
    axes = [solution[state].to_numpy() for state in states]
    if field != "g":
        return resample(values, axes, mesh)
    for axis, (old, new) in enumerate(zip(axes, mesh, strict=True)):
        values = _density_along(values.swapaxes(0, axis), old, new).swapaxes(0, axis)
    return values


def _density_along(density: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Interpolation; but at an end, where a density may be infinite, its mean over a step."""
    found = resample(density, [old], [new])
    for end, beside in ((0, 1), (-1, -2)):
        low, high = sorted((new[end], new[beside]))
        x = np.union1d(old[(old > low) & (old < high)], (low, high))
        found[end] = np.trapezoid(resample(density, [old], [x]), x, axis=0) / (high - low)
    return found
