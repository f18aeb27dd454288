"""The errors that refinement cannot see: of the horizon, of the cuts and of the walls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data import datasets, distances, series
from ...data.answers.tails import tails_of
from ...data.mesh import relative_l2
from ...problem import Problem
from ...problem.prices import totals_read
from ..core.grid import Grid
from ..monotone import walls
from ..monotone.cutting import REST_OF_THE_WAY
from ..monotone.level import solve_on
from ..monotone.moves import Solve, Trial
from ..monotone.scheme import Nodes
from .grids import Grids, Solved
from .output import dataset_of
from .stepping import Mesh, Step

MARGIN = 1.5
"""On an error that is measured on a coarse grid."""
SLOWER = 3.0
"""Long implicit steps are slower to settle than the economy is. The coarse grid's error of the
horizon is scaled down by what the fine one leaves unsettled, with this much room."""


def _add_everywhere(dataset: xr.Dataset, costs: dict[str, float], otherwise: float) -> None:
    """Relative errors, by field and series."""
    for name in datasets.answer_of(dataset).fields:
        cost = costs.get("g" if name == "g_c" else name, otherwise)
        dataset.variables[name].attrs["relative_uncertainty"] += cost
    for name in datasets.series_of(dataset):
        cost = costs.get(name, otherwise)
        size = cost * series.size_of(dataset, name)
        series.add_errors(dataset, name, series.Errors(size, cost, cost))


def _unsettled(dataset: xr.Dataset) -> float:
    """The largest relative distance from the steady state, at the horizon."""
    after = datasets.by_variable(dataset, "after")
    return max(
        abs(float(dataset[name][-1]) - after[name]) / series.size_of(dataset, name)
        for name in after.keys() & datasets.outline_of(dataset).responses
    )


def add_horizon(dataset: xr.Dataset, grids: Grids, solved: Solved) -> None:
    """Prices near the horizon must make do with a v that belongs to the steady state."""
    if not grids.problem.prices or not grids.setting.after:
        return
    missing = grids.setting.missing_density
    own, longer = (dataset_of(x.history(), missing) for x in (solved, grids.prolonged(solved)))
    factor = MARGIN * min(SLOWER * _unsettled(dataset) / (_unsettled(own) + 1e-300), 1)
    for name, (gap,) in distances.field_distances(own, [longer]).items():
        dataset.variables[name].attrs["relative_uncertainty"] += factor * gap
    for name in datasets.series_of(own).keys() & datasets.series_of(dataset).keys():
        gaps = series.distance(longer, own, name)
        series.add_errors(dataset, name, series.Errors(*factor * np.array(gaps)))


def add_left_open(dataset: xr.Dataset, solved: Solved) -> None:
    """Extrapolation doubles it, and it reaches every series in proportion to its response."""
    responses = solved.mesh.quotes.responses(solved.path.quotes)
    share = 2 * float((solved.left_open / responses).max(initial=0))
    for name in datasets.series_of(dataset):
        gap = share * series.range_of(dataset, name)
        series.add_errors(dataset, name, series.Errors(gap, 0.0, share))


def _values(grids: Grids, problem: Problem, nodes: Nodes) -> np.ndarray:
    """v on other nodes, at the pilot's path of prices. Dates come last, with the weights of L2."""
    (mesh, path, steady, _), setting = grids.pilot, grids.setting
    mesh = replace(mesh, problem=problem, nodes=nodes, first_masses=None)
    if after := steady.get("after"):
        after = solve_on(
            replace(after.problem, intervals=problem.intervals), mesh.marks, nodes, after
        )
        last = after.guess()
    else:
        last = setting.terminal(path.steps[-1].problem, nodes)
    return _weighted(mesh, replace(mesh, last=last).backward(path.quotes, None, False))


def _weighted(mesh: Mesh, steps: Sequence[Step]) -> np.ndarray:
    return np.stack([x.v for x in steps], -1) * mesh.lengths**0.5


def _change_of_v(grids: Grids, wider: walls.Wider) -> float:
    """Away from the walls."""
    mesh, path, *_ = grids.pilot
    weights = walls.off_the_walls(grids.problem, mesh.nodes.grid)[..., None] ** 0.5
    moved = _values(grids, grids.problem, wider.nodes)[wider.inner]
    return relative_l2(weights * moved, weights * _weighted(mesh, path.steps))


def trials(grids: Grids) -> tuple[Trial, Solve]:
    """The pilot's v, and how it is found with the cuts further out."""
    mesh, path, *_ = grids.pilot

    def solve(problem: Problem, grid: Grid, near: Trial) -> Trial:
        return Trial(problem, grid, {"v": _values(grids, problem, Nodes(problem.dimensions, grid))})

    return Trial(grids.problem, mesh.nodes.grid, {"v": _weighted(mesh, path.steps)}), solve


def add_cuts(dataset: xr.Dataset, grids: Grids, on_the_path: float) -> None:
    costs, problem = {"v": on_the_path}, grids.problem
    for cuts in grids.setting.steady.values():
        costs |= {name: max(x, costs.get(name, 0)) for name, x in cuts.costs.items()}
    # Through the prices, a change in any total that they depend on reaches everything.
    least = max((costs.get(name, 0) for name in totals_read(problem)), default=0.0)
    fields = max(costs.get(name, 0) for name in ("v", "g", *problem.controls))
    if max(costs.values()):
        own = {name: REST_OF_THE_WAY * max(x, least) for name, x in costs.items()}
        _add_everywhere(dataset, own, REST_OF_THE_WAY * max(fields, least))


def mark_infinite(dataset: xr.Dataset, grids: Grids) -> Iterator[str]:
    """A moment that is infinite at time zero stays so, since the far tail has no time to go."""
    if not (cuts := grids.setting.before) or not tails_of(cuts.grids.problem, cuts.grids.marks):
        return
    pilot = cuts.grids.pilot
    nodes = Nodes(pilot.problem.dimensions, pilot.grid)
    level = solve_on(pilot.problem, cuts.grids.marks, nodes, pilot, stands_alone=True)
    for name, reason in level.tails.reasons(level.problem).items() if level.tails else ():
        if name in dataset:
            variable, value = dataset.variables[name], level.infinite[name]
            variable.values = np.full(variable.shape, value)
            variable.attrs = {"long_name": variable.attrs["long_name"], "reason": reason}
            variable.attrs |= {"before": value, "uncertainty": 0.0, "relative_uncertainty": 0.0}
            yield reason


def wall_caveats(dataset: xr.Dataset, grids: Grids, tolerance: float | None) -> Iterator[str]:
    setting, stated = grids.setting, distances.graded(dataset)
    found = list[str]()
    for own in dict.fromkeys(x.grids for x in setting.steady.values()):
        if own.pilot.masses is not None:
            answer = own.pilot.dataset
            found = found or list(walls.caveats(own.pilot, own.marks, answer, stated, tolerance))
    yield from found or walls.with_moved_walls(
        setting.problem,
        setting.marks,
        grids.pilot.mesh.nodes.grid,
        lambda wider: {"v": _change_of_v(grids, wider)},
        stated,
        tolerance,
    )
