"""The classical solver of the bank model."""

from functools import cache

from ...models import Bank
from ..core.grid import MAX_NODES, parse_shape
from ..core.solver import Resolution, Solver
from . import refinement
from .simulation import simulator


@cache
def _load_kernels() -> None:
    refinement.paper_equilibrium(Bank(), (20, 20))


SOLVER = Solver(
    shape=lambda model, grid: parse_shape(grid, 2, MAX_NODES),
    load_kernels=lambda model: _load_kernels(),
    solve=refinement.solve,
    scalars=refinement.scalars,
    # The exit set moves node by node, so the moments are rough.
    resolution=lambda model: Resolution(0.02, 2e-3, 5e-3, 5e-3),
    simulator=simulator,
    schemes=tuple(refinement.DEFAULT_SHAPES),
)
