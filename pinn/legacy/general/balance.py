"""The forward equation in weak form: for every test function f, the mean of A f is zero.

That needs no derivative of the density or of the controls, and holds for atoms too. The rows are
whitened by their own Gram matrix (Rojas et al., 2024). So the loss is the squared relative change
of the masses that would meet them all, however slowly the process mixes.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from ....models import Point, Value
from ...core.network import Weights
from ...core.recipe import to_numpy
from .population import Cohort, cohort
from .splines import Splines, matrix
from .value import GeneralValue

Equations = tuple[scipy.sparse.csr_array, np.ndarray]
"""The flows and the sources."""


class _Linear(torch.autograd.Function):
    """A `Balance`'s linear part, which SciPy applies faster than torch does."""


class Balance:
    def __init__(
        self,
        value: GeneralValue,
        weights: Weights,
        knots: Sequence[np.ndarray],
        cohorts: list[Cohort],
    ) -> None:
        self.value, self.weights, self.model, self.space = value, weights, value.model, value.space
        self.splines = Splines(
            knots, [[self._reflects(axis, side) for side in (0, 1)] for axis in range(len(knots))]
        )
        self.each = int(np.prod(self.splines.shape))
        self.height = self.each * len(self.space.regimes)
        flows = scipy.sparse.hstack([x for each in cohorts for x in self._columns(each)], "csr")
        self.flows, self.sources = self._rows(flows, self._entering(cohorts[0]))

    def _rows(self, flows: scipy.sparse.csr_array, sources: np.ndarray) -> Equations:
        """From those of every spline."""
        used = self._allowed() & (abs(flows).sum(axis=1) > 0)
        if self.model.entry is not None:
            return flows[used], sources[used]
        # Nothing else says how much mass there is.
        total = np.ones((1, flows.shape[1]))
        return scipy.sparse.vstack([flows[used], total], "csr"), np.append(sources[used], -1.0)

    def _reflects(self, axis: int, side: int) -> bool:
        state, end = self.model.continuous[axis], self.space.gradings[axis].marks.ends[side]
        is_passive = self.space.still[axis] or end.degenerate or self.model.constrains(state, side)
        return not (is_passive or isinstance(self.model.end(state, side), Value))

    def _allowed(self) -> np.ndarray:
        """A test function must vanish wherever mass leaves through an end."""
        found = np.ones(self.height, bool)
        for state, side in (x for x in self.model.ends if isinstance(self.model.end(*x), Value)):
            axis = self.model.dimensions.index(state)
            points = self.space.wall(axis, side, 400, np.random.default_rng(0))
            motion = cohort(self.value, self.weights, points, np.ones(1)).motion
            leaves = ((2 * side - 1) * motion.drift[axis] > 0) | (
                motion.diffusion.get((axis, axis), 0) > 0
            )
            if self.space.gradings[axis].marks.ends[side].degenerate:
                leaves |= self.space.gradings[axis].marks.ends[side].reachable
            index, values = self.splines.at(points, [()])
            for regime, here in enumerate(leaves):
                found[regime * self.each + index[here][values[()][here] > 0]] = False
        return found

    def _columns(self, cohort: Cohort) -> list[scipy.sparse.csc_array]:
        """For each regime, A f of every test function at each point that may hold mass."""
        motion, found = cohort.motion, []
        presence = {
            axes: to_numpy(x)[..., None]
            for axes, x in self.space.derivatives(cohort.presence).items()
        }
        index, splines = self.splines.at(cohort.place.points, list(presence))
        leaving = motion.death + motion.switches.sum(axis=1)
        factors = motion.factors() | {(): -leaving}
        for regime, used in enumerate(cohort.sizes > 0):
            own = {axes: x[regime] for axes, x in presence.items()}
            total = np.zeros(index.shape)
            for axes, factor in factors.items():
                # The derivative of a spline times the presence, by Leibniz's rule.
                splits = [(axes[:k], axes[k:]) for k in range(len(axes) + 1)] + [
                    (axes[1:], axes[:1])
                ] * (len(axes) > 1)
                total += factor[regime, :, None] * sum(splines[a] * own[b] for a, b in splits)
            parts = {regime: total}
            for other in np.flatnonzero(motion.switches[regime].any(axis=1)).tolist():
                parts[other] = (
                    motion.switches[regime, other, :, None] * splines[()] * presence[()][other]
                )
            rows = np.hstack([index + k * self.each for k in parts])
            found.append(matrix(rows[used], np.hstack(list(parts.values()))[used], self.height))
        return found

    def _entering(self, inside: Cohort) -> np.ndarray:
        if self.model.entry is None:
            return np.zeros(self.height)
        return self._tested(*entrants(self.value, self.weights, inside))

    def _tested(self, at: Cohort, flows: np.ndarray) -> np.ndarray:
        """Each test function, summed over these arrivals."""
        index, values = self.splines.at(at.place.points, [()])
        staying = flows * to_numpy(at.presence.value)
        return (matrix(index, values[()], self.each) @ staying.T).T.ravel()

    def weigh(self, masses: np.ndarray) -> None:
        """Measure changes of the masses against these."""
        gram = (self.flows.multiply(masses / masses.sum()).tocsr() @ self.flows.T).toarray()
        if self.value.exits:
            # The exit boundary leaves some test functions so few points that their rows are rough.
            parts = abs(self.flows).multiply(masses / masses.sum()).tocsr()
            gross, squares = parts.sum(axis=1), parts.power(2).sum(axis=1)
            roughness = (
                squares / (gross**2 + 1e-300) * (gross + np.abs(self.sources) / masses.sum())
            )
            gram[np.diag_indices_from(gram)] += roughness**2
        self.masses, self.sizes = masses, np.sqrt(gram.diagonal()) + 1e-300
        gram /= self.sizes[:, None] * self.sizes
        gram[np.diag_indices_from(gram)] = 1 + 1e-11
        self.factor = scipy.linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
        self.sizes *= masses.sum()

    def whitened(self, gaps: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(
            self.factor, (gaps.T / self.sizes).T, lower=True, check_finite=False
        )

    def pulled_back(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of the map from masses to rows."""
        half = scipy.linalg.solve_triangular(self.factor, rows, "T", lower=True, check_finite=False)
        return self.flows.T @ (half / self.sizes)

    def linear_part(self, masses: Tensor) -> Tensor:
        return _Linear.apply(masses, self)

    def rows(self, masses: np.ndarray) -> np.ndarray:
        return self.whitened(self.flows @ masses + self.sources)

    def correction(self, masses: np.ndarray) -> np.ndarray:
        """The least change of the masses that meets every row."""
        return -self.masses * self.masses.sum() * self.pulled_back(self.rows(masses))


def entrants(value: GeneralValue, weights: Weights, inside: Cohort) -> tuple[Cohort, np.ndarray]:
    """Where agents enter, and the flow at each of those points in each regime."""
    model = value.model
    if not isinstance(model.entry, Point):
        return inside, inside.sizes * inside.place.function("entry")
    place, rate = model.entry_point()
    at = cohort(value, weights, [np.array([place[x]]) for x in model.box], np.ones(1))
    is_there = np.all([at.place.states[x] == place[x] for x in model.states], axis=0)
    return at, rate * is_there.reshape(-1, 1)
