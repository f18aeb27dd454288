"""What happens over time under a solution, by whichever method that was found."""

from .backward import expected, impulse_response, passage_time
from .equivalent import welfare
from .panels import paths
from .profiles import profile
from .transitions import decompose, responses

__all__ = [
    "decompose",
    "expected",
    "impulse_response",
    "passage_time",
    "paths",
    "profile",
    "responses",
    "welfare",
]
