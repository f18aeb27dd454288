"""The classical solver of declared models."""

from functools import cache

import numpy as np

from ...models import Diffusion, Equilibrium
from ...models.declared.equilibrium import agents_of
from ..core.correlated import correlated
from ..core.density import stationary_masses
from ..core.elimination import MAX_DIRECT_NODES, Elimination
from ..core.generator import Generator
from ..core.grid import Grid, parse_shape
from ..core.solver import Resolution, Solver
from ..core.stopping import solve_stopping
from .refinement import scalars, solve
from .simulation import simulator

RESOLUTIONS = {
    1: Resolution(1e-3, 1e-5, 1e-3, 1e-4),
    2: Resolution(1e-2, 1e-3, 5e-3, 5e-3),
    3: Resolution(2e-2, 5e-3, 1e-2, 1e-2),
}
"""By the number of continuous states."""


@cache
def _load_kernels(states: int, is_correlated: bool) -> None:
    if states > 2:
        return
    grid = Grid.uniform([(0, 1)] * states, [9] * states)
    walk, ones = Generator.build(grid, [0.0] * states, [1.0] * states), np.ones(grid.shape)
    stops = solve_stopping(walk, 1.0, 1.0, 0.0, grid.cell_sizes() < 8.0**-states).stops
    solve_stopping(walk, ones, 1.0)
    stationary_masses(walk, stops, ones)
    stationary_masses(walk, stops, ones, death=ones)
    if states == 2:
        chain = Elimination(walk, 1.0, stops)
        chain.values(chain.masses(ones), ones)
    if is_correlated:
        correlated(grid, [ones] * 2, [ones] * 2, ones / 2, np.zeros((2, 2), bool))


def _states(model: Diffusion | Equilibrium) -> int:
    return len(agents_of(model).box)


SOLVER = Solver(
    shape=lambda model, grid: parse_shape(grid, _states(model), MAX_DIRECT_NODES),
    load_kernels=lambda model: _load_kernels(_states(model), bool(agents_of(model).correlation)),
    solve=solve,
    scalars=scalars,
    resolution=lambda model: RESOLUTIONS[_states(model)],
    simulator=simulator,
)
