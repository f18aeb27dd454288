"""Physics-informed neural networks. They learn from the equations alone."""

from .api import check_options, load, solve
from .run import Run
from .settings import Settings
from .unknowns import Unknowns

__all__ = ["Run", "Settings", "Unknowns", "check_options", "load", "solve"]
