"""The errors that refinement cannot see: of the horizon, of the cuts and of the walls."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data import datasets, distances, series
from ...data.mesh import relative_l2
from ..monotone import walls
from ..monotone.cutting import REST_OF_THE_WAY
from ..monotone.level import solve_on
from ..monotone.policy import Guess
from .grids import Grids, Solved
from .output import dataset_of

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


def _change_of_v(grids: Grids, wider: walls.Wider) -> float:
    """On the pilot's path of prices, away from the walls."""
    (mesh, path, steady, _), setting = grids.pilot, grids.setting
    mesh = replace(mesh, nodes=wider.nodes, first_masses=None)
    if after := steady.get("after"):
        after = solve_on(after.problem, mesh.marks, wider.nodes, after)
        last = Guess(after.v, np.array(list(after.controls.values())), True)
    else:
        last = setting.terminal(path.steps[-1].problem, wider.nodes)
    steps = replace(mesh, last=last).backward(path.quotes, None, False)
    weights = walls.off_the_walls(setting.problem, grids.pilot.mesh.nodes.grid)
    weights = np.sqrt(np.multiply.outer(mesh.lengths, weights))
    moved, own = [x.v[wider.inner] for x in steps], [x.v for x in path.steps]
    return relative_l2(weights * moved, weights * own)


def cost_of_cuts(grids: Grids) -> float:
    """The relative change of v along the path, when every infinite range is cut further out."""
    if not grids.problem.cut_ends:
        return 0.0
    grid = grids.pilot.mesh.nodes.grid
    return walls.with_deeper_cuts(grids.problem, grid, lambda wider: _change_of_v(grids, wider))


def add_cuts(dataset: xr.Dataset, grids: Grids, on_the_path: float) -> None:
    costs = {"v": on_the_path}
    for cuts in grids.setting.steady.values():
        costs |= {name: max(x, costs.get(name, 0)) for name, x in cuts.costs.items()}
    if largest := REST_OF_THE_WAY * max(costs.values()):
        # Through the prices, every change reaches everything.
        own = {} if grids.problem.prices else costs
        _add_everywhere(dataset, {k: REST_OF_THE_WAY * x for k, x in own.items()}, largest)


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
