"""The high-order scheme's part in refinement."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.answers import unknowns
from ...data.distances import graded
from ...models import NotConverged
from ...numerics.refinement import extrapolated
from ...problem import Problem
from ...problem.system import faults
from ..core import uncertainty
from ..core.solver import Request, Shape
from ..refinement import END_CELL_ERROR, Refinement, Trend
from .grids import KEEPS_MOVING, REMEDY, Grids, Level
from .output import Output

TOLERANCES = {1: 2e-7, 2: 8e-6}
"""By default, on every stated error, by the number of states."""
MOST_UNKNOWNS = {1: 70_000, 2: 50_000}
"""Nodes times unknown functions. With a tolerance there may be `PATIENCE` times more."""
PATIENCE = 4
CHEAP_NODES = 1500
"""In one state, a grid below this costs milliseconds."""
FLOOR = 9e-10
"""The relative error that Newton's method and rounding leave."""
RESIDUAL_LIMIT = 1e-8
"""Over the size of a row's terms."""
SLOWEST = 0.9
"""The ratio of a series above which its limit cannot be told."""
SCALARS_TOLERANCE = 1e-4
"""For the nodes on which an estimation's moments are summed."""


def _dataset(
    grids: Grids,
    level: Level,
    axes: list[np.ndarray],
    density: int | None,
    degenerate: Sequence[bool] | None = None,
) -> xr.Dataset:
    answer = unknowns.answer(
        grids.equations, level.terms_on, level.numbers, axes, density, degenerate, level.margins()
    )
    return datasets.assemble(grids.equations.problem.model, answer)


def _misplacement(grids: Grids, level: Level) -> float:
    """A jump falls somewhere in its cell, which changes the length of the pieces beside it."""
    total = 0.0
    for x, marks in zip(level.axes, grids.marks, strict=True):
        jumps = [each.at for each in marks.features if each.kind == "jump"]
        pieces, cells = np.diff([0, *jumps, 1]), np.diff(x)[np.searchsorted(x, jumps) - 1]
        total += float((cells / np.minimum(pieces[1:], pieces[:-1])).sum()) / 2
    return total


def _switches(level: Level) -> bool:
    """Whether an equation turns from one branch to another between two nodes, as at an exit."""
    scheme, point, _ = level.solved
    inside = (slice(8, -8),) * len(level.axes)
    logs = [np.log(x.rate()[inside]) for x in scheme.operators(point).values()]
    return any((abs(np.diff(x, 2, axis)) > 1).any() for x in logs for axis in range(x.ndim))


def _tends_to_end(level: Level, axis: int, side: int, values: np.ndarray) -> bool:
    """Whether a function that is far from its value on a singular end is still on its way there.

    A power of the distance gives a geometric series at distances in equal ratios, whose limit
    follows from three terms (Aitken). The power may still drift, so half the gap will do.
    A series that hardly shrinks has no limit that could be told, and is given the benefit.
    """
    if not (layer := level.layer(axis, side)):
        return False
    lines = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)[:: 1 - 2 * side]
    logs = np.log(np.abs(level.axes[axis] - side)[:: 1 - 2 * side][1:])
    gaps = np.median(np.abs(lines[1:] - lines[0]), axis=1)
    near, middle, far = np.interp(np.log(layer) * np.array([1, 0.8, 0.6]), logs, gaps)
    if middle - near > SLOWEST * (far - middle) > 0:
        return True
    return bool(abs(near - (middle - near) ** 2 / (far - 2 * middle + near)) < near / 2)


class _Unknowns(Refinement[Level]):
    has_costly_parts = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(request)
        self.grids = Grids(problem)
        self.problem, self.equations = problem, self.grids.equations
        self.tolerance = request.tolerance or TOLERANCES[self.equations.count]

    def _sizes(self) -> Iterator[Shape]:
        request, equations = self.request, self.equations
        is_patient = bool(request.tolerance or request.until)
        most = MOST_UNKNOWNS[equations.count] * PATIENCE**is_patient / len(equations.unknowns)
        third = (
            [n - 1 for n in request.shape] if request.shape else [4 * n for n in self.grids.cells]
        )
        yield from (tuple(max(n >> k, 5) for n in third) for k in (2, 1, 0))
        if is_patient or not request.shape:
            finer = (tuple(n << k for n in third) for k in count(1))
            yield from takewhile(lambda x: prod(x) <= most, finer)

    def solutions(self) -> Iterator[tuple[Level, Sequence[int]]]:
        return self.grids.solutions(self._sizes())

    def combine(self, coarse: Level, fine: Level, order: int) -> Level:
        return fine.extrapolated(coarse, order)

    def as_datasets(self, levels: Sequence[Level], is_complete: bool) -> list[xr.Dataset]:
        """Until they are complete, they have only the unknowns."""
        request = self.request
        if not is_complete:
            is_as_given = request.shape and not request.tolerance
            self.output = Output(self.grids, levels[0], None if is_as_given else self.tolerance)
        cells, output = unknowns.PLANE_CELLS * (2 if request.tolerance else 1), self.output
        return [
            _dataset(
                self.grids,
                x,
                output.axes(k),
                cells >> k if is_complete else None,
                output.degenerate,
            )
            for k, x in enumerate(levels)
        ]

    def trend(self, level: Level) -> Trend:
        misplaced = _misplacement(self.grids, level)
        return Trend(misplaced > 0 or _switches(level), FLOOR + misplaced)

    def is_accurate(self, dataset: xr.Dataset, level: Level) -> bool:
        self.stated = stated = graded(dataset)
        # At fourth order the trend overstates a number's error, so on small grids it goes further.
        is_cheap = len(level.axes) == 1 and level.axes[0].size < CHEAP_NODES
        numbers = [stated[x] / (1.1 * FLOOR) for x in datasets.scalars_of(dataset) if is_cheap]
        return max([*numbers, *(x / self.tolerance for x in stated.values())]) <= 1

    def ask_for_more(self) -> None:
        self.tolerance /= 10

    def finish(self, dataset: xr.Dataset, levels: Sequence[Level]) -> list[str]:
        if not self.request.shape:
            self._require_continuous(levels)
        name = max(self.problem.fields, key=self.stated.__getitem__)
        if not self.stated[name] <= faults.HOPELESS:
            raise NotConverged(
                f"{KEEPS_MOVING}: {name} is uncertain by {self.stated[name]:.2g} of its size. "
                + ("Use more nodes." if self.request.shape else REMEDY)
            )
        caveat = self._allow_for_open_ends(dataset, levels[0])
        if "g" in dataset and self.equations.count == 1:
            in_end_cells = datasets.answer_of(dataset).masses()[[0, -1]]
            error = END_CELL_ERROR * in_end_cells @ np.array(self.grids.marks[0].degenerate)
            dataset["g_c"].attrs["relative_uncertainty"] += error
            for name in self.problem.outline.moments:
                dataset[name].attrs["uncertainty"] += error * dataset[name].spread
        return [caveat] if caveat else []

    def _require_continuous(self, levels: Sequence[Level]) -> None:
        """Refuse a residual at an end that only that end's own node obeys."""
        for (axis, side, unknown), equation in self.equations.on_ends.items():
            k = self.equations.unknowns.index(unknown)
            fields = [x.solved.solution.values[k] for x in levels[:2]]
            last, before = (
                np.median(abs(x.take(-side, axis) - x.take(1 - 3 * side, axis))) for x in fields
            )
            if last > max(0.99 * before, 1e-3 * np.abs(fields[0]).max()) and not _tends_to_end(
                levels[0], axis, side, fields[0]
            ):
                raise NotConverged(
                    f"{KEEPS_MOVING}: {unknown} jumps at the end to meet {equation.label}. The "
                    "equations decide it there, so that is one condition too many: make the end "
                    '"open".'
                )

    def _allow_for_open_ends(self, dataset: xr.Dataset, level: Level) -> str | None:
        """The solutions that are smooth at an open end differ a little, however fine the grid."""
        if not (closures := level.solved.scheme.closures):
            return None
        grids, names = self.grids, self.equations.unknowns
        axes, cells = self.output.axes(2), unknowns.PLANE_CELLS // 4
        own = _dataset(grids, Level.of(level.solved), axes, cells)
        least = dict.fromkeys(names, np.inf)
        for rival in grids.rivals(level):
            gaps = uncertainty.distances(own, _dataset(grids, rival, axes, cells))
            least = min(least, gaps, key=lambda x: max(x[name] for name in names))
            if all(least[name] < dataset[name].relative_uncertainty for name in names):
                break
        states = dict.fromkeys(self.problem.states[axis] for axis, *_ in closures)
        caveat = faults.open_end(list(states), max(least[x] for x in names))
        for name, gap in least.items():
            for kind in {"uncertainty", "relative_uncertainty"} & dataset[name].attrs.keys():
                dataset[name].attrs[kind] += 2 * gap
        return caveat

    def residuals(self, dataset: xr.Dataset, level: Level) -> dict[str, float]:
        return level.solved.scheme.residuals(level.solved.point)

    def residual_limit(self, name: str) -> float:
        return RESIDUAL_LIMIT

    def settings(self, level: Level) -> dict[str, Any]:
        return {"grid": [x.size for x in level.axes], "order": 4 if self.grids.accurate else 1}


@np.errstate(all="ignore")
def solve(problem: Problem, request: Request) -> xr.Dataset:
    return _Unknowns(problem, request).solve()


@np.errstate(all="ignore")
def scalars(problem: Problem, rough: bool) -> dict[str, float]:
    grids, count = Grids(problem, checked=False), 2 if rough or len(problem.states) > 1 else 3
    solutions = grids.solutions(tuple(n << k for n in grids.cells) for k in range(count))
    *_, level = extrapolated(
        solutions, lambda coarse, fine, order: fine.extrapolated(coarse, order)
    )
    if not problem.outline.moments:
        return unknowns.constants(grids.equations, level.numbers)
    output = Output(grids, level, SCALARS_TOLERANCE)
    cells = unknowns.PLANE_CELLS // 2
    return datasets.scalars_of(_dataset(grids, level, output.axes(0), cells, output.degenerate))
