"""Aggregate risk globally: the master equation, in a few features of the distribution."""

from typing import Any

import xarray as xr

from ...problem import lower
from .. import first_order
from ..core.solver import Request
from .refinement import solve


def _solve(model: Any, request: Request) -> xr.Dataset:
    if request.order:
        return first_order.SOLVER.solve(model, request)
    return solve(lower(model), request)


SOLVER = first_order.SOLVER._replace(solve=_solve, orders=(None, 1))
