"""The step of Gauss and Newton. There is a row for each weight, so its least squares are zero."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

PIVOT = 0.01
"""A diagonal entry serves down to this share of its column. Other pivots would spoil the order."""


class Factors:
    def __init__(self, matrix: csr_array, is_given: np.ndarray, order: np.ndarray) -> None:
        """The rows that are `is_given` are replaced by those of the identity."""
        given = is_given.ravel()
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

    def values(self, right: np.ndarray) -> np.ndarray:
        return self._solved(self.scales * right.ravel(), "N").reshape(self.shape)

    def masses(self, source: np.ndarray) -> np.ndarray:
        """With the transpose. At a given point, this is the flow that arrives there."""
        return (self.scales * self._solved(source.ravel(), "T")).reshape(self.shape)
