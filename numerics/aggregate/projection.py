"""The master equation, by least squares over simulated distributions.

With Z the shocks and f the features of the distribution g, v(x, Z, f) solves

    discount v = max (payoff + A v) + v_f f_t + L v,

where A is the generator of an agent's own states, and L that of the shocks. The prices clear the
conditions at g, and f_t follows from the forward equation at g. So no law of motion is fitted, as
it is by Krusell and Smith (1998). At each node, v is a polynomial in Z and f. With p any such
polynomial and p_t its expected change, the residual is made orthogonal to k p - p_t over the
sample. That is least squares, if the rate k stands for discount - A. Galerkin's choice, p alone,
can be singular where agents start to dissave in a rare state.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from ...models import NotConverged
from .basis import Basis
from .economy import Economy, State
from .shocks import Shocked

MOST_ITERATIONS, MEMORY = 30, 12
"""The second is the number of iterates that Anderson's method combines."""
ROUGH, FINE = 3e-3, 1e-5
"""Tolerances on v: for a solution that only places the sample, and for the others."""
OWN_RATE = 4.0
"""k, over the fastest shock's rate of reversion. It only weighs residuals that are small."""
DIVERGING = 30.0
"""The iteration stops at a move that is so many times its least."""
STALLED = 1e-3
"""A last move, over v's own variation, beyond which there is no solution to report."""
ROUNDING = 1e-6
"""v's variation is taken to be at least this share of its size."""


class Rule(NamedTuple):
    """v, as the steady state's plus a polynomial at each node."""

    economy: Economy
    basis: Basis
    coefficients: np.ndarray
    """(functions, nodes)."""

    def v(self, shocked: Shocked, k: int, masses: np.ndarray) -> np.ndarray:
        """At the date with this place."""
        usual = self.economy.steady.policy.v
        functions = self.basis.at(shocked.part(k), masses.ravel())
        return usual + (functions @ self.coefficients).reshape(usual.shape)

    def simulated(self, shocked: Shocked) -> Iterator[State]:
        return self.economy.simulated(shocked, partial(self.v, shocked))


class Projection:
    """The equation at a sample of states, whose v is the first guess."""

    def __init__(
        self, economy: Economy, basis: Basis, shocked: Shocked, states: Sequence[State]
    ) -> None:
        self.economy, self.basis, self.shocked, self.states = economy, basis, shocked, list(states)
        self.masses = np.array([x.masses.ravel() for x in states])
        self.values = basis.at(shocked, self.masses)
        self.regression = np.linalg.pinv(self.values, 1e-12)
        """From values at the sample to coefficients."""
        self.by_shocks = basis.by_shocks(shocked, self.masses)
        self.usual, self.left_open = economy.steady.policy.v, np.inf
        self._follow_the_states()
        rate = OWN_RATE * basis.shocks.linear.reversions.max()
        self.tests = np.linalg.pinv(rate * self.values - self.changes, 1e-12)

    def _follow_the_states(self) -> None:
        self.inflows = np.array([x.policy.inflow(x.masses).ravel() for x in self.states])
        by_masses = self.basis.by_masses(self.shocked, self.masses, self.inflows)
        self.changes = self.by_shocks + by_masses
        """The expected rate of change of each function, at each state."""

    def _residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """It moves the states to this v."""
        all_v = self.usual + (self.values @ coefficients).reshape(-1, *self.usual.shape)
        self.states = [
            self.economy.state(self.shocked.parameters_at(k), near.masses, v, near)
            for k, (near, v) in enumerate(zip(self.states, all_v, strict=True))
        ]
        self._follow_the_states()
        gains = [x.policy.gain().ravel() for x in self.states]
        return self.tests @ (gains + self.changes @ coefficients)

    def _diagonals(self) -> dict[int, np.ndarray]:
        """Of discount - A, by their offsets. Each is (states, nodes)."""
        found = defaultdict[int, np.ndarray](lambda: np.zeros(self.masses.shape))
        for k, state in enumerate(self.states):
            for offset, entries in state.policy.diagonals():
                found[offset][k] += entries.ravel()
        return found

    def _howard(self, residuals: np.ndarray) -> np.ndarray:
        """Newton's step with the motion of the distribution held. Its matrix is banded."""
        (count, size), diagonals = residuals.shape, self._diagonals()
        products = np.einsum("is,sj->sij", self.tests, self.values).reshape(-1, count**2)
        width = (max(map(abs, diagonals)) + 1) * count - 1
        bands, (i, j) = np.zeros((2 * width + 1, size, count)), np.indices((count, count))
        for offset, rates in diagonals.items():
            rows, columns = (slice(max(x, 0), size + min(x, 0)) for x in (-offset, offset))
            blocks = (products.T @ rates[:, rows]).reshape(count, count, -1)
            if not offset:
                blocks -= (self.tests @ self.changes)[..., None]
            bands[width + i - j - offset * count, columns, j] = blocks
        flat = bands.reshape(len(bands), -1)
        found = solve_banded((width, width), flat, residuals.T.ravel(), True, check_finite=False)
        return found.reshape(size, count).T

    def _measured(self, all_v: np.ndarray) -> np.ndarray:
        """Slopes and levels where the mass is, each over its size in the steady state."""
        x, shares = self.economy.x, np.abs(self.masses).mean(axis=0)
        both = np.concatenate([self.usual[None], all_v.reshape(-1, *self.usual.shape)])
        parts = []
        for values in (self.economy.slopes(both), both / np.ptp(x)):
            parts.append(values.reshape(len(both), -1) * np.sqrt(shares))
        sizes = [np.linalg.norm(each[0]) for each in parts]
        least = ROUNDING * max(sizes) or 1.0
        return np.concatenate(
            [each[1:].ravel() / max(size, least) for each, size in zip(parts, sizes, strict=True)]
        )

    def solved(self, tolerance: float) -> Rule:
        """Howard's steps, with Anderson's (1965) acceleration for what they leave out."""
        coefficients = self.regression @ [(x.policy.v - self.usual).ravel() for x in self.states]
        # Its product with coefficients has the norm of their polynomial over the sample.
        root = np.linalg.qr(self.values / np.sqrt(len(self.values)), "r")
        ends, moves, least = list[np.ndarray](), list[np.ndarray](), np.inf
        for _ in range(MOST_ITERATIONS):
            move = self._howard(self._residuals(coefficients))
            ends = [*ends[1 - MEMORY :], coefficients + move]
            moves = [*moves[1 - MEMORY :], self._measured(root @ move)]
            variation = np.linalg.norm(self._measured(root @ ends[-1])) + ROUNDING
            least = min(least, self.left_open)
            self.left_open = float(np.linalg.norm(moves[-1]) / variation)
            if not tolerance < self.left_open < DIVERGING * least:
                break
            weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], 1e-10)[0]
            coefficients = ends[-1] - np.tensordot(weights, np.diff(ends, axis=0), 1)
        if not self.left_open <= max(tolerance, STALLED):
            raise NotConverged(
                f"At degree {self.basis.degree}, the last iteration still moved v by "
                f"{self.left_open:.2g} of its variation over the shocks."
            )
        # The last move may be large where there is no mass, which the tolerance does not see.
        return Rule(self.economy, self.basis, ends[-1])
