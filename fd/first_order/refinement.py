"""The first order on grids that halve their steps, and its result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...data.answers import agents
from ...data.answers.dates import PRICE_STEP
from ...data.mesh import resample
from ...models import InputError
from ...numerics import refinement
from ...numerics.laguerre import Laguerre
from ...numerics.projection import along_axes, sharing
from ...problem import Problem
from .. import monotone
from ..core.solver import Request, Shape
from ..marching.at_rest import AtRest
from ..marching.determinacy import require_determinacy
from ..marching.plans import plan_of
from ..marching.setting import Setting
from ..monotone.refinement import scalars as steady_scalars
from .history import parameter_terms
from .linearity import errors_of_linearity
from .output import Terms, dataset_of
from .responses import Linearised, Responses

TERMS = {1: 192, 2: 96, 3: 48}
"""Of each series, by the number of states. The error is at least the change from half as many."""
POLES, TRIED_TERMS = (0.25, 0.5, 1, 2, 4, 8, 16), 48
"""Over the shocks' rate of reversion. A coarse grid shows with which a series ends soonest."""
FINEST, LEVELS, SHOWN = {1: 2048, 2: 0, 3: 0}, {1: 5, 2: 4, 3: 3}, 2
"""By the number of states: the least cells of the last grid, and the number of grids. The fields of
a result lie on the grid that is so many halvings coarser."""


def at_rest_on(setting: Setting, cells: Shape, halvings: int) -> AtRest:
    """With all the totals that a result reports."""
    problem = setting.problem
    assert problem.time
    left_out = {*problem.outputs.mpcs, *problem.prices}
    totals = [x for x in problem.outline.series if x not in left_out]
    return AtRest(setting, setting.nodes(cells, halvings), problem.time.paths, totals)


class _Grids:
    def __init__(self, problem: Problem, request: Request, rough: bool = False) -> None:
        self.setting, self.cells = (
            Setting(problem, request.tolerance),
            plan_of(problem, None, None).cells,
        )
        self.problem, self.count = self.setting.problem, len(problem.states)
        if self.setting.missing_density:
            raise InputError(f"Aggregate risk needs a density. {self.setting.missing_density}")
        require_determinacy(self.setting, self.cells)
        last = max(LEVELS[self.count] - 1, (FINEST[self.count] // self.cells[0]).bit_length() - 1)
        self.halvings = range(last + 1)[-LEVELS[self.count] :]
        self.halvings = self.halvings[:3] if rough else self.halvings
        self.shown = self.setting.nodes(self.cells, max(last - SHOWN, self.halvings[0])).grid
        self.basis = Laguerre(self._best_pole(), TERMS[self.count] >> rough)

    def _best_pole(self) -> float:
        assert self.problem.risk
        rest, rates = (
            at_rest_on(self.setting, self.cells, self.halvings[0]),
            self.problem.risk.shocks.linear.reversions,
        )

        def left(pole: float) -> float:
            basis = Laguerre(pole, TRIED_TERMS)
            found = Linearised(rest, basis).responses(parameter_terms(self.problem, basis))
            series = self._series(rest, found)
            rows = [series[x] for x in self.problem.outline.responses if x in series]
            sizes = np.linalg.norm([*rows, *found.causes.swapaxes(0, 1)], axis=-1)
            is_moving = sizes.max(axis=1) > 1e-7 * sizes.max()
            ends = sizes[is_moving, -TRIED_TERMS // 4 :].max(axis=1) / sizes[is_moving].max(axis=1)
            return float(np.log(ends + 1e-12).sum())

        return float(min(np.exp(np.log(rates).mean()) * np.array(POLES), key=left))

    def _series(self, rest: AtRest, found: Responses) -> dict[str, np.ndarray]:
        """The terms of the prices, of the totals, and of what is defined by those."""
        problem, usual = rest.step.problem, rest.level.scalars
        series = dict(zip(rest.causes, found.causes.swapaxes(0, 1), strict=True))
        series |= zip(rest.totals, found.totals.swapaxes(0, 1), strict=True)
        names = agents.completed(problem, usual).keys() - usual.keys()
        defined = dict.fromkeys(names, np.zeros(found.causes[:, 0].shape))
        for name, terms in series.items() if names else ():
            value = float({**usual, **problem.values}[name])
            step = PRICE_STEP * (abs(value) or 1.0)
            above, below = (
                agents.completed(
                    problem.at({name: x} if name in rest.causes else {}), usual | {name: x}
                )
                for x in (value + step, value - step)
            )
            defined = {
                k: x + (above[k] - below[k]) / (2 * step) * terms for k, x in defined.items()
            }
        return series | defined

    def _terms(self, rest: AtRest, found: Responses) -> Terms:
        """With the fields on the nodes of the result."""
        grid, count = rest.mesh.nodes.grid, self.count
        v, masses = (np.moveaxis(x, 1, 0).reshape(*grid.shape, *x.shape[::2]) for x in found[2:])
        own, shown = grid.axes[:count], self.shown.axes[:count]
        if own[0].size < shown[0].size:
            cells = (x.cell_sizes()[..., None, None] for x in (grid, self.shown))
            gathered = resample(masses / next(cells), own, shown) * next(cells)
        else:
            gathered = along_axes(list(map(sharing, shown, own)), masses)
        return Terms(self._series(rest, found), resample(v, own, shown), gathered)

    def solutions(self) -> Iterator[tuple[Terms, list[int]]]:
        parameters = parameter_terms(self.problem, self.basis)
        for halvings in self.halvings:
            linear = Linearised(rest := at_rest_on(self.setting, self.cells, halvings), self.basis)
            self.finest = self._terms(rest, linear.responses(parameters))
            yield self.finest, [1, 2]
        self.shorter = self._terms(rest, linear.responses(parameters[: self.basis.count // 2]))


def solve(problem: Problem, request: Request) -> xr.Dataset:
    assert problem.time
    return solve_around(problem, request, monotone.solve(problem.time.after, Request()))


def solve_around(problem: Problem, request: Request, steady: xr.Dataset) -> xr.Dataset:
    """`steady` is the solution without aggregate risk."""
    grids = _Grids(problem, request)
    rows = list(refinement.extrapolated(grids.solutions(), combined))[:-4:-1]
    shorter = rows[0].moved(grids.finest, grids.shorter, 1.0)
    linearity = errors_of_linearity(grids.setting, grids.cells)
    return dataset_of(grids.setting, grids.shown, grids.basis, steady, [*rows, shorter], linearity)


def scalars(problem: Problem, rough: bool) -> dict[str, float]:
    """The long-run means and deviations."""
    assert problem.time and problem.risk
    means, noise = steady_scalars(problem.time.after, rough), problem.risk.shocks.linear.noise
    *_, best = refinement.extrapolated(_Grids(problem, Request(), rough).solutions(), combined)
    found = {
        f"{name}_std": float(np.trace(x @ noise @ x.T)) ** 0.5 for name, x in best.series.items()
    }
    return found | {f"{name}_mean": x for name, x in means.items()}


def combined(coarse: Terms, fine: Terms, order: int) -> Terms:
    return fine.moved(coarse, fine, refinement.weight_for(order))
