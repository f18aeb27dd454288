"""The features of the distribution, and polynomials in them and in the shocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import perm

from ...problem.form import Shocks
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
    now, rate = economy.totals_by_masses, np.exp(np.log(shocks.linear.reversions).mean())
    rows = np.array([now, *(p * economy.discounted(now, p) for p in rate * np.array(POLES))])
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
        cls,
        economy: Economy,
        shocks: Shocks,
        shocked: Shocked,
        masses: np.ndarray,
        degree: int,
        **more: Any,
    ) -> Self:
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
        return cls(
            shocks, integrands, usual, variables.mean(axis=0), scales, orders, degree, **more
        )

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

    def factors(self, variables: np.ndarray, order: int) -> np.ndarray:
        """The powers of each variable up to the degree, or a derivative, along a new last axis."""
        powers = np.arange(self.degree + 1)
        return perm(powers, order) * variables[..., None] ** (powers - order).clip(0)

    def products(self, variables: np.ndarray, *by: int) -> np.ndarray:
        """Of one factor for each variable; or their derivatives by those with these places."""
        factors = self.factors(variables, 0)
        for k in by:
            factors[..., k, :] = self.factors(variables[..., k], by.count(k))
        return factors[..., np.arange(variables.shape[-1]), self.powers].prod(axis=-1)

    def _in_regimes(self, weights: np.ndarray, products: np.ndarray) -> np.ndarray:
        return (weights[..., None] * products[..., None, :]).reshape(*weights.shape[:-1], -1)

    def at(self, shocked: Shocked, masses: np.ndarray, *by: int) -> np.ndarray:
        """(dates, functions)."""
        variables = self.variables(shocked.continuous, masses)
        return self._in_regimes(shocked.regimes, self.products(variables, *by))

    def by_shocks(self, shocked: Shocked, masses: np.ndarray) -> np.ndarray:
        """The shocks' generator, applied to each function."""
        variables, first = self.variables(shocked.continuous, masses), len(self.integrands)
        products = self.products(variables)
        drifts, sizes = (
            np.array([self.shocks.of(role, x) for x in shocked.continuous]) / self.scales[first:]
            for role in ("drift", "volatility")
        )
        found = np.zeros(products.shape)
        for i, correlations in enumerate(self.shocks.correlations):
            found += drifts[:, [i]] * self.products(variables, first + i)
            for j, correlation in enumerate(correlations):
                covariance = correlation * sizes[:, [i]] * sizes[:, [j]]
                found += covariance / 2 * self.products(variables, first + i, first + j)
        switches = self._in_regimes(shocked.regimes @ self.generator, products)
        return switches + self._in_regimes(shocked.regimes, found)

    def rates(self, inflows: np.ndarray) -> np.ndarray:
        """At which the standardised features change: (dates, features)."""
        return inflows @ self.integrands.T / self.scales[: len(self.integrands)]

    def by_masses(self, shocked: Shocked, masses: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """The rate at which each function changes as the distribution moves."""
        variables = self.variables(shocked.continuous, masses)
        found = np.zeros((len(variables), len(self.powers)))
        for k, rates in enumerate(self.rates(inflows).T):
            found += rates[:, None] * self.products(variables, k)
        return self._in_regimes(shocked.regimes, found)
