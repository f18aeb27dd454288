"""Classical solvers, and the model-free pieces that they are built from."""

from .api import check_options, load_kernels, refine, resolution, scalars, simulate, solve
from .bank.transition import transition
from .bs.shooter import Shooter
from .core.density import NoStationaryDensity, stationary_masses
from .core.generator import Generator
from .core.grid import Grid
from .core.stopping import solve_stopping

__all__ = [
    "Generator",
    "Grid",
    "NoStationaryDensity",
    "Shooter",
    "check_options",
    "load_kernels",
    "refine",
    "resolution",
    "scalars",
    "simulate",
    "solve",
    "solve_stopping",
    "stationary_masses",
    "transition",
]
