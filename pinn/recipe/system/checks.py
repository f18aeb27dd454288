"""What small residuals cannot show, and why a search may have found none."""

from collections.abc import Mapping, Sequence

import numpy as np

from ....models import NotConverged
from ....models.errors import listed
from ....problem.system import faults
from ...core.recipe import FAILED
from . import newton
from .newton import Jacobian

SINGULAR = 1e9
"""The change of the unknowns, for each unit of the residuals, at which the Jacobian is singular."""
TAKES_PART = 1e-3
"""The share of the largest change from which an unknown is named."""
CLOSED = 0.02
"""A range that has shrunk to this share of its guess, with no solution on the way, has closed."""


def _require_regular(jacobian: Jacobian) -> None:
    """A singular Jacobian turns a residual of one into a change without bound."""
    jacobian.first_closures(strict=True)
    changes, at = np.nan_to_num(jacobian.gains(), nan=np.inf), jacobian.at
    if changes.max() > SINGULAR:
        names = np.array([*at.equations.unknowns, *at.numbers])
        raise faults.singular(names[changes >= TAKES_PART * changes.max()].tolist())


def require_sound(fresh: Jacobian) -> None:
    """Refuse networks whose small residuals are no solution."""
    equations, numbers = fresh.at.equations, fresh.at.numbers
    faults.require_ordered(equations, numbers)
    faults.require_inside(equations, numbers, fresh.at.conditions.calls)
    _require_regular(fresh)
    if equations.widths(numbers).max() > faults.FAR and newton.correction(fresh) > FAILED:
        raise _runs_away(numbers)


def _runs_away(numbers: Mapping[str, float]) -> NotConverged:
    return NotConverged(
        f"A range runs away: the residuals shrink only as it grows, and at {listed(numbers)} it "
        "has not stopped. There may be no solution at these parameters; fd tells whether there is."
    )


def require_no_dead_end(at_the_guess: Jacobian, ends: Sequence[Mapping[str, float]]) -> None:
    """Say why no route has led to a solution, if the numbers at their ends or the guess show it."""
    equations = at_the_guess.at.equations
    for numbers in ends:
        faults.require_ordered(equations, numbers, CLOSED)
    if at_the_guess.at.is_finite():
        _require_regular(at_the_guess)
    if equations.widths(ends[-1]).max() > faults.FAR:
        raise _runs_away(ends[-1])
