"""The reference for a `Transition`: grids and dates that halve their steps, extrapolated."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from ....data import datasets, distances, series
from ....models import NoEquilibrium, NotConverged, Transition
from ....models.contract import TIME
from ....models.declared.transition.quotes import Quotes
from ...core import uncertainty
from ...core.solver import Request
from .. import walls
from ..cutting import DEEPENINGS, require_settled
from ..ladder import MOST_PINS
from ..refinement import FLOORS, RESIDUAL_LIMITS
from . import sources
from .clearing import NoPath
from .history import History
from .ladder import Extrapolation, Ladder, Rung
from .output import dataset_of
from .plans import LEAST_HALVINGS, Plan, plan_of
from .setting import Setting, TooCoarse

MASS_BALANCE = 1e-6
SPIKING = 1.55


def _ladder(model: Transition, plan: Plan, tolerance: float | None) -> tuple[Ladder, float]:
    """With what its cuts cost. A steady state at the horizon has decided where they are."""
    for turn in range(1 + DEEPENINGS):
        deeper = model.cut_at(walls.DEEPER**turn) if turn else model
        try:
            ladder = Ladder(Setting(deeper, tolerance), plan.cells)
        except NoPath:
            if (Quotes(model, False).in_logs == Quotes(model, True).in_logs).all():
                raise
            ladder = Ladder(Setting(deeper, tolerance, is_signed=True), plan.cells)
        cost = sources.cost_of_cuts(ladder)
        if model.terminal is None or cost <= (tolerance or plan.tolerance) / 10:
            break
    require_settled(cost)
    return ladder, cost


def _is_rough(ladder: Ladder) -> bool:
    """Whether something falls between the nodes or the dates, so that the error jumps about."""
    setting, marks = ladder.setting, ladder.setting.marks
    exits = any(step.flow.exits.any() for step in ladder.pilot.path.steps)
    breaks = [len(each.breaks()) for each in marks]
    # Paths and prices may move a break away from its node.
    moving = {*ladder.model.paths, *ladder.model.prices}
    scope = setting.agents.scope
    return (
        setting.clock.is_rough
        or (exits and (len(marks) > 1 or not marks[0].diffuses))
        or any(each.oblique for each in marks)
        or max(breaks) > MOST_PINS[len(marks)]
        or any(
            each.breaks(role) and scope.uses(role) & moving - set(setting.scaling)
            for each in marks
            for role in each.features
            if role in scope.bound
        )
    )


def _conditions(model: Transition, dataset: xr.Dataset) -> dict[str, float]:
    """The largest gap in each, between the series as they are given."""
    if not model.conditions:
        return {}
    given, gaps = datasets.series_of(dataset), []
    for k, t in enumerate(dataset.variables[TIME].values):
        totals = {name: x[k] for name, x in given.items()}
        gaps.append(model.gaps(t, {name: totals[name] for name in model.prices}, totals))
    largest = np.abs(gaps).max(axis=0).tolist()
    return {f"condition {k}": x for k, x in zip(model.conditions, largest, strict=True)}


def _is_enough(dataset: xr.Dataset, plan: Plan, tolerance: float | None) -> bool:
    if tolerance:
        return uncertainty.worst(dataset)[1] <= tolerance / 1.2
    # An atom converges last, and nothing else depends on it.
    stated, atoms = distances.graded(dataset), datasets.outline_of(dataset).atoms
    levels = max(x for name, x in stated.items() if name not in atoms)
    responses = max(series.response_uncertainty_of(dataset).values(), default=0)
    return stated["v"] <= plan.tolerance and levels <= plan.others and responses <= plan.response


def _require_finite_prices(paths: Sequence[np.ndarray], rung: Rung) -> None:
    """A spike that doubles as the steps are halved is a jump in what the price accumulates to."""
    heights = np.array([np.ptp(quotes, axis=0) for quotes in paths[-4:]])
    quotes, model = rung.path.quotes, rung.course.model
    grows = (heights[1:] > SPIKING * heights[:-1]).all(axis=0)
    for k in np.flatnonzero(grows & (heights[-1] > 1e-3 * rung.course.quotes.sizes(quotes[-1]))):
        t = rung.course.dates[1 + np.abs(quotes[:, k] - np.median(quotes[:, k])).argmax()]
        remedy = "Lengthen the horizon." if t > 0.95 * model.length else "Make the change gradual."
        raise NoEquilibrium(
            f"No finite path of {model.prices[k]} clears the conditions: near t = {t:.3g} it has a "
            f"spike that grows as the steps in time shrink. {remedy}"
        )


def _require_small(residuals: Mapping[str, float]) -> None:
    for name, limit in (RESIDUAL_LIMITS | {"mass_balance": MASS_BALANCE}).items():
        if not residuals.get(name, 0) <= limit:
            raise NotConverged(f"The residual {name} stopped at {residuals[name]:.2g}.")


def solve(model: Transition, request: Request) -> xr.Dataset:
    """Without a grid, refine until the tolerance and `until` are met, or the grid's limit."""
    plan = plan_of(model, request.shape, request.tolerance)
    with suppress(TooCoarse):
        return _refined(model, request, plan)
    return _refined(model, request, plan._replace(cells=tuple(2 * n for n in plan.cells)))


def _refined(model: Transition, request: Request, plan: Plan) -> xr.Dataset:
    _, _, tolerance, until = request
    ladder, cost = _ladder(model, plan, tolerance)
    is_rough, missing = _is_rough(ladder), ladder.setting.missing_density
    extrapolation, answers = Extrapolation(is_rough), list[History | xr.Dataset]()
    floor = FLOORS[bool(model.agents.controls), bool(model.prices)]
    quotes = list[np.ndarray]()
    for halvings, rung in enumerate(ladder.rungs(plan.steps, LEAST_HALVINGS)):
        answers = [extrapolation(rung.history()), *answers[:2]]
        quotes.append(rung.path.quotes)
        if not halvings:
            coarse = rung
        if halvings < LEAST_HALVINGS:
            continue
        _require_finite_prices(quotes, rung)
        found = [x if isinstance(x, xr.Dataset) else dataset_of(x, missing) for x in answers]
        answers, dataset = list(found), found[0]
        uncertainty.attach_trend(found, is_rough, floor)
        growth = 2 ** (1 + len(plan.cells))
        is_last = growth * rung.course.nodes.cells.size * rung.course.dates.size > plan.most_values
        if is_last or (_is_enough(dataset, plan, tolerance) and (until is None or until(dataset))):
            break
    _require_small(residuals := rung.course.residuals(rung.path))
    sources.add_left_open(dataset, rung)
    sources.add_cuts(dataset, ladder, cost)
    sources.add_horizon(dataset, ladder, coarse)
    steady = dict.fromkeys(
        x for cuts in ladder.setting.steady.values() for x in cuts.ladder.caveats
    )
    for message in (*steady, *sources.wall_caveats(dataset, ladder, tolerance)):
        datasets.warn_in(dataset, message)
    grid = [rung.course.dates.size, *rung.course.nodes.grid.shape[: len(plan.cells)]]
    return datasets.record(
        dataset,
        residuals=residuals | _conditions(model, dataset),
        settings={"grid": grid, "tolerance": tolerance},
    )
