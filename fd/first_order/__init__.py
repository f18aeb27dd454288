"""Aggregate risk to first order, from the responses to shocks that nobody expects."""

from typing import Any, NoReturn

import xarray as xr

from ...models import InputError, Model
from ...problem import lower
from ..core.solver import Request, Solver
from ..monotone import RESOLUTIONS, load_kernels
from .refinement import scalars, solve


def _refuse(model: Model, *arguments: Any) -> NoReturn:
    raise InputError(f"{model.name} has aggregate risk, and a simulation takes a stationary model.")


def _no_grid(model: Model, grid: Any) -> NoReturn:
    raise InputError("The solvers of aggregate risk choose their own grids. Leave the grid out.")


def _solve(model: Model, request: Request) -> xr.Dataset:
    return solve(lower(model), request)


SOLVER = Solver(
    shape=_no_grid,
    load_kernels=load_kernels,
    solve=_solve,
    scalars=lambda model, rough: scalars(lower(model), rough),
    resolution=lambda model: RESOLUTIONS[len(model.outline.continuous)],
    simulator=_refuse,
    orders=(1,),
)
