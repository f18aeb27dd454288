"""Physics-informed neural networks. They learn from the equations alone."""

from ..audit import Audit
from .api import check_options, load, solve
from .auditing import audit
from .core.settings import Settings
from .core.unknowns import Unknowns
from .loss.api import residuals, sample
from .run import Run
from .surrogates.api import Surrogate, surrogate

__all__ = [
    "Audit",
    "Run",
    "Settings",
    "Surrogate",
    "Unknowns",
    "audit",
    "check_options",
    "load",
    "residuals",
    "sample",
    "solve",
    "surrogate",
]
