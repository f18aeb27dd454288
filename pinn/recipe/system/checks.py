"""What fresh points say about a system's networks: their residuals, and what those cannot show."""

from collections.abc import Mapping, Sequence

import numpy as np

from ....models import NotConverged
from ....models.errors import listed
from ....problem.system import faults
from .. import gauss_newton
from ..base import FAILED
from ..plan import Plan
from ..rows import Rows, by_piece
from . import newton
from .layout import Line
from .linearised import Linearised
from .newton import Functions

POINTS = 64
"""On each piece."""
SINGULAR = 1e9
"""The change of the unknowns, for each unit of the residuals, at which the Jacobian is singular."""
TAKES_PART = 1e-3
"""The share of the largest change from which an unknown is named."""
CLOSED = 0.02
"""A range that has shrunk to this share of its guess, with no solution on the way, has closed."""


def residuals(line: Line, functions: Functions, rng: np.random.Generator) -> dict[str, float]:
    """Each is the relative error that it could cause. `correction` is Newton's next step."""
    fresh = newton.linearised(line, functions, POINTS, rng)
    inside, *edges = fresh.rows(at := fresh.at)
    parts = {"equations": [inside], "boundary": edges, "conditions": fresh.conditions(at)}
    found = {name: float(by_piece(x, at.networks).sum()) for name, x in parts.items() if x}
    return found | {"correction": _correction(fresh)}


def _correction(fresh: Linearised) -> float:
    networks, moves, _ = newton.move_from(fresh.at, fresh)
    numbers = {k: x + move for (k, x), move in zip(fresh.at.numbers.items(), moves, strict=True)}
    return float(np.nan_to_num(newton.distance(fresh, Functions(networks, numbers)), nan=np.inf))


def _require_regular(jacobian: Linearised) -> None:
    """A singular Jacobian turns a residual of one into a change without bound."""
    at = jacobian.at
    start = at.networks._replace(output=0 * at.networks.output)

    def of_one(rows: Sequence[Rows]) -> list[Rows]:
        return [
            x._replace(offset=np.cos(k + np.zeros(x.offset.shape)) / x.offset.size)
            for k, x in enumerate(rows)
        ]

    rows, conditions = of_one(jacobian.rows(at)), of_one(jacobian.conditions(at))
    networks, numbers = gauss_newton.step(rows, start, True, conditions)
    values = np.abs(at.sample.values(networks)[0]) / jacobian.usual
    functions = np.einsum("pq,pqk->k", at.sample.weights, values)
    changes = np.nan_to_num([*functions, *np.abs(numbers) / at.equations.number_sizes], nan=np.inf)
    if changes.max() > SINGULAR:
        names = np.array([*at.line.unknowns, *at.numbers])
        raise faults.singular(names[changes >= TAKES_PART * changes.max()].tolist())


def require_sound(line: Line, functions: Functions, plan: Plan, rng: np.random.Generator) -> None:
    """Refuse networks whose small residuals are no solution."""
    fresh = newton.linearised(line, functions, plan.points, rng)
    faults.require_ordered(line.equations, functions.numbers)
    faults.require_inside(line.equations, functions.numbers, fresh.at.conditions.calls)
    fresh.first_closures(strict=True)
    _require_regular(fresh)
    if line.equations.widths(functions.numbers)[0] > faults.FAR and _correction(fresh) > FAILED:
        raise _runs_away(functions.numbers)


def _runs_away(numbers: Mapping[str, float]) -> NotConverged:
    return NotConverged(
        f"A range runs away: the residuals shrink only as it grows, and at {listed(numbers)} it "
        "has not stopped. There may be no solution at these parameters; fd tells whether there is."
    )


def require_no_dead_end(line: Line, ends: Sequence[Mapping[str, float]], plan: Plan) -> None:
    """Say why no route has led to a solution, if the numbers at their ends or the guess show it."""
    equations, rng = line.equations, np.random.default_rng(0)
    guess = Functions(line.guess(equations.guessed_numbers, plan, rng), equations.guessed_numbers)
    for numbers in ends:
        faults.require_ordered(equations, numbers, CLOSED)
    if (fresh := newton.linearised(line, guess, plan.points, rng)).at.is_finite():
        fresh.first_closures(strict=True)
        _require_regular(fresh)
    if equations.widths(ends[-1])[0] > faults.FAR:
        raise _runs_away(ends[-1])
