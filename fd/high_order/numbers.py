"""The search for a system's unknown numbers, from functions that are solved at their guess."""

import numpy as np

from ...numerics import newton, roots
from ...numerics.newton import Manner, Outcome, Point
from .scheme import Scheme

MOST_STEPS = 30
CLOSE = 0.03
"""A relative step from which Newton's method on everything at once takes over."""


class _Numbers(roots.Conditions):
    """The conditions as functions of the numbers alone: the functions are solved at each."""

    first_radius, slow = 1.0, 0.0

    def __init__(self, scheme: Scheme, point: Point) -> None:
        self.scheme, self.first = scheme, scheme.start.values.size
        self.point = self.trial = point
        self.units = scheme.scale(point)[self.first :]
        self.position = np.zeros(self.units.size)

    def gaps(self, position: np.ndarray) -> np.ndarray:
        scheme = self.scheme
        if (move := position - self.position).any():
            x = self.point.x + self.tangents @ move
            held = np.where(np.arange(x.size) < self.first, 0, x)
            scheme.holds_numbers = True
            outcome = (start := scheme.at(x)) and newton.solve(scheme, start, Manner(most=8), held)
            scheme.holds_numbers = False
            if not (outcome and outcome.converged and (trial := scheme.at(outcome.point.x))):
                return np.full(position.size, np.nan)
            self.trial = trial
        return self.trial.residual[self.first :]

    def accept(self, position: np.ndarray) -> None:
        self.point, self.position = self.trial, position

    def slopes(self, position: np.ndarray) -> np.ndarray:
        """By the implicit function theorem, which also gives how the functions move."""
        from scipy.sparse.linalg import spsolve

        first, jacobian, units = self.first, self.scheme.jacobian(self.point), np.diag(self.units)
        moves = spsolve(jacobian[:first, :first], -jacobian[:first, first:] @ units)
        self.tangents = np.vstack([moves.reshape(first, -1), units])
        return jacobian[first:] @ self.tangents

    def longest(self, position: np.ndarray, move: np.ndarray) -> float:
        return self.scheme.longest(self.point, self.tangents @ move)


def together(scheme: Scheme, point: Point) -> Outcome:
    """By Newton's method on everything at once."""
    return newton.solve(scheme, point, Manner(most=40))


def nested(scheme: Scheme, point: Point) -> Outcome:
    """As prices are found. It is slower, but the functions never leave their solution."""
    numbers = _Numbers(scheme, point)
    roots.find_root(numbers, numbers.position, CLOSE, most=MOST_STEPS)
    return together(scheme, numbers.point)
