"""Functions of time as series in Laguerre's, sqrt(2 p) exp(-p t) L_n(2 p t), for a pole p.

These are orthonormal from zero to infinity, so a series needs no horizon, and the integral of a
product is a sum over the terms. In their generating function, with the variable z, the derivative
of a path that starts at zero multiplies by p (1 + z) / (1 - z) (Weeks, 1966).
"""

from functools import cache

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

FARTHEST = 1400.0
"""Of 2 p t. Beyond it the polynomials would overflow, and the functions in use are nil."""
INSTANT = 1e-6
"""Of p t. A shorter step is a jump."""


class Laguerre:
    def __init__(self, pole: float, count: int) -> None:
        self.pole, self.count = pole, count

    def at(self, times: np.ndarray) -> np.ndarray:
        """With a row for each time, and a column for each function."""
        x = np.minimum(2 * self.pole * times, FARTHEST)
        rows = [np.zeros(x.size), np.sqrt(2 * self.pole) * np.exp(-x / 2) * (x < FARTHEST)]
        for n in range(self.count - 1):
            rows.append(((2 * n + 1 - x) * rows[-1] - n * rows[-2]) / (n + 1))
        return np.transpose(rows[1:])

    @property
    def derivative(self) -> np.ndarray:
        """Of a path from zero. Minus its transpose is that of a path from any start."""
        return self.pole * (np.eye(self.count) + 2 * np.tri(self.count, k=-1))

    def of_exponential(self, matrix: np.ndarray) -> np.ndarray:
        """The terms of exp(matrix t), along the first axis."""
        unit = self.pole * np.eye(len(matrix))
        ratio = -np.linalg.solve(unit - matrix, unit + matrix)
        terms = [np.sqrt(2 * self.pole) * np.linalg.inv(unit - matrix)]
        for _ in range(self.count - 1):
            terms.append(ratio @ terms[-1])
        return np.array(terms)

    def delays(self, times: np.ndarray) -> np.ndarray:
        """For each time, the first column of the Toeplitz matrix that delays a path by so long."""
        return np.diff(self.at(times), axis=1, prepend=0) / np.sqrt(2 * self.pole)

    def filtered(self, dates: np.ndarray, path: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """Each function's convolution with the surprises in a path, which are d path - drift dt.

        Both have a row for each date, and are linear between them. The first value is a surprise
        too. The result is shaped (dates, functions, columns).
        """
        first, rates = np.full((self.count, 1), np.sqrt(2 * self.pole)), self.derivative

        @cache
        def weights(step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            delay = np.tril(toeplitz(self.delays(np.array([step]))[0]))
            held = solve_triangular(rates, np.eye(self.count) - delay, lower=True)
            rising = solve_triangular(rates, np.eye(self.count) - held / step, lower=True)
            return delay, *(x @ np.hstack([rates @ first, first]) for x in (held, rising))  # type: ignore[return-value]

        # Less its jumps, the convolution solves an equation that has the path as a source.
        sources, found = np.stack([path, drift], 1), [np.zeros((self.count, path.shape[1]))]
        for k, step in enumerate(np.diff(dates)):
            if step * self.pole < INSTANT:
                found.append(found[-1])
                continue
            delay, held, rising = weights(float(f"{step:.10g}"))
            found.append(
                delay @ found[-1] - held @ sources[k] - rising @ (sources[k + 1] - sources[k])
            )
        return np.array(found) + first * path[:, None]
