"""One step on a system's unknowns, in any number of states: back in time, or Newton's.

A step is halved until the next one, with the same Jacobian, would be shorter (Deuflhard, 2004).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ....problem.system.ends import Closure, Operator
from ....problem.system.equations import Conditions, Equations, Place
from ..sample import weighted_median

LONGEST_TIME = 1e4
"""In the equations' own units. A longer step back in time is as good as Newton's."""
LARGEST = 1.0
"""The relative change that one such step should make."""
HALVINGS = 7
STRIDE = 0.3
"""The most that one step changes the length of a range."""
SMALL = 1e-5
"""A step this small is taken whole."""
ZERO = 1e-6
"""A function this small beside its guess has its errors measured as if it were no smaller."""


class Functions(NamedTuple):
    """The unknowns, and how the next step is taken."""

    networks: Any
    """They are linear in their `output`."""
    numbers: dict[str, float]
    holds_numbers: bool = False
    is_careful: bool = True
    """Whether steps must shrink, and cross no pole. Those of a max or a min need not."""
    time: float = np.inf
    """The length of the step."""
    closure: int = 0
    """Added to the order of the differences that vanish on open ends."""


class Move(NamedTuple):
    networks: Any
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


class Evaluated(Protocol):
    """The equations at some networks and numbers."""

    equations: Equations
    networks: Any
    numbers: Mapping[str, float]

    @property
    def conditions(self) -> Conditions: ...

    def moved_to(self, networks: Any, numbers: Mapping[str, float]) -> "Evaluated":
        """At the same points."""

    def divisor_signs(self) -> np.ndarray:
        """Of whatever the equations divide by."""

    def is_finite(self, holds_numbers: bool = False) -> bool:
        """Wherever they have to hold. While the numbers are held, the conditions need not."""


class Jacobian(Protocol):
    """The rows at one place. They can take the residuals of another."""

    @property
    def at(self) -> Evaluated: ...

    def loss(self) -> float: ...

    def move_from(self, at: Any, holds_numbers: bool = False, optimizer: str = "lm") -> Move: ...

    def noise(self, move: Move) -> float:
        """The relative error that the networks would still have after the move."""

    def first_closures(self, strict: bool = False) -> dict[Place, Closure]:
        """Only if `strict` is an open end refused, since rough networks say little about it."""

    def closed_at(self, closure: int) -> "Jacobian":
        """For Newton's step, with this added to the order of the differences on open ends."""

    def gains(self) -> np.ndarray:
        """The relative change of each function and each number that residuals of one call for."""

    def distance(self, other: Functions) -> float:
        """The largest relative gap of a number, or of a function on average over the box."""


def clocks(equations: Equations, operators: Sequence[Operator], weights: np.ndarray) -> np.ndarray:
    """What multiplies the time derivative in each equation; zero, in an algebraic one.

    The states are taken to move equally fast in all, however each was scaled. In a unit of time,
    the fastest equation then acts on a change that is as wide as the box.
    """
    whole = np.array([weighted_median(x.rate(), weights) for x in operators])
    moving = np.array([weighted_median(x.rate() - np.abs(x.discount), weights) for x in operators])
    is_differential = list(map(equations.is_differential, equations.unknowns))
    moving = np.where(moving > 0, moving, whole) * is_differential
    return moving * np.max(whole[moving > 0] / moving[moving > 0], initial=1)


def usual_sizes(equations: Equations, means: np.ndarray) -> np.ndarray:
    """Of the functions, from the means of their absolute values."""
    guessed = equations.guessed_sizes
    return np.where(means > 0, means.clip(ZERO * guessed), guessed)


def number_sizes(at: Evaluated) -> np.ndarray:
    """What a change of each is relative to."""
    return np.abs(list(at.numbers.values())) + at.equations.number_sizes / 10


def number_gaps(at: Evaluated, other: Functions) -> np.ndarray:
    gaps = np.subtract(list(other.numbers.values()), list(at.numbers.values()))
    return np.abs(gaps) / at.equations.number_sizes


def moved(at: Evaluated, move: Move, share: float = 1.0) -> tuple[Any, dict[str, float]]:
    output = at.networks.output + share * (move.networks.output - at.networks.output)
    numbers = zip(at.numbers.items(), move.numbers, strict=True)
    return at.networks._replace(output=output), {k: float(x + share * y) for (k, x), y in numbers}


def correction(jacobian: Jacobian) -> float:
    """How far Newton's next step would go."""
    further = Functions(*moved(jacobian.at, jacobian.move_from(jacobian.at)))
    return float(np.nan_to_num(jacobian.distance(further), nan=np.inf))


def _longest(at: Evaluated, move: Move) -> float:
    now, then = (at.equations.widths(moved(at, move, x)[1]) for x in (0, 1e-3))
    return min(1.0, STRIDE / (1e3 * np.abs(then / now - 1).max() + 1e-300))


def damped(functions: Functions, jacobian: Jacobian, move: Move, noise: float) -> Functions | None:
    """After the longest share of the move that serves. Whole steps make the next one longer."""
    at, longest = jacobian.at, _longest(jacobian.at, move)
    is_tested = functions.is_careful and move.size > max(SMALL, noise)
    for halvings in range(HALVINGS if move.size < np.inf else 0):
        networks, numbers = moved(at, move, share := longest / 2**halvings)
        trial = at.moved_to(networks, numbers)
        if not trial.is_finite(functions.holds_numbers):
            continue
        shrinking = 0.0
        if is_tested:
            if (at.divisor_signs() * trial.divisor_signs() < 0).any():
                continue
            shrinking = jacobian.move_from(trial, functions.holds_numbers).size / move.size
        if shrinking <= 1 - share / 4:
            growth = (8 if shrinking < 0.1 else 3) if not halvings else 1 if halvings == 1 else 0.5
            time = functions.time * min(growth, max(LARGEST / (move.size + 1e-300), 1))
            time = np.inf if time > LONGEST_TIME else time
            return functions._replace(networks=networks, numbers=numbers, time=time)
    return None
