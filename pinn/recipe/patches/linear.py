"""The step of Gauss and Newton. There is a row for each weight, so its least squares are zero.

Jumps would fill the factors. Their terms are left out of those, and found by GMRES.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from .landings import Far

DIGITS, KRYLOV, RESTARTS = 1e-12, 150, 3
SMALLEST = 1e-6
"""Each value is solved for relative to its own size, plus this share of the median."""
PIVOT = 0.01
"""A diagonal entry serves down to this share of its column. Other pivots would spoil the order."""


def _fixed_point(
    step: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    guess: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """x = start + step(x), where the step is linear."""
    if not (np.isfinite(start).all() and sizes.all()):
        return start

    def left(y: np.ndarray) -> np.ndarray:
        return y - (step(sizes * y.reshape(sizes.shape)) / sizes).ravel()

    operator, right = LinearOperator((start.size,) * 2, left, dtype=float), (start / sizes).ravel()
    least = DIGITS * np.linalg.norm(first := (guess / sizes).ravel())
    found, _ = gmres(
        operator, right, first, rtol=DIGITS, atol=least, restart=KRYLOV, maxiter=RESTARTS
    )
    return sizes * found.reshape(sizes.shape)


class Factors:
    def __init__(
        self, matrix: csr_array, is_given: np.ndarray, order: np.ndarray, far: Far | None = None
    ) -> None:
        """Of the matrix less the `far` terms. The rows that are `is_given` are replaced by those of
        the identity."""
        self.far, self.is_free, given = far or Far(), ~is_given, is_given.ravel()
        self.scales = np.where(given, 1, 1 / (abs(matrix) @ np.ones(given.size) + 1e-300))
        """One over the size of each row: about the time for which a path stays at its point."""
        self.matrix = csr_array(
            diags_array(self.scales * ~given) @ matrix + diags_array(1.0 * given)
        )
        self.order, self.shape = order, is_given.shape
        try:
            ordered = self.matrix[order][:, order].tocsc()
            self._factors = splu(ordered, "NATURAL", PIVOT, options={"SymmetricMode": True})
        except RuntimeError:
            self._factors = None

    def _solved(self, right: np.ndarray, way: str) -> np.ndarray:
        """NaN if the matrix is singular."""
        found = np.full(right.size, np.nan)
        if self._factors:
            found[self.order] = self._factors.solve(right[self.order], way)
        return found

    def _near_values(self, right: np.ndarray) -> np.ndarray:
        return self._solved(self.scales * right.ravel(), "N").reshape(self.shape)

    def _near_masses(self, source: np.ndarray) -> np.ndarray:
        return (self.scales * self._solved(source.ravel(), "T")).reshape(self.shape)

    def values(self, right: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        start = self._near_values(right)
        if not self.far.jumps:
            return start

        def step(v: np.ndarray) -> np.ndarray:
            return self._near_values(self.is_free * self.far.landed(v))

        guess = start if guess is None else guess
        sizes = np.abs(start) + np.abs(step(np.abs(guess)))
        return _fixed_point(
            step, start, guess, sizes + SMALLEST * (np.median(sizes) or sizes.max())
        )

    def masses(self, source: np.ndarray) -> np.ndarray:
        """With the transpose. At a given point, this is the flow that arrives there."""
        if not self.far.jumps:
            return self._near_masses(source)

        def step(flows: np.ndarray) -> np.ndarray:
            return self.far.arrivals(self.is_free * self._near_masses(flows))

        start = step(source := source.reshape(self.shape))
        return self._near_masses(source + _fixed_point(step, start, start, np.ones(self.shape)))
