"""The classical solver of the Brunnermeier-Sannikov model."""

from functools import cache
from typing import NoReturn

from ...models import BrunnermeierSannikov, InputError
from ..core.solver import GridOption, Resolution, Solver
from .shooter import Shooter, solve
from .simulation import simulator


def _no_grid(model: BrunnermeierSannikov, grid: GridOption) -> NoReturn:
    raise InputError("bs is solved by shooting, which has no grid. Set the tolerance instead.")


@cache
def _load_kernels() -> None:
    Shooter(BrunnermeierSannikov(), 1e-8).hit().scalars()


SOLVER = Solver(
    shape=_no_grid,
    load_kernels=lambda model: _load_kernels(),
    solve=lambda model, request: solve(model, request.tolerance),
    scalars=lambda model, rough: Shooter(model, 1e-8 if rough else 1e-11).hit().scalars(),
    resolution=lambda model: Resolution(1e-5, 1e-6, 1e-4, 1e-5),
    simulator=simulator,
)
