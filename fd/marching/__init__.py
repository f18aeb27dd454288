"""Marching: the monotone scheme along time, backward for v and forward for the density."""

from typing import Any, NoReturn

from ...models import InputError, Model
from ...problem import lower
from ..core.solver import Solver
from ..monotone import load_kernels
from .plans import shape_of
from .refinement import solve


def _refuse(model: Model, *arguments: Any) -> NoReturn:
    raise InputError(
        f"{model.name} is a Transition, whose prices and moments are paths. Estimation and "
        "simulation take a stationary model."
    )


SOLVER = Solver(
    shape=shape_of,
    load_kernels=load_kernels,
    solve=lambda model, request: solve(lower(model), request),
    scalars=_refuse,
    resolution=_refuse,
    simulator=_refuse,
)
