"""The bank reference: equilibria on a ladder of grids, extrapolated to a step of zero."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Bank, NoEquilibrium, NotConverged, bank
from ..core import uncertainty
from ..core.grid import Grid
from ..core.solver import Request, Shape
from ..core.uncertainty import Enough
from .equilibrium import Discretisation, Industry, graded_grid, solve_equilibrium

DEFAULT_SHAPES = {"accurate": (1200, 400), "paper": (400, 400)}
PILOT_SHAPES = ((100, 50), (200, 71), (400, 100))
MAX_REFINED_NODES = 4_000_000
RESIDUAL_LIMIT = 1e-6
ROUGHNESS = {"m": 5.0, "mass": 1.2} | dict.fromkeys(Bank.moment_names, 1.2)
"""These feel each node of the exit set: the least error stated, times the nodes in z squared."""


def scaled_shape(shape: Shape, factor: float) -> Shape:
    """The error is of first order in e and of second in z, so this divides both by `factor`."""
    return max(round(shape[0] * factor), 4), max(round(shape[1] * factor**0.5), 4)


def pilot(model: Bank) -> Industry:
    """A rough equilibrium, which places the fine part of every later grid.

    A coarse grid can miss an equilibrium, so only the finest pilot may deny that there is one.
    """
    found = None
    for shape in PILOT_SHAPES:
        r_l = found.r_l if found else (model.r + bank.highest_loan_rate(model)) / 2
        try:
            industry = solve_equilibrium(
                Discretisation(model, graded_grid(model, r_l, shape)), found
            )
        except NoEquilibrium:
            if shape == PILOT_SHAPES[-1]:
                raise
            continue
        if found:
            return industry
        found = industry
    assert found is not None
    return found


def _on_grid(on: Discretisation, near: Industry | None) -> Industry:
    try:
        return solve_equilibrium(on, near)
    except NoEquilibrium as error:
        if on.grid.shape[0] >= PILOT_SHAPES[-1][0]:
            raise
        raise NotConverged(
            "The grid is too coarse to hold the equilibrium. Use more nodes in e."
        ) from error


def ladder(model: Bank, shapes: Sequence[Shape]) -> Iterator[Industry]:
    """The equilibrium on each grid in turn, all graded alike, each started from the last."""
    near = rough = pilot(model)
    for shape in shapes:
        near = _on_grid(Discretisation(model, graded_grid(model, rough.r_l, shape, rough)), near)
        yield near


def extrapolated_scalars(coarse: Industry, fine: Industry) -> dict[str, float]:
    """Richardson's rule for a first-order error, in logs, so that no scalar turns negative."""
    rough = coarse.scalars()
    return {name: x * x / rough[name] for name, x in fine.scalars().items()}


def _density_on(coarse: Industry, grid: Grid) -> np.ndarray:
    """A density on a finer grid. The mass pressed against e_max stays in the last cell."""
    density, axes = coarse.density(), coarse.on.grid.axes
    wall = density[-1] - np.minimum(density[-1], density[-2])
    density[-1] -= wall
    moved = resample(density, axes, grid.axes)
    thinner = np.diff(axes[0][-2:]) / np.diff(grid.axes[0][-2:])
    moved[-1] += np.interp(grid.axes[1], axes[1], wall) * thinner
    return moved


def _dataset(industry: Industry) -> xr.Dataset:
    found = bank.answer(
        industry.on.model,
        *industry.on.grid.axes,
        v=industry.v,
        g=industry.density(),
        exits=industry.exits,
        scalars=industry.scalars(),
    )
    return datasets.assemble(industry.on.model, found)


def _extrapolated(coarse: Industry, fine: Industry) -> xr.Dataset:
    grid, scalars = fine.on.grid, extrapolated_scalars(coarse, fine)
    e = grid.points[0]
    v = np.maximum(2 * fine.v - resample(coarse.v, coarse.on.grid.axes, grid.axes), e)
    exits = v - e <= 1e-12 * e
    exits |= fine.exits
    g = np.maximum(2 * fine.density() - _density_on(coarse, grid), 0)
    g[exits] = 0
    g *= scalars["mass"] / (g * grid.cell_sizes()).sum()
    found = bank.answer(
        fine.on.model, *grid.axes, v=np.where(exits, e, v), g=g, exits=exits, scalars=scalars
    )
    return datasets.assemble(fine.on.model, found)


def _accurate(model: Bank, shape: Shape, enough: Enough) -> tuple[xr.Dataset, Industry]:
    coarser = 3 if shape[0] >= 200 else 2
    shapes = [scaled_shape(shape, 0.5**k) for k in range(coarser, -1, -1)]
    while np.prod(finer := scaled_shape(shapes[-1], 2)) <= MAX_REFINED_NODES:
        shapes.append(finer)
    found: list[xr.Dataset] = []
    for count, (coarse, fine) in enumerate(pairwise(ladder(model, shapes)), 1):
        found = [_extrapolated(coarse, fine), *found[:2]]
        if count < coarser:
            continue
        # The exit set moves node by node, so two extrapolations can agree by chance. A third and
        # the correction itself guard against that; benchmarks/classical.py checks the weights.
        others = [
            (found[1], 1.0),
            (found[-1], 0.45),
            (_dataset(fine), 0.01 if len(found) == 3 else 0.2),
        ]
        uncertainty.attach_distances(found[0], others, floor=1e-8)
        for name, roughness in ROUGHNESS.items():
            stated = found[0][name].attrs
            least = roughness / fine.on.grid.shape[1] ** 2 * float(found[0][name])
            stated["uncertainty"] = max(stated["uncertainty"], least)
        if enough(found[0]):
            break
    return found[0], fine


def paper_equilibrium(model: Bank, shape: Shape) -> Industry:
    """The paper's scheme on a uniform grid, started from coarser ones."""
    box, near = list(bank.box(model).values()), None
    for halvings in range(max(int(np.log2(shape[0] / 50)), 0), 0, -1):
        grid = Grid.uniform(box, [max(n >> halvings, min(n, 50)) for n in shape])
        with suppress(NoEquilibrium):
            near = solve_equilibrium(Discretisation(model, grid, "paper"), near)
    return _on_grid(Discretisation(model, Grid.uniform(box, shape), "paper"), near)


def _paper(model: Bank, shape: Shape, enough: Enough) -> tuple[xr.Dataset, Industry]:
    # This scheme's error jumps about with the grid, so the accurate scheme measures it.
    limit = _accurate(model, (max(shape[0], 400), 100), lambda _: True)[0]
    while True:
        industry = paper_equilibrium(model, shape)
        dataset = _dataset(industry)
        sums = dataset["g"].to_numpy().cumsum(0).cumsum(1)
        dataset["g_c"].data = sums / sums[-1, -1]
        uncertainty.attach_distances(dataset, [(limit, 1.0)], floor=1e-7)
        uncertainty.add_own(dataset, limit)
        shape = (2 * shape[0], 2 * shape[1])
        if enough(dataset) or np.prod(shape) > MAX_REFINED_NODES:
            return dataset, industry


def scalars(model: Bank, rough: bool) -> dict[str, float]:
    shape = scaled_shape(DEFAULT_SHAPES["accurate"], 1 / 4 if rough else 1)
    return extrapolated_scalars(*ladder(model, [scaled_shape(shape, 1 / 2), shape]))


def solve(model: Bank, request: Request) -> xr.Dataset:
    shape, scheme, tolerance, until, _ = request

    def meets_tolerance(found: xr.Dataset) -> bool:
        return tolerance is None or uncertainty.worst(found)[1] <= tolerance

    by_scheme = _paper if scheme == "paper" else _accurate
    dataset, finest = by_scheme(model, shape or DEFAULT_SHAPES[scheme], until or meets_tolerance)
    residuals = finest.residuals
    for name in ("hjb", "kfe", "mass_balance"):
        if not residuals[name] <= RESIDUAL_LIMIT:
            raise NotConverged(
                f"The {name} residual stopped at {residuals[name]:.2g}. Try another grid."
            )
    settings = {"scheme": scheme, "grid": list(finest.on.grid.shape), "tolerance": tolerance}
    return datasets.record(dataset, settings=settings, residuals=residuals)
