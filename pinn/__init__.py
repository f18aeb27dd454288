"""Physics-informed neural networks. They learn from the equations alone."""

from .api import check_options, load, solve
from .core.settings import Settings
from .core.unknowns import Unknowns
from .run import Run

__all__ = ["Run", "Settings", "Unknowns", "check_options", "load", "solve"]
