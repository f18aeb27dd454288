"""What `fd` needs from the solver of one kind of model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from .batches import Simulator
from .uncertainty import Enough

Shape = tuple[int, ...]
GridOption = str | int | Sequence[int] | None


class Request(NamedTuple):
    shape: Shape | None = None
    scheme: str = "accurate"
    tolerance: float | None = None
    until: Enough | None = None
    """Refinement goes on until this holds too."""
    order: int | None = None


class Resolution(NamedTuple):
    """How finely a model's moments can be known, all in relative terms."""

    step: float
    """For differences in the parameters."""
    classical: float
    network: float
    elasticity: float


class Solver(NamedTuple):
    """Each function takes the model first."""

    shape: Callable[[Any, Any], Shape]
    """Reads and checks a grid that the user gave."""
    load_kernels: Callable[[Any], None]
    """Compiles them, or reads them from disk, so that `seconds` is the solve alone."""
    solve: Callable[[Any, Request], xr.Dataset]
    scalars: Callable[[Any, bool], dict[str, float]]
    """The scalars alone; if asked, rough ones."""
    resolution: Callable[[Any], Resolution]
    simulator: Callable[[Any, xr.Dataset, float | None], Simulator]
    """For a solution and a time step."""
    schemes: Sequence[str] = ("accurate",)
    orders: Sequence[int | None] = (None,)
    """In the aggregate shocks. None is the solution without such an approximation."""
    scalars_near: Callable[[Any, Mapping[str, float]], dict[str, float]] | None = None
    """Rough ones, if the scalars of a model nearby make that quicker."""
