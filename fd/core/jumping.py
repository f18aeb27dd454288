"""Solving discount - A, where the chain also jumps to distant nodes.

Write it as L - B: L holds the moves between neighbours and the rates of jumping, and B where the
jumps land. L is factored. One solve with it follows a path from one jump to the next, so
v = L^-1 (payoff + B v) is a contraction, and GMRES (Saad and Schultz, 1986) finds its fixed point
in a number of steps that does not grow with the grid.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...models import NotConverged
from .generator import Generator

Step = Callable[[np.ndarray], np.ndarray]

AIM, ENOUGH, AT_WORST = 1e-14, 2e-13, 1e-9
"""For the change in one more step, over the size of each node's own terms: in the mean square, at
the worst node, and where the iteration gets no further."""
DIGITS = 1e-9
"""One round of GMRES resolves nodes down to this share of the largest that is still wrong."""
SHALLOW, DEEP = 1e-9, 1e-70
"""A mass, over the largest, below which its own digits do not matter; and the same if a tail is to
be summed."""
KRYLOV, MOST_ROUNDS = 100, 24
MOST_JUMPS = 2000
"""In a row, on the way from one node to any other."""
REST = 1e-10
"""Times the least rate of any node, that of a jump which goes nowhere. It keeps L regular."""


def _fixed_point(
    step: Step, start: np.ndarray, guess: np.ndarray, least: Callable[[np.ndarray], float]
) -> np.ndarray:
    """x = start + step(x), where the step is linear and keeps signs.

    x may span many decades, so it is measured node by node against the size of its own terms, down
    to a size that is `least`.
    """
    x, worst = guess, np.inf
    for _ in range(MOST_ROUNDS):
        change = start + step(x) - x
        sizes = np.abs(start) + np.abs(step(np.abs(x) + np.abs(change)))
        sizes = np.maximum(sizes, least(sizes) + 1e-290)
        before, worst = worst, (np.abs(change) / sizes).max()
        if not worst > ENOUGH or before / 2 < worst < AT_WORST:
            return x + change
        sizes = np.maximum(sizes, DIGITS * sizes[np.abs(change) > ENOUGH * sizes].max()).ravel()

        def left(y: np.ndarray, sizes: np.ndarray = sizes) -> np.ndarray:
            return y - step((sizes * y).reshape(start.shape)).ravel() / sizes

        operator = LinearOperator((x.size, x.size), left, dtype=float)
        limits: dict[str, Any] = {"rtol": AIM, "atol": AIM * x.size**0.5, "restart": KRYLOV}
        move, _ = gmres(operator, change.ravel() / sizes, maxiter=1, **limits)
        x = x + (sizes * move).reshape(x.shape)
    raise NotConverged(
        f"The equations of the jumps were solved only to {worst:.1g}. Very many small jumps are "
        "better declared as a drift and a volatility."
    )


class WithJumps:
    def __init__(
        self,
        generator: Generator,
        discount: float | np.ndarray,
        stops: np.ndarray,
        factors: Callable[..., Any],
        guess: np.ndarray | None = None,
    ) -> None:
        """`factors` is the solver for L. `guess` is near the values or masses that are sought."""
        self.generator, self.shape = generator, (shape := generator.grid.shape)
        self.stops, self.discount = stops.reshape(shape), np.broadcast_to(discount, shape)
        self.guess, self.zero = guess, np.zeros(shape)
        self.near, self.leaving = replace(generator, far=()), generator.far_rate() + self.zero
        self.factors = factors

    @cached_property
    def local(self) -> Any:
        return self.factors(self.near, self.discount + self.leaving, self.stops)

    @cached_property
    def resting(self) -> tuple[np.ndarray, Any]:
        """The rate of a jump that goes nowhere, and the factors of L with it."""
        rates = self.generator.total_rate() + self.zero
        rates = rates[rates > 0]
        rest = self.zero + REST * (rates.min() if rates.size else 1.0)
        return rest, self.factors(
            self.near, np.abs(self.discount) + self.leaving + rest, self.stops
        )

    def can_reach(self, targets: np.ndarray) -> np.ndarray:
        rest, local = self.resting
        for _ in range(MOST_JUMPS):
            ones = 1.0 * targets
            flows = np.abs(self.generator.landed(ones)) + rest * ones
            found = targets | (local.values(flows, ones) > 0)
            if found.all() or np.array_equal(found, targets):
                break
            targets = found
        return found

    @cached_property
    def closed_classes(self) -> int:
        """Whether there is any; or if some discount is negative, whether time has no value."""
        leaves = self.stops | (self.discount != 0)
        if not (leaves.all() or (leaves.any() and self.can_reach(leaves).all())):
            return 1
        if self.local.closed_classes:
            return 1
        return int((self.discount < 0).any() and self.values(self.zero + 1, self.zero).min() < 0)

    def values(self, payoff: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
        def step(v: np.ndarray) -> np.ndarray:
            return self.local.values(self.generator.landed(v), self.zero)

        start = self.local.values(payoff, on_stopping)
        guess = start if self.guess is None else np.where(self.stops, on_stopping, self.guess)
        return _fixed_point(step, start, guess, lambda sizes: DIGITS * np.median(sizes))

    def _least_mass(self, sizes: np.ndarray) -> float:
        return float(sizes.max()) * (DEEP if self.generator.has_tails else SHALLOW)

    def masses(self, source: np.ndarray) -> np.ndarray:
        """The unknowns are the flows that land, since mass may pass through a node in no time."""
        if self.closed_classes:
            return np.full(self.shape, np.inf)

        def step(flows: np.ndarray) -> np.ndarray:
            return self.generator.arrivals(_signed(self.local.masses, flows))

        start = step(source := source.reshape(self.shape))
        guess = start if self.guess is None else self.generator.arrivals(self.guess)
        return self.local.masses(
            source + _fixed_point(step, start, guess, self._least_mass).clip(0)
        )

    def invariant_masses(self) -> np.ndarray | None:
        """None if there are several. The flows that land are an eigenvector of one step."""
        rest, local = self.resting

        def onward(flows: np.ndarray) -> np.ndarray:
            masses = _signed(local.masses, flows)
            return self.generator.arrivals(masses) + rest * masses

        if (near := self.guess) is None:
            flows = onward(onward(self.zero + 1)).clip(0)
        else:
            flows = (self.generator.arrivals(near) + rest * near).clip(0)
        flows /= flows.sum()
        # Mass is kept, so the eigenvalue of one is moved to zero, and its vector sums to one.
        first = np.where(flows == flows.max(), 1.0, 0.0)
        first /= first.sum()
        found = _fixed_point(lambda x: onward(x) - first * x.sum(), first, flows, self._least_mass)
        masses = local.masses(found.clip(0))
        return masses / masses.sum() if self.can_reach(masses == masses.max()).all() else None


def _signed(solve: Step, source: np.ndarray) -> np.ndarray:
    """The factors take sources of mass, which are not negative."""
    return solve(source.clip(0)) - solve((-source).clip(0)) if source.min() < 0 else solve(source)
