"""The features of the distribution, and polynomials in them and in the shocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.mesh import resample
from ...models.declared.fluctuations.shocks import Shocks
from .economy import Economy
from .shocks import Shocked, joint_generator

POLES = (1 / 16, 0.25, 1.0, 4.0)
"""The rates at which future moments are discounted, over the shocks' rate of reversion."""
OF_THE_OTHERS = 0.1
"""The weight of a moment that no condition reads. It matters only for its own long-run mean."""
AT_REST = 1e-8
"""A moment that moves by less than this share of its size moves by rounding."""
MOST_FEATURES, LEAST_FEATURE = 6, 1e-4
"""The second is a share of the largest."""


def _candidates(economy: Economy, shocks: Shocks, changes: np.ndarray) -> np.ndarray:
    """Rows that give each moment from the masses, and its discounted future in the steady state."""
    tangent, rate = economy.rest.tangent, np.exp(np.log(shocks.linear.reversions).mean())
    now = tangent.totals_by_masses
    futures = [p * tangent.drain.solver(p)(now.T, "T").T for p in rate * np.array(POLES)]  # type: ignore[call-arg]
    rows = np.array([now, *futures])
    sizes = (rows @ changes.T).std(axis=-1).max(axis=0)
    moves = sizes > AT_REST * np.abs(now) @ economy.steady.masses.ravel()
    weights = np.where(np.arange(len(now)) < len(economy.read), 1.0, OF_THE_OTHERS)
    return (rows[:, moves] * (weights[moves] / sizes[moves])[:, None]).reshape(-1, now.shape[1])


@dataclass(frozen=True, eq=False)
class Basis:
    """In each regime, the monomials of the features and of the continuous shocks.

    The features are the principal components of the moments and their expected futures, over the
    simulated distributions. One that is ten times smaller than another counts one degree more. So
    a higher `degree` adds both powers and features.
    """

    shocks: Shocks
    integrands: np.ndarray
    """(features, nodes). Each feature is a sum over the masses' gaps from the steady state."""
    usual: np.ndarray
    """The steady state's masses."""
    centres: np.ndarray
    scales: np.ndarray
    """With `centres`, they standardise the features, and then the continuous shocks."""
    orders: np.ndarray
    """What a power of each counts toward the degree."""
    degree: int

    @classmethod
    def fitted(
        cls, economy: Economy, shocks: Shocks, shocked: Shocked, masses: np.ndarray, degree: int
    ) -> "Basis":
        changes = masses - (usual := economy.steady.masses.ravel())
        rows = _candidates(economy, shocks, changes)
        _, sizes, mixes = np.linalg.svd((changes - changes.mean(axis=0)) @ rows.T, False)
        sizes = sizes[sizes > LEAST_FEATURE * sizes[:1]][:MOST_FEATURES]
        integrands = mixes[: sizes.size] @ rows
        variables = np.hstack([changes @ integrands.T, shocked.continuous])
        scales = variables.std(axis=0)
        # A shock with no volatility may stand still.
        orders = np.append(1 + np.log10(sizes[:1] / sizes), np.ones(len(shocks.ranges)))
        orders[scales == 0], scales[scales == 0] = np.inf, 1.0
        return cls(shocks, integrands, usual, variables.mean(axis=0), scales, orders, degree)

    def on(self, old: Economy, new: Economy) -> "Basis":
        """The same functions on another grid."""
        grids = old.mesh.nodes.grid, new.mesh.nodes.grid
        rows = self.integrands.T.reshape(*grids[0].shape, len(self.integrands))
        rows = resample(rows, *(x.axes[:1] for x in grids))
        usual = new.steady.masses.ravel()
        return replace(self, integrands=rows.reshape(usual.size, -1).T, usual=usual)

    @cached_property
    def powers(self) -> np.ndarray:
        """(monomials, variables)."""
        found: list[tuple[tuple[int, ...], float]] = [((), self.degree + 0.5)]
        for order in self.orders.clip(1, self.degree + 1):
            found = [
                ((*own, k), left - k * order)
                for own, left in found
                for k in range(int(left / order) + 1)
            ]
        return np.array([own for own, _ in found], int).reshape(len(found), -1)

    @cached_property
    def generator(self) -> np.ndarray:
        return joint_generator(self.shocks)

    @property
    def features(self) -> int:
        """The number that are in use."""
        return int(self.powers[:, : len(self.integrands)].any(axis=0).sum())

    def variables(self, continuous: np.ndarray, masses: np.ndarray) -> np.ndarray:
        own = np.hstack([(masses - self.usual) @ self.integrands.T, continuous])
        return (own - self.centres) / self.scales

    def monomials(self, variables: np.ndarray, *by: int) -> np.ndarray:
        """Or their derivatives by the variables with these places."""
        powers, factors = self.powers.copy(), np.ones(len(self.powers))
        for k in by:
            factors *= powers[:, k]
            powers[:, k] = (powers[:, k] - 1).clip(0)
        return factors * np.prod(variables[..., None, :] ** powers, axis=-1)

    def _in_regimes(self, weights: np.ndarray, monomials: np.ndarray) -> np.ndarray:
        return (weights[:, :, None] * monomials[:, None]).reshape(len(weights), -1)

    def at(self, shocked: Shocked, masses: np.ndarray) -> np.ndarray:
        """(dates, functions)."""
        own = np.eye(len(self.generator))[shocked.regimes]
        return self._in_regimes(own, self.monomials(self.variables(shocked.continuous, masses)))

    def by_shocks(self, shocked: Shocked, masses: np.ndarray) -> np.ndarray:
        """The shocks' generator, applied to each function."""
        variables, first = self.variables(shocked.continuous, masses), len(self.integrands)
        monomials, own = self.monomials(variables), np.eye(len(self.generator))[shocked.regimes]
        drifts, sizes = (
            np.array([self.shocks.of(role, x) for x in shocked.continuous]) / self.scales[first:]
            for role in ("drift", "volatility")
        )
        found = np.zeros(monomials.shape)
        for i, correlations in enumerate(self.shocks.correlations):
            found += drifts[:, [i]] * self.monomials(variables, first + i)
            for j, correlation in enumerate(correlations):
                covariance = correlation * sizes[:, [i]] * sizes[:, [j]]
                found += covariance / 2 * self.monomials(variables, first + i, first + j)
        switches = self._in_regimes(self.generator[shocked.regimes], monomials)
        return switches + self._in_regimes(own, found)

    def by_masses(self, shocked: Shocked, masses: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """The rate at which each function changes as the distribution moves."""
        variables = self.variables(shocked.continuous, masses)
        found = np.zeros((len(variables), len(self.powers)))
        for k, integrand in enumerate(self.integrands):
            found += (inflows @ integrand / self.scales[k])[:, None] * self.monomials(variables, k)
        return self._in_regimes(np.eye(len(self.generator))[shocked.regimes], found)
