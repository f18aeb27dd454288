"""The controls at points where v has one slope behind and another ahead.

Each slope counts only if the best controls for it take the state that way. If neither does, the
state stands still (Godunov's Hamiltonian; Achdou, Han, Lasry, Lions and Moll, 2022).
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from .form import Problem
from .hamiltonian import Hamiltonian, Local, Terms, part
from .standstill import MULTIPLIER_ROUNDS, Response, Standstill, curvature_forcing_zero_volatility

OUTER_SLOPE = 4.0
"""On a constraint the outer side has no slope. The search for the multiplier starts this factor
from the inner one."""


class Upwinding(ABC):
    """Along each of its `axes` k, the points have `behind k` and `ahead k`, which are the slopes.

    They also have `inward k`: 1 on a lower end that constrains, -1 on an upper one, and else 0.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.hamiltonian = problem, (hamiltonian := Hamiltonian(problem))
        motions = zip(problem.process.drift, problem.process.volatility, strict=True)
        self.rows = [[hamiltonian.row.get(x.label) for x in motion] for motion in motions]
        """Along each state, those of the drift and of the volatility, if a control moves them."""
        self.axes = [k for k, rows in enumerate(self.rows) if rows != [None, None]]
        self.moves_risk = any(row is not None for _, row in self.rows)

    @abstractmethod
    def best(self, at: Local, near: np.ndarray, depth: int = 0) -> Terms:
        """The choice, given the slopes in `at` along the first `depth` of the controlled axes."""

    def without_risk_on_constraints(self, at: Local) -> Local:
        for axis in (k for k in self.axes if self.rows[k][1] is not None):
            on_end = at[f"inward {axis}"] != 0
            at = at | curvature_forcing_zero_volatility(self.hamiltonian, at, axis, on_end)
        return at

    def one_sided(self, at: Local, near: np.ndarray, depth: int) -> Terms:
        axis, count = self.axes[depth], near.shape[1]
        standstill = Standstill(self.hamiltonian, axis, partial(self.best, depth=depth + 1))
        inward, behind, ahead = (at[f"{name} {axis}"] for name in ("inward", "behind", "ahead"))
        at = {name: x for name, x in at.items() if not name.endswith(f" {axis}")}
        both = {name: np.concatenate([x, x]) for name, x in at.items()}
        slopes = both[standstill.slope] = np.concatenate([behind, ahead])
        if (walls := np.flatnonzero(inward)).size:
            outer = walls + count * (inward[walls] < 0)
            slopes[outer] *= OUTER_SLOPE ** np.sign(inward[walls] * slopes[outer])
        terms = self.best(both, np.concatenate([near, near], axis=1), depth + 1)
        down, up = terms[:, :count], terms[:, count:]
        falls = (down[standstill.row] < 0) & (inward <= 0)
        rises = (up[standstill.row] > 0) & (inward >= 0)
        chosen = np.where(rises & ~(falls & (down[-1] > up[-1])), up, down)
        if (k := np.flatnonzero(~(falls | rises))).size:
            rounds = MULTIPLIER_ROUNDS if len(near) > 1 and inward[k].any() else 0
            sides = [Response(slopes[j], terms[:, j]) for j in (k, k + count)]
            chosen[:, k] = self._still(standstill, part(at, k), sides, rounds)
            if len(self.axes) == 1 and not self.moves_risk:
                chosen[:, k] = standstill.or_by_turns(part(at, k), chosen[:, k], *sides)
        return chosen

    def _still(
        self, standstill: Standstill, at: Local, sides: list[Response], rounds: int
    ) -> Terms:
        """It turns the `sides`, where need be, so that their drifts have opposite signs."""
        for side, sign in enumerate((1.0, -1.0)):
            if not (sign * sides[side].terms[standstill.row] >= 0).all():
                sides[side] = standstill.turned(at, sides[side], np.full(len(at["v"]), sign))
        return standstill.between(at, sides[0], sides[1], rounds).terms

    def feasible(self, at: Local, controls: np.ndarray, stops: np.ndarray) -> Terms:
        """These controls; but where they would break a constraint, the best that keep to it."""
        terms, breaks = self.hamiltonian.terms(at, controls), np.zeros(controls.shape[1], bool)
        for axis in self.axes:
            if (drift := self.rows[axis][0]) is not None:
                breaks |= at[f"inward {axis}"] * terms[drift] < 0
        if (k := np.flatnonzero(breaks & ~stops.ravel())).size:
            terms[:, k] = self.best(part(at, k), controls[:, k])
        return terms
