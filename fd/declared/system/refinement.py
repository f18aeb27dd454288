"""The reference for a `System`: grids that halve their steps, and the error that they show."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from math import prod

import numpy as np
import xarray as xr

from ....data import datasets
from ....data.distances import graded
from ....models import NotConverged, System
from ....models.declared.system import faults, results
from ...core import uncertainty
from ...core.solver import Request, Shape
from ..refinement import END_CELL_ERROR
from .ladder import KEEPS_MOVING, REMEDY, Ladder, Level
from .output import Output

TOLERANCES = {1: 2e-7, 2: 8e-6}
MOST_UNKNOWNS = {1: 70_000, 2: 50_000}
"""Nodes times unknown functions. With a tolerance there may be `PATIENCE` times more."""
PATIENCE = 4
CHEAP_NODES = 1500
FLOOR, RESIDUAL_LIMIT = 9e-10, 1e-8


def _sizes(ladder: Ladder, request: Request) -> Iterator[Shape]:
    equations, patient = ladder.equations, bool(request.tolerance or request.until)
    most = MOST_UNKNOWNS[equations.count] * PATIENCE**patient / len(equations.unknowns)
    third = (
        tuple(n - 1 for n in request.shape) if request.shape else tuple(4 * n for n in ladder.cells)
    )
    yield from (tuple(max(n >> k, 5) for n in third) for k in (2, 1, 0))
    if patient or not request.shape:
        yield from takewhile(
            lambda x: prod(x) <= most, (tuple(n << k for n in third) for k in count(1))
        )


def _dataset(
    ladder: Ladder,
    level: Level,
    axes: list[np.ndarray],
    density: int | None,
    degenerate: Sequence[bool] | None = None,
) -> xr.Dataset:
    answer = results.answer(
        ladder.equations, level.terms_on, level.numbers, axes, density, degenerate
    )
    return datasets.assemble(ladder.equations.model, answer)


def _misplacement(ladder: Ladder, level: Level) -> float:
    """A jump falls somewhere in its cell, which changes the length of the pieces beside it."""
    found = 0.0
    for x, marks in zip(level.axes, ladder.marks, strict=True):
        jumps = [each.at for each in marks.features if each.kind == "jump"]
        pieces, cells = np.diff([0, *jumps, 1]), np.diff(x)[np.searchsorted(x, jumps) - 1]
        found += float((cells / np.minimum(pieces[1:], pieces[:-1])).sum()) / 2
    return found


def _switches(level: Level) -> bool:
    """Whether an equation turns from one branch to another between two nodes, as at an exit."""
    scheme, point, _ = level.solved
    inside = (slice(8, -8),) * len(level.axes)
    logs = [np.log(x.rate()[inside]) for x in scheme.operators(point).values()]
    return any((abs(np.diff(x, 2, axis)) > 1).any() for x in logs for axis in range(x.ndim))


def _stated(ladder: Ladder, levels: list[Level], output: Output, density: int | None) -> xr.Dataset:
    """The first of three levels, with its errors. Without `density`, it has only the unknowns."""
    found = [
        _dataset(ladder, level, output.axes(k), density and density >> k, output.degenerate)
        for k, level in enumerate(levels)
    ]
    misplaced = _misplacement(ladder, levels[0])
    uncertainty.attach_trend(found, misplaced > 0 or _switches(levels[0]), FLOOR + misplaced)
    return found[0]


def _allow_for_open_ends(
    dataset: xr.Dataset, ladder: Ladder, level: Level, axes: list[np.ndarray]
) -> None:
    """The solutions that are smooth at an open end differ a little, however fine the grid."""
    if not level.solved.scheme.closures:
        return
    own = _dataset(ladder, Level.of(level.solved), axes, results.PLANE_CELLS // 4)
    unknowns = ladder.equations.unknowns
    least = dict.fromkeys(unknowns, np.inf)
    for rival in ladder.rivals(level):
        gaps = uncertainty.distances(own, _dataset(ladder, rival, axes, results.PLANE_CELLS // 4))
        least = min(least, gaps, key=lambda x: max(x[name] for name in unknowns))
        if all(least[name] < dataset[name].relative_uncertainty for name in unknowns):
            break
    states = dict.fromkeys(ladder.equations.states[x[0]] for x in level.solved.scheme.closures)
    datasets.warn_in(dataset, faults.open_end(list(states), max(least[x] for x in unknowns)))
    for name, gap in least.items():
        for kind in {"uncertainty", "relative_uncertainty"} & dataset[name].attrs.keys():
            dataset[name].attrs[kind] += 2 * gap


def _allow_for_end_cells(dataset: xr.Dataset, model: System, degenerate: Sequence[bool]) -> None:
    """An infinite density leaves mass in an end's cell, whose error the trend does not show."""
    if "g" not in dataset or len(model.states) > 1:
        return
    error = END_CELL_ERROR * datasets.answer_of(dataset).masses()[[0, -1]] @ np.array(degenerate)
    dataset["g_c"].attrs["relative_uncertainty"] += error
    for name in model.outline.moments:
        dataset[name].attrs["uncertainty"] += error * dataset[name].spread


def _require_settled(dataset: xr.Dataset, model: System, on_given_grid: bool) -> None:
    stated = graded(dataset)
    name = max((*model.unknowns, *model.scalars), key=stated.__getitem__)
    if not stated[name] <= faults.HOPELESS:
        raise NotConverged(
            f"{KEEPS_MOVING}: {name} is uncertain by {stated[name]:.2g} of its size. "
            + ("Use more nodes." if on_given_grid else REMEDY)
        )


def _require_continuous(ladder: Ladder, levels: list[Level]) -> None:
    """Refuse a residual at an end that only that end's own node obeys."""
    for axis, side, unknown in ladder.equations.model.given_ends:
        fields = [
            x.solved.solution.values[ladder.equations.unknowns.index(unknown)] for x in levels
        ]
        last, before = (
            np.median(abs(x.take(-side, axis) - x.take(1 - 3 * side, axis))) for x in fields[:2]
        )
        if last > max(0.99 * before, 1e-3 * np.abs(fields[0]).max()):
            raise NotConverged(
                f"{KEEPS_MOVING}: {unknown} jumps at the end to meet "
                f"{ladder.equations.model.end_role(axis, side, unknown)}. The equations decide it "
                'there, so that is one condition too many: make the end "open".'
            )


def _is_met(dataset: xr.Dataset, tolerance: float, nodes: int) -> bool:
    stated = graded(dataset)
    # At fourth order the trend overstates a number's error, so on small grids it goes further.
    is_cheap = nodes < CHEAP_NODES and len(datasets.states_of(dataset)) == 1
    numbers = [stated[x] / (1.1 * FLOOR) for x in datasets.scalars_of(dataset) if is_cheap]
    return max([*numbers, *(x / tolerance for x in stated.values())]) <= 1


@np.errstate(all="ignore")
def solve(model: System, request: Request) -> xr.Dataset:
    """Without a grid, refine until the tolerance and `until` are met, or the grid's limit."""
    ladder, levels, found = Ladder(model), list[Level](), None
    tolerance = request.tolerance or TOLERANCES[len(model.states)]
    density = results.PLANE_CELLS * (2 if request.tolerance else 1)
    for level in ladder.levels(_sizes(ladder, request)):
        if len(levels := [level, *levels[:2]]) < 3:
            continue
        output = Output(
            ladder, level, None if request.shape and not request.tolerance else tolerance
        )
        found = _stated(ladder, levels, output, None)
        if _is_met(found, tolerance, sum(x.size for x in level.axes)):
            if request.until is None or request.until(_stated(ladder, levels, output, density)):
                break
            tolerance /= 10
    assert found is not None
    if not request.shape:
        _require_continuous(ladder, levels)
    _require_settled(found, model, bool(request.shape))
    dataset = _stated(ladder, levels, output, density)
    _allow_for_open_ends(dataset, ladder, level, output.axes(2))
    _allow_for_end_cells(dataset, model, ladder.marks[0].degenerate)
    settings = {"grid": [x.size for x in level.axes], "tolerance": request.tolerance}
    settings["order"] = 4 if ladder.accurate else 1
    residuals = level.solved.scheme.residuals(level.solved.point)
    for name, residual in residuals.items():
        if not residual <= RESIDUAL_LIMIT:
            raise NotConverged(f"The residual of the {name} stopped at {residual:.2g}. {REMEDY}")
    return datasets.record(dataset, settings=settings, residuals=residuals)


@np.errstate(all="ignore")
def scalars(model: System, rough: bool) -> dict[str, float]:
    ladder = Ladder(model, checked=False)
    steps = 2 if rough or len(model.states) > 1 else 3
    *_, level = ladder.levels(tuple(n << k for n in ladder.cells) for k in range(steps))
    if not model.moments:
        return results.constants(ladder.equations, level.numbers)
    output = Output(ladder, level, 1e-4)
    found = _dataset(ladder, level, output.axes(0), results.PLANE_CELLS // 2, output.degenerate)
    return datasets.scalars_of(found)
