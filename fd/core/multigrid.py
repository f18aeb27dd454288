"""Large sparse equations, by a Krylov method with PyAMG's algebraic multigrid as preconditioner."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...models import NotConverged

RESTARTS, STEPS = 8, 25


class Multigrid:
    """Solves with a matrix that has a positive diagonal, or with its transpose, as SuperLU does."""

    def __init__(self, system: scipy.sparse.sparray, tolerance: float = 1e-13) -> None:
        self.diagonal, self.tolerance = system.diagonal(), tolerance
        self.scaled = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / self.diagonal) @ system)
        self.scaled.indices = self.scaled.indices.astype(np.int32)
        self.scaled.indptr = self.scaled.indptr.astype(np.int32)

    @cached_property
    def _levels(self) -> Any:
        import pyamg

        strength = "classical", {"theta": 0.25, "norm": "min"}
        return pyamg.ruge_stuben_solver(self.scaled, strength, max_coarse=500, coarse_solver="pinv")

    @cached_property
    def _transposed_levels(self) -> Any:
        """Constants nearly solve the matrix, not its transpose, so its own levels are turned."""
        from pyamg import MultilevelSolver
        from pyamg.relaxation.smoothing import change_smoothers

        levels = []
        for own in self._levels.levels:
            levels.append(level := MultilevelSolver.Level())
            level.A = own.A.T.tocsr()
            if hasattr(own, "P"):
                level.P, level.R = own.P, own.R
        found, smoother = MultilevelSolver(levels, "pinv"), ("gauss_seidel", {"sweep": "symmetric"})
        change_smoothers(found, smoother, smoother)
        return found

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        from scipy.sparse.linalg import gcrotmk

        levels = self._transposed_levels if trans == "T" else self._levels
        matrix, wanted = levels.levels[0].A, right if trans == "T" else right / self.diagonal
        found, cycle = np.zeros(right.size), levels.aspreconditioner()
        for _ in range(RESTARTS):
            left = np.linalg.norm(gap := wanted - matrix @ found)
            if left <= self.tolerance * np.linalg.norm(found):
                return found / self.diagonal if trans == "T" else found
            goal = max(self.tolerance * np.linalg.norm(found) / 3, 1e-7 * left)
            found += gcrotmk(matrix, gap, rtol=0, atol=goal, maxiter=1, M=cycle, m=STEPS, k=0)[0]
        raise NotConverged(
            "The multigrid iteration for three states stalled. Try a coarser grid, or the PINN."
        )
