"""The reference for a declared model: graded grids that halve their steps, extrapolated."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Diffusion, NotConverged, Value
from ...models.declared import results
from ...models.declared.landmarks import Landmarks, landmarks_of
from ...models.quadrature import trapezoid_weights
from ..core import uncertainty
from ..core.elimination import MAX_DIRECT_NODES
from ..core.grid import Grid, along_axes, sharing
from ..core.solver import Request, Shape
from . import walls
from .axes import Axis, prior_density, with_pilot
from .level import Level, solve_on

# By the number of states:
PILOT_CELLS = {1: (64, 256, 512, 512, 512, 512), 2: (32, 64, 64, 64)}
FIRST_CELLS = {1: 512, 2: 24}
FIRST_ANSWER = {1: 8193, 2: 193}
"""Nodes along each state before which refinement does not stop."""
LAST_ANSWER = {1: 262_145, 2: 769}
DEFAULT_TOLERANCE = {1: 1e-6, 2: 5e-5}
MOST_PINS = {1: 200, 2: 8}
FLOOR = 5e-10
"""Rounding, and what the search for jumps leaves, relative to the answer."""
END_CELL_ERROR = 3e-3


def _demands(level: Level, axis: int) -> list[np.ndarray]:
    """How many nodes each cell of one state asks for, to interpolate v and the distribution."""
    x, cells = level.grid.axes[axis], level.grid.cell_sizes()

    def lines(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, axis, 0).reshape(x.size, -1)

    def bend(values: np.ndarray) -> np.ndarray:
        turns = np.abs(np.diff(np.diff(values, axis=0) / np.diff(x)[:, None], axis=0))
        shortest = np.minimum(np.diff(x)[1:], np.diff(x)[:-1])[:, None]
        turns = np.maximum(turns - 1e-13 * np.abs(values[1:-1]) / shortest, 0)
        return on_cells(np.pad(turns.mean(axis=1) / (x[2:] - x[:-2]), 1, "edge"))

    def on_cells(values: np.ndarray) -> np.ndarray:
        return (values[1:] + values[:-1]) / 2

    found = [bend(lines(level.v)) ** 0.4]
    if level.masses is not None:
        masses = lines(level.masses / level.masses.sum())
        marginal = masses.sum(axis=1) / trapezoid_weights([x])
        # Steps beside an infinite density are left to the grading of its end.
        middles = on_cells(x)
        inside = np.minimum(middles - x[0], x[-1] - middles)
        damping = inside / (inside + np.diff(x)[[0, -1]].max() + 1e-6 * np.ptp(x))
        found += [on_cells(marginal) ** 0.25, bend(masses / lines(cells)) ** 0.3 * damping**0.5]
    return found


class _Ladder:
    """Solutions on grids that are graded alike, each started from the one before."""

    def __init__(self, model: Diffusion) -> None:
        self.model, self.marks, self.count = model, landmarks_of(model), len(model.states)
        self.breaks = [
            [x.at for x in each.breaks()][: MOST_PINS[self.count]] for each in self.marks
        ]
        self.axes = priors = [
            Axis(marks, prior_density(marks, [isinstance(model.end(x, k), Value) for k in (0, 1)]))
            for x, marks in zip(model.states, self.marks, strict=True)
        ]
        self.latest: Level | None = None
        self.counts: list[np.ndarray] = []
        for cells in PILOT_CELLS[self.count]:
            pilot = self.solve((cells + 1,) * self.count)
            self.axes = [
                Axis(prior.marks, with_pilot(prior, x, _demands(pilot, k)), x)
                for k, (prior, x) in enumerate(zip(priors, pilot.grid.axes, strict=True))
            ]
        self.pilot, self.counts = pilot, []

    def _pins(self, axis: int, cells: int) -> list[float]:
        """Nodes sit on the breaks, and on the exit thresholds as last found."""
        pins = self.breaks[axis][: cells // 3]
        for place in self.latest.thresholds if self.latest else ():
            if all(abs(place - pin) > 1e-9 * abs(pin) for pin in pins) and len(pins) < cells // 3:
                pins = [*pins, place]
        return sorted(pins)

    def solve(self, shape: Shape, halving: bool = False) -> Level:
        pins = [self._pins(axis, nodes - 1) for axis, nodes in enumerate(shape)]
        self.halved = halving and [len(x) + 1 for x in pins] == list(map(len, self.counts))
        self.counts = [
            2 * self.counts[k] if self.halved else axis.share_out(shape[k] - 1, pins[k])
            for k, axis in enumerate(self.axes)
        ]
        nodes = (axis.nodes(self.counts[k], pins[k]) for k, axis in enumerate(self.axes))
        self.latest = solve_on(self.model, self.marks, Grid(tuple(nodes)), self.latest)
        return self.latest

    def answers(self, shapes: Sequence[Shape], extrapolate: bool) -> Iterator[Level]:
        for shape in shapes:
            coarse, fine = self.latest, self.solve(shape, halving=extrapolate)
            yield _extrapolated(coarse, fine, self.marks) if coarse and self.halved else fine

    def is_rough(self, level: Level) -> bool:
        """Whether something falls between the nodes, so that the error jumps about."""
        return (
            any(each.oblique or len(each.breaks()) > MOST_PINS[self.count] for each in self.marks)
            or (self.count > 1 and bool(level.exits.any()))
            or (bool(level.thresholds) and not self.marks[0].diffuses)
        )


def _extrapolated(coarse: Level, fine: Level, marks: Sequence[Landmarks]) -> Level:
    """Richardson's rule: the error is of first order along a state with no volatility."""
    weight = 1 / 3 if all(each.diffuses for each in marks) else 1.0
    shared = (slice(None, None, 2),) * len(marks)
    axes = [x[::2] for x in fine.grid.axes], fine.grid.axes
    # Nodes follow the thresholds, so the two grids are a hair apart.
    change = fine.v[shared] - resample(coarse.v, coarse.grid.axes, axes[0])
    v = np.maximum(fine.v + weight * resample(change, *axes), fine.obstacle)
    found = replace(fine, v=np.where(fine.v == fine.obstacle, fine.v, v))
    if len(coarse.thresholds) == len(fine.thresholds):
        pairs = zip(fine.thresholds, coarse.thresholds, strict=True)
        found = replace(found, thresholds=[x + weight * (x - rough) for x, rough in pairs])
    if fine.masses is None or coarse.masses is None:
        return found
    totals = {name: x + weight * (x - coarse.totals[name]) for name, x in fine.totals.items()}
    totals["mass"] = max(totals["mass"], fine.totals["mass"] / 2)
    # Masses are compared where densities could not be: at an atom, or an infinite density.
    gathered = along_axes(list(map(sharing, coarse.grid.axes, fine.grid.axes)), fine.masses)
    growth = np.log((gathered + 1e-300) / (coarse.masses + 1e-300)).clip(-1, 1)
    for axis, side in np.ndindex(len(marks), 2):
        # An end's half cell is of first order, and would pass that on to the node beside it.
        if marks[axis].diffuses and not marks[axis].ends[side].degenerate:
            growth.swapaxes(0, axis)[-side] = growth.swapaxes(0, axis)[1 - 3 * side]
    masses = fine.masses * np.exp(weight * resample(growth, *axes))
    return replace(found, masses=masses * totals["mass"] / masses.sum(), totals=totals)


def _shapes(count: int, shape: Shape | None, tolerance: float | None) -> list[Shape]:
    shapes = [shape or (FIRST_CELLS[count] + 1,) * count]
    while shape and (max(shapes[0]) > 33 or len(shapes) < 3):
        shapes.insert(0, tuple(max((n + 1) // 2, 5) for n in shapes[0]))
    most = LAST_ANSWER[count] ** count if shape is None or count == 1 else MAX_DIRECT_NODES
    while (shape is None or tolerance) and np.prod(
        finer := [2 * n - 1 for n in shapes[-1]]
    ) <= most:
        shapes.append(tuple(finer))
    return shapes


def _allow_for_end_cells(dataset: xr.Dataset, level: Level, marks: Sequence[Landmarks]) -> None:
    """Under an infinite density an end's mass is a little off, and that hardly falls with the step.

    It can cancel the other errors for a while, so the trend does not show it.
    """
    if level.masses is None:
        return
    share = sum(
        level.masses.take(-side, axis).sum() / level.masses.sum()
        for axis, each in enumerate(marks)
        for side, end in enumerate(each.ends)
        if end.mass_power < 1
    )
    stated = dataset["g_c"].attrs
    stated["relative_uncertainty"] = max(stated["relative_uncertainty"], END_CELL_ERROR * share)


def scalars(model: Diffusion, rough: bool) -> dict[str, float]:
    """From grids of fixed sizes, so that they move smoothly with the parameters."""
    count = len(model.states)
    # Each grid's nodes sit on the thresholds of the one before, so none may be skipped.
    shapes = _shapes(count, (FIRST_ANSWER[count],) * count, None)[-4:]
    *_, level = _Ladder(model).answers(shapes[:2] if rough else shapes, True)
    return level.scalars | results.constants(model)


def solve(model: Diffusion, request: Request) -> xr.Dataset:
    """Without a grid, refine until the tolerance and `until` are met, or the grid's limit."""
    shape, _, tolerance, until = request
    count, ladder = len(model.states), _Ladder(model)
    least, found = np.prod(shape or (FIRST_ANSWER[count],) * count), list[xr.Dataset]()
    for level in ladder.answers(_shapes(count, shape, tolerance), extrapolate=shape is None):
        found = [level.dataset(), *found[:2]]
        if level.v.size >= least and len(found) == 3:
            uncertainty.attach_trend(found, rough=ladder.is_rough(level), floor=FLOOR)
            _allow_for_end_cells(found[0], level, ladder.marks)
            stated = uncertainty.graded(found[0])
            # A density's own nodes converge last, and nothing else depends on them.
            stated["g"] = stated.get("g", 0.0) / 2
            met = max(stated.values()) <= (tolerance or DEFAULT_TOLERANCE[count])
            if met and (until is None or until(found[0])):
                break
    dataset = found[0]
    if not (residual := level.residuals["hjb"]) <= 1e-8:
        raise NotConverged(f"The HJB's residual stopped at {residual:.2g}. Try another grid.")
    for message in walls.caveats(ladder.pilot, ladder.marks, dataset, tolerance):
        datasets.warn_in(dataset, message)
    return datasets.record(dataset, settings={"grid": list(level.v.shape), "tolerance": tolerance})
