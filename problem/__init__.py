"""The one form of every declared model: its equations as expressions, which all solvers read.

`lower` turns a declaration into a `Problem`, and `linearize` gives the residuals of its equations
with their derivatives. docs/contributing.md follows the way from one to the other.
"""

from .form import Problem
from .linearization import Fields, Linear, linearize
from .lowering import lower

__all__ = ["Fields", "Linear", "Problem", "linearize", "lower"]
