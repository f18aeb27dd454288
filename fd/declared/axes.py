"""Placing the nodes along one state: from the model's landmarks, and from a pilot solution."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from ...models import Diffusion
from ...models.declared.landmarks import End, Landmarks
from ...models.quadrature import gauss_rule, trapezoid_weights
from ..core.grid import Grid

Density = Callable[[np.ndarray], np.ndarray]
"""Nodes per unit of the state, on a scale where a factor of e in a distance gets about one."""

EVEN_SHARE = 6.0
ROOT_SHARE = 0.4


def _grading(end: End, stops: bool) -> float:
    """The power of the distance in which nodes are even beside a degenerate end.

    Errors there fall like a low power of the first step. A third of it restores second order.
    """
    powers = [1.0]
    if end.trap and end.mass_power > 0:
        powers.append(end.mass_power)
    if stops and not end.trap:
        powers.append(abs(1 - end.push))
    return max(min(powers) / 3, 0.02)


def prior_density(marks: Landmarks, stops: Sequence[bool]) -> Density:
    """What the functions alone ask for. `stops` says at which ends the process stops."""
    anchors = marks.anchors()

    def density(x: np.ndarray) -> np.ndarray:
        total = np.full(x.shape, EVEN_SHARE / marks.span / (3 if marks.focus else 1))
        for at, width in anchors:
            total += 1 / (np.abs(x - at) + max(width, 1e-8 * abs(at)))
        for end, stopped in zip(marks.ends, stops, strict=True):
            d = np.abs(x - end.at) + 100 * end.closest
            if end.degenerate:
                total += (d / (d + end.length)) ** _grading(end, stopped) / d
            elif not end.is_infinite:
                total += 1 / (d + end.length)
        return total

    return density


def demands_of(
    model: Diffusion, grid: Grid, v: np.ndarray, masses: np.ndarray | None, axis: int
) -> list[np.ndarray]:
    """How many nodes each cell of one state asks for, to interpolate v and the distribution."""
    x, cells = grid.axes[axis], grid.cell_sizes()

    def lines(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, axis, 0).reshape(x.size, -1)

    def bend(values: np.ndarray) -> np.ndarray:
        turns = np.abs(np.diff(np.diff(values, axis=0) / np.diff(x)[:, None], axis=0))
        shortest = np.minimum(np.diff(x)[1:], np.diff(x)[:-1])[:, None]
        turns = np.maximum(turns - 1e-13 * np.abs(values[1:-1]) / shortest, 0)
        return on_cells(np.pad(turns.mean(axis=1) / (x[2:] - x[:-2]), 1, "edge"))

    def on_cells(values: np.ndarray) -> np.ndarray:
        return (values[1:] + values[:-1]) / 2

    found = [bend(lines(v)) ** 0.4]
    if masses is not None:
        masses = lines(masses / masses.sum()).copy()
        for state, side in model.atoms.values():
            # An atom needs no nodes but its own.
            if state == model.dimensions[axis]:
                masses[-side] = np.minimum(masses[-side], masses[1 - 3 * side])
        marginal = masses.sum(axis=1) / trapezoid_weights([x])
        # Steps beside an infinite density are left to the grading of its end.
        middles = on_cells(x)
        inside = np.minimum(middles - x[0], x[-1] - middles)
        damping = inside / (inside + np.diff(x)[[0, -1]].max() + 1e-6 * np.ptp(x))
        found += [on_cells(marginal) ** 0.25, bend(masses / lines(cells)) ** 0.3 * damping**0.5]
    return found


def with_pilot(
    prior: "Axis", x: np.ndarray, demands: Sequence[np.ndarray], share: float
) -> Density:
    """The prior's density, and a share for each demand, which is given on the cells of x."""
    middles, steps = (x[1:] + x[:-1]) / 2, np.diff(x)
    if focus := prior.marks.focus:
        near = 1 / (1 + ((middles - focus[0]) / focus[1]) ** 2)
        # v is wanted on the focus alone, but the moments take in all of the mass.
        demands = [
            near * np.minimum(demands[0], demands[0][near > near.max() / 2].max()),
            *demands[1:],
        ]
    shares = [each / (each @ steps) for each in demands if 0 < each @ steps < np.inf]
    wanted = share * prior.units * sum(shares, 0 * steps) / max(len(shares), 1)
    span = x[-1] - x[0]
    lengths = np.maximum(1 / (wanted + 1 / span), 1e-8 * (np.abs(middles) + span / 1e3))
    # A step may be only a little longer than its neighbour.
    lengths = np.minimum(lengths, np.minimum.accumulate(lengths - middles) + middles)
    lengths = np.minimum(lengths, np.minimum.accumulate((lengths + middles)[::-1])[::-1] - middles)
    logs = gaussian_filter1d(np.log(lengths), max(x.size / 100, 1.5), mode="nearest")
    smooth = PchipInterpolator(middles, np.exp(logs))
    return lambda at: prior.density(at) + 1 / smooth(at.clip(middles[0], middles[-1]))


def _even_in_roots(progress: np.ndarray, ends: Sequence[bool]) -> np.ndarray:
    """Beside a constraint, a control and the mass go like the root of the distance."""
    found, total = progress.copy(), progress[-1]
    for side in np.flatnonzero(ends):
        depth = total - progress if side else progress
        found += (1 - 2 * side) * (np.sqrt(depth * (depth + 2 * ROOT_SHARE * total)) - depth)
    return found - found[0]


class Axis:
    """A smooth map from even steps to nodes, so that halving the steps allows extrapolation."""

    def __init__(
        self,
        marks: Landmarks,
        density: Density,
        more: ArrayLike = (),
        binds: Sequence[bool] = (True, False),
    ) -> None:
        """`binds` says at which ends a constraint, if there is one, holds the state back."""
        self.marks, self.density, self.binds = marks, density, binds
        (low, high), span = (end.at for end in marks.ends), marks.span
        parts = [np.linspace(low, high, 201), np.asarray(more)]
        for end in marks.ends:
            least = end.closest if end.degenerate else min(end.length, span) / 10
            least = 1e-11 * max(span, abs(end.at)) if end.constrains else least
            parts.append(end.at + end.inward * _ladder(least, span))
        for at, width in marks.anchors():
            parts += [at + side * _ladder(width / 10, span) for side in (-1, 1)]
        table = np.unique(np.concatenate(parts).clip(low, high))
        points, weights = gauss_rule(table, 2)
        progress = np.append(0, np.cumsum(density(points) * weights)[1::2])
        ends = [
            end.constrains and bound and not end.is_infinite
            for end, bound in zip(marks.ends, binds, strict=True)
        ]
        progress = _even_in_roots(progress, ends)
        distinct = np.diff(progress, prepend=-1) > 1e-9
        distinct[1:] &= progress[1:] < progress[-1] - 1e-9
        distinct[-1] = True
        self.units, self.table = progress[-1], (table[distinct], progress[distinct])
        self.place = PchipInterpolator(progress[distinct], table[distinct])

    def _edges(self, pins: Sequence[float]) -> np.ndarray:
        found = np.interp(pins, *self.table)
        for _ in range(3):
            found -= (self.place(found) - pins) / self.place(found, 1)
        return np.array([0, *found, self.units])

    def share_out(self, cells: int, pins: Sequence[float]) -> np.ndarray:
        """The number of cells between each two pins, with at least one for each."""
        spare = cells - len(pins) - 1
        return np.diff(np.round(self._edges(pins) / self.units * spare)).astype(int) + 1

    def nodes(self, counts: np.ndarray, pins: Sequence[float]) -> np.ndarray:
        """Nodes that include the ends and the pins, with these counts of cells between."""
        corners = np.append(0, np.cumsum(counts))
        x = self.place(np.interp(np.arange(corners[-1] + 1), corners, self._edges(pins)))
        x[corners] = [self.marks.ends[0].at, *pins, self.marks.ends[1].at]
        return x


def _ladder(least: float, most: float) -> np.ndarray:
    return np.geomspace(least, most, 2 + int(10 * np.log(most / least)))
