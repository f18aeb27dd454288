"""The classical solver of a `Transition`."""

from typing import Any, NoReturn

from ....models import InputError, Transition
from ...core.solver import Solver
from .. import SOLVER as STATIONARY
from .plans import shape_of
from .refinement import solve


def _refuse(model: Transition, *arguments: Any) -> NoReturn:
    raise InputError(
        f"{model.name} is a Transition, whose prices and moments are paths. Estimation and "
        "simulation take a stationary model."
    )


SOLVER = Solver(
    shape=shape_of,
    load_kernels=lambda model: STATIONARY.load_kernels(model.after),
    solve=solve,
    scalars=_refuse,
    resolution=_refuse,
    simulator=_refuse,
)
