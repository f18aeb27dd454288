"""A declared model on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Diffusion, Value
from ...models.declared import results
from ...models.declared.landmarks import Landmarks
from ...models.exits import NOBODY_STAYS, exit_thresholds, named_thresholds
from ..core.density import NoStationaryDensity, balance_residuals, pasted, stationary_masses
from ..core.generator import Generator
from ..core.grid import Grid, along_axes, projection
from ..core.stopping import complementarity_residual, solve_stopping


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, in masses at the nodes."""

    model: Diffusion
    grid: Grid
    v: np.ndarray
    obstacle: np.ndarray
    exits: np.ndarray
    masses: np.ndarray | None
    missing_density: str | None
    thresholds: list[float]
    totals: dict[str, float]
    residuals: dict[str, float]

    @property
    def scalars(self) -> dict[str, float]:
        return named_thresholds(self.thresholds) | self.totals

    def _density(self, masses: np.ndarray) -> np.ndarray:
        """An end's half cell gives g to first order only, so a smooth g is extended there."""
        g = masses / self.grid.cell_sizes()
        for axis, side in np.ndindex(g.ndim, 2):
            edge, beside, third = (g[_edge(axis, side, depth)] for depth in range(3))
            extended = beside * (beside / (third + 1e-300)).clip(0, 2)
            np.copyto(edge, extended, where=np.abs(extended - edge) < edge / 20)
        return g * masses.sum() / (g * self.grid.cell_sizes()).sum()

    def dataset(self) -> xr.Dataset:
        answer = results.answer(
            self.model,
            self.grid.axes,
            v=self.v,
            g=None if self.masses is None else self._density(self.masses),
            exits=self.exits,
            scalars=self.scalars,
            missing_density=self.missing_density,
        )
        return datasets.record(datasets.assemble(self.model, answer), residuals=self.residuals)


class _Discretisation:
    def __init__(self, model: Diffusion, marks: Sequence[Landmarks], grid: Grid) -> None:
        self.model, self.marks, self.grid = model, marks, grid

    def _sides(self, roles: Sequence[str], axis: int) -> list[list[np.ndarray]]:
        """The axes twice: with each node on a jump moved just below it, and just above."""
        x, shifts = self.grid.axes[axis], np.zeros(self.grid.shape[axis])
        for jump in self.marks[axis].breaks(*roles):
            shifts[x == jump.at] = jump.width
        return [self._replaced(axis, x + side * shifts) for side in (-1, 1)[: 1 + shifts.any()]]

    def _replaced(self, axis: int, nodes: np.ndarray) -> list[np.ndarray]:
        return [nodes if k == axis else x for k, x in enumerate(self.grid.axes)]

    def _motion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Drift and volatility. On a jump, each side counts by the time spent on it."""
        state = list(self.model.states)[axis]
        roles = f"drift['{state}']", f"volatility['{state}']"
        sides = self._sides(roles, axis)
        drifts, volatilities = ([self.model.on_grid(role, x) for x in sides] for role in roles)
        if len(sides) == 1:
            return drifts[0], volatilities[0]
        below, above = np.square(volatilities)
        steps = np.pad(np.diff(self.grid.axes[axis]), 1, "edge")
        behind, ahead = (x.reshape(self.grid.points[axis].shape) for x in (steps[:-1], steps[1:]))
        share = ahead * (below + 1e-300) / (ahead * (below + 1e-300) + behind * (above + 1e-300))
        return drifts[0] + share * (drifts[1] - drifts[0]), np.sqrt(below + share * (above - below))

    def cell_totals(self, role: str) -> np.ndarray:
        """A function's integral around each node. Taken at the nodes, a jump would be misplaced."""
        points, matrices = zip(*map(projection, self.grid.axes), strict=True)
        return along_axes(matrices, self.model.on_grid(role, points))

    def exit_value(self) -> np.ndarray:
        """On a jump it is the higher side, where the process would wait to exit."""
        if self.model.exit_value is None:
            return np.full(self.grid.shape, -np.inf)
        values = self.model.on_grid("exit_value", self.grid.axes).copy()
        for axis, marks in enumerate(self.marks):
            if any(each.kind == "jump" for each in marks.of("exit_value")):
                for axes in self._sides(["exit_value"], axis):
                    np.maximum(values, self.model.on_grid("exit_value", axes), out=values)
        return values

    def stopping_problem(
        self, exit_value: np.ndarray
    ) -> tuple[Generator, float, np.ndarray, np.ndarray, np.ndarray]:
        """Generator, discount, payoff, obstacle and forced stops, with the ends' conditions."""
        model, grid = self.model, self.grid
        drift, volatility = zip(*map(self._motion, range(len(grid.axes))), strict=True)
        generator = Generator.build(grid, drift, volatility, "fitted")
        payoff = self.cell_totals("payoff") / grid.cell_sizes()
        obstacle, forced = exit_value.copy(), np.zeros(grid.shape, bool)
        for axis, (state, x) in enumerate(zip(model.states, grid.axes, strict=True)):
            for side in (0, 1):
                edge, wall = _edge(axis, side), self._replaced(axis, x[[-side]])
                given = model.on_grid(model.end_role(state, side), wall)
                if self.marks[axis].ends[side].degenerate:
                    payoff[edge] = model.on_grid("payoff", wall)
                if isinstance(model.end(state, side), Value):
                    obstacle[edge], forced[edge] = given, True
                else:
                    # What the chain's one jump misses of the drift is paid at the given slope.
                    moved = (generator.up[axis] - generator.down[axis])[edge] * np.diff(x)[-side]
                    payoff[edge] += (drift[axis][edge] - moved) * given
        return generator, model.discount_rate, payoff, obstacle, forced

    def for_density(self, generator: Generator, stops: np.ndarray) -> tuple[Generator, np.ndarray]:
        """The chain reaches ends that the process never does: it must not stop or stick there."""
        rates, stops = [list(generator.up), list(generator.down)], stops.copy()
        for axis, marks in enumerate(self.marks):
            for side, end in enumerate(marks.ends):
                edge, beside = _edge(axis, side), _edge(axis, side, 1)
                if not end.reachable:
                    stops[edge] = stops[beside]
                if end.trap and end.mass_power > 0:
                    rates[side][axis] = rates[side][axis].copy()
                    rates[side][axis][edge] = rates[1 - side][axis][beside]
        return replace(generator, up=tuple(rates[0]), down=tuple(rates[1])), stops


def _edge(axis: int, side: int, depth: int = 0) -> tuple[slice, ...]:
    start = -1 - depth if side else depth
    return (slice(None),) * axis + (slice(start, start + 1 or None),)


def _guess(coarser: Level, grid: Grid, obstacle: np.ndarray) -> np.ndarray:
    """v from a coarser grid, a little above the obstacle wherever that did not exit."""
    axes = coarser.grid.axes, grid.axes
    v = np.maximum(resample(coarser.v, *axes), obstacle)
    return np.where(
        resample(1.0 * coarser.exits, *axes) == 1, obstacle, v + 1e-12 * abs(v) + 1e-300
    )


def solve_on(
    model: Diffusion, marks: Sequence[Landmarks], grid: Grid, coarser: Level | None = None
) -> Level:
    on = _Discretisation(model, marks, grid)
    problem = on.stopping_problem(exit_value := on.exit_value())
    generator, _, payoff, obstacle, forced = problem
    v, stops = solve_stopping(*problem, guess=_guess(coarser, grid, obstacle) if coarser else None)
    stops |= v - obstacle < 1e-13 * np.abs(v)
    size = generator.total_rate().max() * np.abs(v).max() + np.abs(payoff).max()
    residuals = {"hjb": complementarity_residual(*problem, v) / (size or 1.0)}
    exits, thresholds = stops & (~forced | (v == exit_value)), []
    if model.exit_value is not None and len(grid.axes) == 1:
        thresholds = exit_thresholds(grid.axes[0], v - exit_value, exits)
    elif model.exit_value is not None:
        axes = [axis for axis, each in enumerate(marks) if each.diffuses]
        generator = pasted(generator, v - exit_value, stops & ~forced, axes)
    generator, stops = on.for_density(generator, stops)
    entrants, missing = None if model.entry is None else on.cell_totals("entry"), None
    try:
        masses = stationary_masses(generator, stops, entrants)
        if not masses.any():
            raise NoStationaryDensity(NOBODY_STAYS)
        if entrants is not None:
            residuals |= balance_residuals(generator, stops, entrants, masses)
        totals = results.totals(model, grid.axes, masses, v)
    except NoStationaryDensity as error:
        masses, totals, missing = None, {}, str(error)
    return Level(model, grid, v, obstacle, exits, masses, missing, thresholds, totals, residuals)
