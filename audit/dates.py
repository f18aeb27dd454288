"""The error of a solution over time.

No scheme is shifted here. The equations are solved by marching, with its own refinement, and the
candidate is measured from that. So no error far below that of marching can be told.
"""

import warnings

import xarray as xr

from ..fd.core.solver import Request
from ..fd.marching.refinement import solve
from ..models import CannotJudge, MacropinnError, MacropinnWarning
from ..problem import Problem


def marched(problem: Problem) -> xr.Dataset:
    """It states its own errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacropinnWarning)
        try:
            return solve(problem, Request())
        except MacropinnError as error:
            raise CannotJudge(f"The audit's mesh gives no path to measure from. {error}") from None
