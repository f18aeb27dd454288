"""The errors that refinement cannot see: of the horizon, of the cuts and of the walls."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ....data import datasets, distances, series
from ....data.mesh import relative_l2
from .. import walls
from ..cutting import REST_OF_THE_WAY
from ..level import solve_on
from ..policy import Guess
from .ladder import Ladder, Rung
from .output import dataset_of

MARGIN = 1.5
"""On an error that is measured on a coarse grid."""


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


def add_horizon(dataset: xr.Dataset, ladder: Ladder, rung: Rung) -> None:
    """Prices near the horizon must make do with a v that belongs to the steady state."""
    if not ladder.model.prices or ladder.model.terminal is not None:
        return
    missing = ladder.setting.missing_density
    own, longer = (dataset_of(x.history(), missing) for x in (rung, ladder.prolonged(rung)))
    # Long implicit steps are slower to settle than the economy is.
    factor = MARGIN * min(3 * _unsettled(dataset) / (_unsettled(own) + 1e-300), 1)
    for name, (gap,) in distances.field_distances(own, [longer]).items():
        dataset.variables[name].attrs["relative_uncertainty"] += factor * gap
    for name in datasets.series_of(own).keys() & datasets.series_of(dataset).keys():
        gaps = series.distance(longer, own, name)
        series.add_errors(dataset, name, series.Errors(*factor * np.array(gaps)))


def add_left_open(dataset: xr.Dataset, rung: Rung) -> None:
    """Extrapolation doubles it, and it reaches every series in proportion to its response."""
    responses = rung.course.quotes.responses(rung.path.quotes)
    share = 2 * float((rung.left_open / responses).max(initial=0))
    for name in datasets.series_of(dataset):
        gap = share * series.range_of(dataset, name)
        series.add_errors(dataset, name, series.Errors(gap, 0.0, share))


def _change_of_v(ladder: Ladder, wider: walls.Wider) -> float:
    """On the pilot's path of prices, away from the walls."""
    (course, path, steady, _), setting = ladder.pilot, ladder.setting
    course = replace(course, nodes=wider.nodes, first_masses=None)
    if after := steady.get("after"):
        after = solve_on(after.model, course.marks, wider.nodes, after)
        last = Guess(after.v, np.array(list(after.controls.values())), True)
    else:
        last = setting.terminal(path.steps[-1].model, wider.nodes)
    steps = replace(course, last=last).backward(path.quotes, None, False)
    weights = walls.off_the_walls(setting.agents, ladder.pilot.course.nodes.grid)
    weights = np.sqrt(np.multiply.outer(course.lengths, weights))
    moved, own = [x.v[wider.inner] for x in steps], [x.v for x in path.steps]
    return relative_l2(weights * moved, weights * own)


def cost_of_cuts(ladder: Ladder) -> float:
    """The relative change of v along the path, when every infinite range is cut further out."""
    if not (agents := ladder.setting.agents).cut_ends:
        return 0.0
    grid = ladder.pilot.course.nodes.grid
    return walls.with_deeper_cuts(agents, grid, lambda wider: _change_of_v(ladder, wider))


def add_cuts(dataset: xr.Dataset, ladder: Ladder, on_the_path: float) -> None:
    costs = {"v": on_the_path}
    for cuts in ladder.setting.steady.values():
        costs |= {name: max(x, costs.get(name, 0)) for name, x in cuts.costs.items()}
    if largest := REST_OF_THE_WAY * max(costs.values()):
        # Through the prices, every change reaches everything.
        own = {} if ladder.model.prices else costs
        _add_everywhere(dataset, {k: REST_OF_THE_WAY * x for k, x in own.items()}, largest)


def wall_caveats(dataset: xr.Dataset, ladder: Ladder, tolerance: float | None) -> Iterator[str]:
    setting, stated = ladder.setting, distances.graded(dataset)
    found = list[str]()
    for own in dict.fromkeys(x.ladder for x in setting.steady.values()):
        if own.pilot.masses is not None:
            answer = own.pilot.dataset(own.model)
            found = found or list(walls.caveats(own.pilot, own.marks, answer, stated, tolerance))
    yield from found or walls.with_moved_walls(
        setting.agents,
        setting.marks,
        ladder.pilot.course.nodes.grid,
        lambda wider: {"v": _change_of_v(ladder, wider)},
        stated,
        tolerance,
    )
