"""One step on a system's unknowns: back in time, or Newton's.

A step is halved until the next one, with the same Jacobian, would be shorter (Deuflhard, 2004).
"""

from typing import NamedTuple

import numpy as np

from .. import gauss_newton
from ..networks import Networks
from ..sample import Sample
from .layout import Line
from .linearised import Linearised
from .residuals import Residuals

LONGEST_TIME = 1e4
"""In the equations' own units. A longer step back in time is as good as Newton's."""
LARGEST = 1.0
"""The relative change that one such step should make."""
HALVINGS = 7
STRIDE = 0.3
"""The most that one step changes the length of the range."""
SMALL = 1e-5
"""A step this small is taken whole."""


class Functions(NamedTuple):
    """The unknowns, and how the next step is taken."""

    networks: Networks
    numbers: dict[str, float]
    holds_numbers: bool = False
    is_careful: bool = True
    """Whether steps must shrink, and cross no pole. Those of a max or a min need not."""
    time: float = np.inf
    """The length of the step."""
    closure: int = 0
    """Added to the order of the differences that vanish on open ends."""


class Move(NamedTuple):
    networks: Networks
    """Where a whole step leads."""
    numbers: np.ndarray
    """Their change."""
    changes: np.ndarray
    """The relative change of each function at each point, and then of each number."""

    @property
    def size(self) -> float:
        return float(np.nan_to_num(np.abs(self.changes).max(), nan=np.inf, posinf=np.inf))

    def distance(self, other: "Move") -> float:
        return self._replace(changes=self.changes - other.changes).size


def linearised(
    line: Line, functions: Functions, points: int, rng: np.random.Generator | None = None
) -> Linearised:
    """At so many Gauss points on each piece; or with `rng`, as they are at fresh ones."""
    sample = Sample(functions.networks, line.breaks, points, rng)
    at = Residuals(line, sample, functions.networks, functions.numbers)
    if rng:
        return Linearised(at, 0.0, functions.closure, is_viscous=False)
    return Linearised(at, 1 / functions.time, functions.closure, is_viscous=True)


def move_from(
    at: Residuals, jacobian: Linearised, holds_numbers: bool = False, optimizer: str = "lm"
) -> Move:
    rows, conditions = jacobian.rows(at), []
    if holds_numbers:
        rows = [x._replace(of_numbers=np.zeros(1)) for x in rows]
    else:
        conditions = jacobian.conditions(at)
    networks, moves = gauss_newton.step(rows, at.networks, True, conditions, optimizer)
    return measured(at, jacobian, networks, np.zeros(len(at.numbers)) if holds_numbers else moves)


def measured(at: Residuals, jacobian: Linearised, networks: Networks, numbers: np.ndarray) -> Move:
    sizes = np.abs(list(jacobian.at.numbers.values())) + at.equations.number_sizes / 10
    changes = (at.sample.values(networks)[0] - at.u[0]) / (jacobian.size + jacobian.usual / 10)[
        :, None
    ]
    return Move(networks, numbers, np.append(changes, numbers / sizes))


def distance(jacobian: Linearised, other: Functions) -> float:
    """The largest relative gap of a number, or of a function on average over the range."""
    at = jacobian.at
    gaps = np.abs(at.sample.values(other.networks)[0] - at.u[0]) / jacobian.usual
    numbers = np.subtract(list(other.numbers.values()), list(at.numbers.values()))
    means = np.einsum("pq,pqk->k", at.sample.weights, gaps)
    return float(max([*means, *np.abs(numbers) / at.equations.number_sizes]))


def _moved(at: Residuals, move: Move, share: float) -> tuple[Networks, dict[str, float]]:
    output = at.networks.output + share * (move.networks.output - at.networks.output)
    numbers = zip(at.numbers.items(), move.numbers, strict=True)
    return at.networks._replace(output=output), {k: float(x + share * y) for (k, x), y in numbers}


def _longest(at: Residuals, move: Move) -> float:
    now, then = (at.equations.widths(_moved(at, move, x)[1]) for x in (0, 1e-3))
    return min(1.0, STRIDE / (1e3 * np.abs(then / now - 1).max() + 1e-300))


def damped(
    functions: Functions, jacobian: Linearised, move: Move, noise: float
) -> Functions | None:
    """After the longest share of the move that serves. Whole steps make the next one longer."""
    at, longest = jacobian.at, _longest(jacobian.at, move)
    is_tested = functions.is_careful and move.size > max(SMALL, noise)
    for halvings in range(HALVINGS if move.size < np.inf else 0):
        networks, numbers = _moved(at, move, share := longest / 2**halvings)
        trial = Residuals(at.line, at.sample, networks, numbers)
        if not trial.is_finite(functions.holds_numbers):
            continue
        shrinking = 0.0
        if is_tested:
            if (at.divisor_signs() * trial.divisor_signs() < 0).any():
                continue
            shrinking = move_from(trial, jacobian, functions.holds_numbers).size / move.size
        if shrinking <= 1 - share / 4:
            growth = (8 if shrinking < 0.1 else 3) if not halvings else 1 if halvings == 1 else 0.5
            time = functions.time * min(growth, max(LARGEST / (move.size + 1e-300), 1))
            time = np.inf if time > LONGEST_TIME else time
            return functions._replace(networks=networks, numbers=numbers, time=time)
    return None
