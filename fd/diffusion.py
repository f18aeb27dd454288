"""The reference for a model of the user's own, on uniform grids that halve their step."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.mesh import resample
from ..models import Diffusion, NotConverged, Value
from ..models.diffusion import NOBODY_STAYS
from . import uncertainty
from .density import NoStationaryDensity, balance_residuals, stationary_masses
from .generator import Generator
from .grid import Grid, projection
from .stopping import complementarity_residual, solve_stopping

DEFAULT_TOLERANCE = 2e-5
FIRST_ANSWER = {1: 4097, 2: 129}
"""Nodes along each state before which refinement does not stop, by the number of states."""
LAST_ANSWER = {1: 262_145, 2: 513}


def _evaluate(model: Diffusion, role: str, axes: Sequence[np.ndarray]) -> np.ndarray:
    points = np.meshgrid(*axes, indexing="ij")
    return model.evaluate(role, dict(zip(model.states, points, strict=True)))


def stopping_problem(
    model: Diffusion, grid: Grid
) -> tuple[Generator, float, np.ndarray, np.ndarray, np.ndarray]:
    """Generator, discount, payoff, obstacle and forced stops, with the ends' conditions in them."""
    drift, volatility = (
        [_evaluate(model, f"{role}['{state}']", grid.axes) for state in model.states]
        for role in ("drift", "volatility")
    )
    generator = Generator.build(grid, drift, volatility)
    payoff, forced = _evaluate(model, "payoff", grid.axes).copy(), np.zeros(grid.shape, bool)
    obstacle = np.full(grid.shape, -np.inf)
    if model.exit_value is not None:
        obstacle[...] = _evaluate(model, "exit_value", grid.axes)
    for axis, state in enumerate(model.states):
        step = grid.axes[axis][1] - grid.axes[axis][0]
        for side, end in enumerate((slice(0, 1), slice(-1, None))):
            edge = (slice(None),) * axis + (end,)
            axes = [nodes[end] if k == axis else nodes for k, nodes in enumerate(grid.axes)]
            given = _evaluate(model, model.end_role(state, side), axes)
            if isinstance(model.end(state, side), Value):
                obstacle[edge], forced[edge] = given, True
            else:
                # What the chain's one jump misses of the drift is paid at the given slope.
                moved = (generator.up[axis] - generator.down[axis])[edge] * step
                payoff[edge] += (drift[axis][edge] - moved) * given
    return generator, model.discount, payoff, obstacle, forced


def _entrants(model: Diffusion, grid: Grid) -> np.ndarray | None:
    if model.entry is None:
        return None
    points, matrices = zip(*map(projection, grid.axes), strict=True)
    masses = matrices[0] @ _evaluate(model, "entry", points)
    return masses if len(matrices) == 1 else np.ascontiguousarray((matrices[1] @ masses.T).T)


def _solve_on(model: Diffusion, grid: Grid, coarser: xr.Dataset | None) -> xr.Dataset:
    problem, guess = stopping_problem(model, grid), None
    generator, _, payoff, obstacle, forced = problem
    if coarser is not None:
        axes = [coarser[state].to_numpy() for state in model.states]
        exited = resample(coarser["exits"].to_numpy(), axes, grid.axes) == 1
        guess = np.where(exited, obstacle, resample(coarser["v"].to_numpy(), axes, grid.axes))
    v, stops = solve_stopping(*problem, guess=guess)
    size = generator.total_rate().max() * np.abs(v).max() + np.abs(payoff).max()
    residuals = {"hjb": complementarity_residual(*problem, v) / (size or 1.0)}
    g, missing, entrants = None, None, _entrants(model, grid)
    try:
        masses = stationary_masses(generator, stops, entrants)
        if not masses.any():
            raise NoStationaryDensity(NOBODY_STAYS)
        g = masses / grid.cell_sizes()
        if entrants is not None:
            residuals |= balance_residuals(generator, stops, entrants, masses)
    except NoStationaryDensity as error:
        missing = str(error)
    exits = np.zeros_like(stops)
    if model.exit_value is not None:
        exits = stops & (~forced | (v == _evaluate(model, "exit_value", grid.axes)))
    dataset = datasets.diffusion_dataset(
        model, grid.axes, v=v, g=g, exits=exits, missing_density=missing
    )
    return datasets.record(dataset, residuals=residuals)


def solve(model: Diffusion, shape: tuple[int, ...] | None, tolerance: float | None) -> xr.Dataset:
    """Without a grid, refine until the tolerance is met or the grid reaches its limit."""
    count, box = len(model.states), list(model.states.values())
    refine = shape is None or tolerance is not None
    first = shape or (FIRST_ANSWER[count],) * count
    shapes = [first]
    while max(shapes[0]) > 33 or len(shapes) < 3:
        shapes.insert(0, tuple(max((n + 1) // 2, 4) for n in shapes[0]))
    while (
        refine
        and np.prod(finer := tuple(2 * n - 1 for n in shapes[-1])) <= LAST_ANSWER[count] ** count
    ):
        shapes.append(finer)
    levels: list[xr.Dataset] = []
    for each in shapes:
        levels = [
            *levels[-2:],
            _solve_on(model, Grid.uniform(box, each), levels[-1] if levels else None),
        ]
        if np.prod(each) >= np.prod(first) and len(levels) == 3:
            dataset = levels[-1]
            uncertainty.attach_distances(dataset, [(levels[1], 1.1), (levels[0], 0.05)], floor=1e-9)
            fields = datasets.field_uncertainty_of(dataset)
            reached = max(uncertainty.worst(dataset)[1], fields["v"], fields.get("g", 0.0))
            if reached <= (tolerance or DEFAULT_TOLERANCE):
                break
    if not (residual := datasets.recorded(dataset, "residuals")["hjb"]) <= 1e-8:
        raise NotConverged(f"The HJB's residual stopped at {residual:.2g}. Try another grid.")
    return datasets.record(
        dataset, settings={"grid": list(dataset["v"].shape), "tolerance": tolerance}
    )
