"""Moving fields between grids, and the mesh on which errors are measured."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..models.contract import TIME, Box, Outline
from ..models.quadrature import Discrete
from .datasets import axes_of, outline_of, states_of

MESH_POINTS = {0: 1, 1: 10_000, 2: 400, 3: 60}
"""Along each continuous state, by the number of them."""
DATED_POINTS = {0: (101, 1), 1: (101, 1000), 2: (41, 150), 3: (21, 30)}
"""With time: the dates, and the points along each continuous state."""


def evaluation_mesh(outline: Outline, box: Box | None = None) -> list[np.ndarray]:
    """Uniform points on a box, by default the model's, without an end that is open."""
    mesh, count = list[np.ndarray](), MESH_POINTS[len(outline.continuous)]
    dates, count = DATED_POINTS[len(outline.continuous)] if outline.has_time else (0, count)
    for state, (low, high) in (box or outline.box).items():
        if dates and state == TIME:
            mesh.append(np.linspace(low, high, dates))
        elif state in outline.regimes:
            mesh.append(np.array(outline.regimes[state], float).view(Discrete))
        elif state in outline.open_starts:
            mesh.append(np.linspace(outline.box[state][0], high, count + 1)[1:])
        else:
            mesh.append(np.linspace(low, high, count))
    return mesh


def domain(solution: xr.Dataset) -> Box:
    """The model's box, with each free end where this solution has it."""
    outline = outline_of(solution)
    box = outline.box | {x: (float(solution[x][0]), float(solution[x][-1])) for x in outline.moving}
    return box | {
        x: (box[x][0], min(float(solution.get(end, np.inf)), float(solution[x][-1])))
        for x, end in outline.free_ends.items()
    }


class _Weights:
    """Linear interpolation along one axis; ends are held beyond the old nodes."""

    def __init__(self, axis: int, old: np.ndarray, new: np.ndarray) -> None:
        self.axis, self.is_same = axis, np.array_equal(old, new)
        position = np.interp(new, old, np.arange(old.size))
        self.left = position.astype(int)
        self.right, self.share = self.left + (position > self.left), position - self.left

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.is_same:
            return values
        if self.axis == 0 and values.ndim == 2 and values.shape[1] < 8:
            # NumPy is slow along a short last axis, such as that of regimes.
            return np.transpose([self(line) for line in values.T])
        share = self.share.reshape([-1 if k == self.axis else 1 for k in range(values.ndim)])
        return (
            values.take(self.left, self.axis) * (1 - share)
            + values.take(self.right, self.axis) * share
        )


def resample(
    values: np.ndarray, axes: Sequence[np.ndarray], new_axes: Sequence[np.ndarray]
) -> np.ndarray:
    """Multilinear interpolation between tensor grids; ends are held beyond the old grid."""
    values = values.astype(float)
    for axis, (old, new) in enumerate(zip(axes, new_axes, strict=True)):
        values = _Weights(axis, old, new)(values)
    return values


def relative_l2(candidate: np.ndarray, reference: np.ndarray) -> float:
    """||candidate - reference|| / ||reference||, or the plain distance from a zero reference."""
    return float(np.linalg.norm(candidate - reference) / (np.linalg.norm(reference) or 1.0))


def shared_mesh(*solutions: xr.Dataset) -> list[np.ndarray]:
    """The evaluation mesh on the box that all the solutions cover, or on their focus."""
    box = {
        x: (max(float(s[x][0]) for s in solutions), min(float(s[x][-1]) for s in solutions))
        for x in states_of(solutions[0])
    }
    outline = outline_of(solutions[0])
    return evaluation_mesh(outline, box | {x: outline.box[x] for x in outline.wholes})


class Reader:
    """Gives the fields of one dataset at the points of one tensor mesh."""

    def __init__(self, solution: xr.Dataset, mesh: Sequence[np.ndarray]) -> None:
        self.solution, self.axes, self.mesh = solution, axes_of(solution), mesh
        self.has_time = next(iter(self.axes)) == TIME and outline_of(solution).has_time
        pairs = enumerate(zip(self.axes.values(), mesh, strict=True))
        self.weights = [_Weights(axis, old, new) for axis, (old, new) in pairs]

    def __call__(self, field: str) -> np.ndarray:
        variable = self.solution.variables[field]
        values = variable.values.transpose(variable.get_axis_num(list(self.axes))).astype(float)
        for along, old, new in zip(self.weights, self.axes.values(), self.mesh, strict=True):
            values, before = along(values.copy() if field == "g" else values), values
            if field == "g" and not isinstance(old, Discrete) and along.axis >= self.has_time:
                _average_ends(
                    values.swapaxes(0, along.axis), before.swapaxes(0, along.axis), old, new
                )
        return values


def on_mesh(solution: xr.Dataset, field: str, mesh: Sequence[np.ndarray]) -> np.ndarray:
    """One field of a dataset at the points of a tensor mesh."""
    return Reader(solution, mesh)(field)


def _average_ends(found: np.ndarray, density: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """At an end, where a density may be infinite, it is given by its mean over a step."""
    for end, beside in ((0, 1), (-1, -2)):
        low, high = sorted((new[end], new[beside]))
        x = np.union1d(old[(old > low) & (old < high)], (low, high))
        found[end] = np.trapezoid(_Weights(0, old, x)(density), x, axis=0) / (high - low)
