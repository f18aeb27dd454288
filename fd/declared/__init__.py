"""The classical solver of declared models."""

from functools import cache

from ..core.density import stationary_masses
from ..core.elimination import MAX_DIRECT_NODES
from ..core.generator import Generator
from ..core.grid import Grid, parse_shape
from ..core.solver import Resolution, Solver
from ..core.stopping import solve_stopping
from .refinement import scalars, solve
from .simulation import simulator

RESOLUTIONS = {1: Resolution(1e-3, 1e-5, 1e-3, 1e-4), 2: Resolution(1e-2, 1e-3, 5e-3, 5e-3)}
"""By the number of states."""


@cache
def _load_kernels(states: int) -> None:
    grid = Grid.uniform([(0, 1)] * states, [9] * states)
    walk = Generator.build(grid, [0.0] * states, [1.0] * states)
    stops = solve_stopping(walk, 1.0, 1.0, 0.0, grid.cell_sizes() < 8.0**-states).stops
    stationary_masses(walk)
    stationary_masses(walk, stops, grid.cell_sizes())


SOLVER = Solver(
    shape=lambda model, grid: parse_shape(grid, len(model.states), MAX_DIRECT_NODES),
    load_kernels=lambda model: _load_kernels(len(model.states)),
    solve=solve,
    scalars=scalars,
    resolution=lambda model: RESOLUTIONS[len(model.states)],
    simulator=simulator,
)
