"""The high-order scheme: any equations in unknown functions and numbers, by Newton's method.

Derivatives are differences of fourth order, which lean upwind where the drift outruns the
diffusion. The Jacobian is the problem's own linearisation, with those stencils under it.
"""

from importlib import import_module

from ...models import Model
from ...problem import lower
from ..core.grid import parse_shape
from ..core.solver import GridOption, Resolution, Shape, Solver
from ..simulation import simulator
from .refinement import MOST_UNKNOWNS, PATIENCE, scalars, solve

RESOLUTIONS = {1: Resolution(1e-3, 1e-6, 1e-3, 1e-4), 2: Resolution(1e-2, 1e-4, 3e-3, 2e-3)}
"""By the number of states."""


def _shape(model: Model, grid: GridOption) -> Shape:
    assert grid is not None
    count, unknowns = len(model.outline.states), len(model.outline.graded)
    return parse_shape(grid, count, PATIENCE * MOST_UNKNOWNS[count] // unknowns)


def _load(model: Model) -> None:
    import_module("scipy.sparse.linalg")


SOLVER = Solver(
    shape=_shape,
    load_kernels=_load,
    solve=lambda model, request: solve(lower(model), request),
    scalars=lambda model, rough: scalars(lower(model), rough),
    resolution=lambda model: RESOLUTIONS[len(model.outline.states)],
    simulator=simulator,
)
