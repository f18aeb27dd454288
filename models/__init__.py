"""The economics, written once for NumPy and torch; validated parameters; errors."""

from .bank import Bank
from .bs import BrunnermeierSannikov
from .catalog import Model, Shipped, by_name
from .diffusion import Diffusion, Slope, Value
from .errors import (
    InputError,
    MacropinnError,
    MacropinnWarning,
    NoEquilibrium,
    NotConverged,
    SolveError,
)

__all__ = [
    "Bank",
    "BrunnermeierSannikov",
    "Diffusion",
    "InputError",
    "MacropinnError",
    "MacropinnWarning",
    "Model",
    "NoEquilibrium",
    "NotConverged",
    "Shipped",
    "Slope",
    "SolveError",
    "Value",
    "by_name",
]
