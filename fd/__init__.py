"""Classical solvers, and the model-free pieces that they are built from."""

from .api import check_options, refine, scalars, solve
from .bs import Shooter
from .density import NoStationaryDensity, stationary_masses
from .generator import Generator
from .grid import Grid
from .simulation import simulate
from .stopping import solve_stopping
from .transition import transition

__all__ = [
    "Generator",
    "Grid",
    "NoStationaryDensity",
    "Shooter",
    "check_options",
    "refine",
    "scalars",
    "simulate",
    "solve",
    "solve_stopping",
    "stationary_masses",
    "transition",
]
