"""Physics-informed neural networks. They learn from the equations alone."""

from .api import load, solve
from .run import Run
from .settings import Settings
from .unknowns import Unknowns

__all__ = ["Run", "Settings", "Unknowns", "load", "solve"]
