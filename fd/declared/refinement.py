"""The reference for a declared model: graded grids that halve their steps, extrapolated."""

from collections.abc import Sequence
from contextlib import suppress
from math import prod

import xarray as xr

from ...data import datasets
from ...data.distances import graded
from ...models import Diffusion, Equilibrium, NotConverged
from ...models.declared import results
from ...models.declared.landmarks import Landmarks
from ..core import uncertainty
from ..core.solver import Request
from . import cutting, walls
from .ladder import Ladder
from .level import Level
from .policy import AT_A_NODE

FLOORS = {(False, False): 5e-10, (False, True): 5e-9, (True, False): 2e-8, (True, True): 3e-7}
"""Relative, by whether there are controls and prices: what rounding and the iterations leave."""
END_CELL_ERROR = 3e-3
RESIDUAL_LIMITS = {"hjb": 1e-8, AT_A_NODE: 1e-4}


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


def _regimes(ladder: Ladder) -> int:
    return prod(x.size for x in ladder.model.regimes.values())


def scalars(model: Diffusion | Equilibrium, rough: bool) -> dict[str, float]:
    """From grids of fixed sizes, so that they move smoothly with the parameters."""
    ladder = (cuts := cutting.ladders_for(model, None)[0]).ladder
    # Each grid's nodes sit on the thresholds of the one before, so none may be skipped.
    shapes = [ladder.plan.shape(ladder.plan.least >> k) for k in (3, 2, 1, 0)]
    *_, level = ladder.answers(shapes[:2] if rough else shapes, True)
    ladder.require_in_range(level)
    return cuts.screened(level).scalars | results.constants(level.model)


def solve(model: Diffusion | Equilibrium, request: Request) -> xr.Dataset:
    """Without a grid, refine until the tolerance and `until` are met, or the grid's limit."""
    *deeper, nearest = cutting.ladders_for(model, request.tolerance)
    for cuts in deeper:
        # Over very many decades, the controls on a fine grid may not settle.
        with suppress(NotConverged):
            return _refined(model, request, cuts)
    return _refined(model, request, nearest)


def _refined(model: Diffusion | Equilibrium, request: Request, cuts: cutting.Cuts) -> xr.Dataset:
    (shape, _, tolerance, until), ladder = request, cuts.ladder
    shapes, count = ladder.plan.shapes(shape, tolerance, _regimes(ladder)), ladder.count
    least = min(prod(shape or ladder.plan.shape(ladder.plan.least)), prod(shapes[-1]))
    found, levels = list[xr.Dataset](), list[Level]()
    for level in ladder.answers(shapes, extrapolate=shape is None):
        levels = [level := cuts.screened(level), *levels[:2]]
        if prod(level.v.shape[:count]) < least or len(levels) < 3:
            continue
        found = [level.dataset(model), *(found[:2] or (x.dataset(model) for x in levels[1:]))]
        floor = FLOORS[bool(level.controls), bool(level.prices)]
        uncertainty.attach_trend(found, rough=ladder.is_rough(level), floor=floor)
        _allow_for_end_cells(found[0], level, ladder.marks)
        for name, gap in ladder.left_open().items():
            # Extrapolation enlarges it.
            found[0][name].attrs["uncertainty"] += 2 * gap
        cuts.add_costs(found[0])
        stated = graded(found[0])
        # A density's own nodes converge last, and nothing else depends on them.
        stated["g"] = stated.get("g", 0.0) / 2
        met = max(stated.values()) <= (tolerance or ladder.plan.tolerance)
        if met and (until is None or until(found[0])):
            break
    if not found:
        raise NotConverged("The grid is too coarse to state an error. Use more nodes.")
    dataset = found[0]
    ladder.require_in_range(level)
    for name, limit in RESIDUAL_LIMITS.items():
        if not (residual := level.residuals[name]) <= limit:
            raise NotConverged(f"The HJB's residual stopped at {residual:.2g}. Try another grid.")
    if isinstance(model, Equilibrium):
        gaps = abs(model.gaps(level.prices, level.scalars))
        left = {
            f"condition {name}": float(x) for name, x in zip(model.conditions, gaps, strict=True)
        }
        datasets.record(dataset, residuals=level.residuals | left)
    for message in (
        *ladder.caveats,
        *walls.caveats(ladder.pilot, ladder.marks, dataset, graded(dataset), tolerance),
    ):
        datasets.warn_in(dataset, message)
    settings = {"grid": list(level.v.shape[:count]), "tolerance": tolerance}
    return datasets.record(dataset, settings=settings)
