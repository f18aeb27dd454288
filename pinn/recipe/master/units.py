"""The units along the shocks and the features of the distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....numerics.aggregate.basis import Basis

SLOPE, BIASES = 0.08, 1.0
"""Of the tanh units, in a variable with a deviation of one; and the range of their biases. Such
gentle units fit a smooth function about as well as polynomials do."""
MOST_DEGREE = 6
"""With more units, rounding would hide their differences."""
SEEN = np.linspace(-2.5, 2.5, 41)
"""The values of a variable over which its units are made orthogonal."""


def drawn_biases(rng: np.random.Generator) -> np.ndarray:
    """One for each tanh unit. Those that follow one another lie far apart."""
    golden = (np.sqrt(5) - 1) / 2
    return BIASES * (2 * ((0.8 + 0.1 * rng.random() + golden * np.arange(MOST_DEGREE - 1)) % 1) - 1)


@dataclass(frozen=True, eq=False)
class TanhBasis(Basis):
    """Each variable s has the units 1, s and tanh(SLOPE s + bias), in the place of its powers."""

    biases: np.ndarray

    def _units(self, variables: np.ndarray, order: int) -> np.ndarray:
        s, found = variables[..., None], np.zeros((*variables.shape, self.degree + 1))
        y = np.tanh(SLOPE * s + self.biases[: self.degree - 1])
        if order == 0:
            found[..., :1], found[..., 1:2], found[..., 2:] = 1, s, y
        elif order == 1:
            found[..., 1], found[..., 2:] = 1, SLOPE * (1 - y**2)
        else:
            found[..., 2:] = -2 * SLOPE**2 * y * (1 - y**2)
        return found

    @cached_property
    def _mixing(self) -> np.ndarray:
        """Each unit loses what the earlier ones explain, since they are nearly collinear."""
        return np.linalg.inv(np.linalg.qr(self._units(SEEN, 0) / np.sqrt(SEEN.size), "r"))

    def factors(self, variables: np.ndarray, order: int) -> np.ndarray:
        return self._units(variables, order) @ self._mixing
