"""The monotone scheme: a value function and its density, as those of a Markov chain on a grid.

The chain is Kushner and Dupuis's (2001), which for a drift alone is the upwind scheme of Achdou,
Han, Lasry, Lions and Moll (2022). The forward equation is the transpose of its generator.
"""

from functools import cache

import numpy as np

from ...models import Model
from ...problem import lower
from ..core.correlated import correlated
from ..core.density import stationary_masses
from ..core.elimination import MAX_DIRECT_NODES, Elimination
from ..core.generator import Generator
from ..core.grid import Grid, parse_shape
from ..core.solver import Resolution, Solver
from ..core.stopping import solve_stopping
from ..simulation import simulator
from .refinement import scalars, solve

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
        correlated(grid, [ones] * 2, [ones] * 2, ones / 2, np.zeros((2, 2), bool), grid.shape)


def load_kernels(model: Model) -> None:
    problem = lower(model)
    _load_kernels(len(problem.states), bool(problem.process.correlations))


SOLVER = Solver(
    shape=lambda model, grid: parse_shape(grid, len(model.outline.continuous), MAX_DIRECT_NODES),
    load_kernels=load_kernels,
    solve=lambda model, request: solve(lower(model), request),
    scalars=lambda model, rough: scalars(lower(model), rough),
    resolution=lambda model: RESOLUTIONS[len(model.outline.continuous)],
    simulator=simulator,
    scalars_near=lambda model, near: scalars(lower(model).with_guesses(near), rough=True),
)
