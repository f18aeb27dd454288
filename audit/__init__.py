"""A candidate solution's error, from the equations and the candidate alone.

The equations are solved on a mesh for the candidate's correction. The mesh has to give that to a
digit or two, however small it is. For a value function the method is defect correction (Zadunaisky,
1976; Stetter, 1978): the monotone scheme is shifted by its own truncation error at the candidate,
so that the candidate leaves the same residual in it as in the true equations.

In one or two continuous states it covers a stationary value function with its density and prices,
a value function over time, and any system of equations.
"""

from ..fd.following import mpcs_of
from .api import (
    Audit,
    Correction,
    audit_of,
    audit_of_system,
    audit_over_time,
    correction,
    covers,
    system_correction,
)
from .candidate import ON_BREAKS, OPENING, Candidate
from .determinacy import require_determinacy
from .over_time import Dated
from .system import SystemCandidate

__all__ = [
    "ON_BREAKS",
    "OPENING",
    "Audit",
    "Candidate",
    "Correction",
    "Dated",
    "SystemCandidate",
    "audit_of",
    "audit_of_system",
    "audit_over_time",
    "correction",
    "covers",
    "mpcs_of",
    "require_determinacy",
    "system_correction",
]
