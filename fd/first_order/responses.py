"""On one grid: the linear responses to each aggregate state, as series in Laguerre's functions.

The prices solve the sequence-space equations of Auclert, Bardoczy, Rognlie and Straub (2021), with
the terms of a series in the place of dates. A step from one term to the next is that of Crank and
Nicolson, so there is no step in time, and no horizon.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.laguerre import Laguerre
from ..marching.at_rest import AtRest


class Responses(NamedTuple):
    """Each has the terms along its first axis, and the aggregate states along its last."""

    causes: np.ndarray
    totals: np.ndarray
    v: np.ndarray
    masses: np.ndarray


def _march(
    solve: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, pole: float, sources: np.ndarray
) -> Iterator[np.ndarray]:
    """The terms of u, if u_t + operator u = source. In reverse, they are those of -u_t."""
    u, last = np.zeros(sources.shape[1:]), 0.0
    for source in sources:
        u, last = u + solve(source - last - 2 * pole * inside[:, None] * u), source
        yield u


class Linearised:
    def __init__(self, rest: AtRest, basis: Laguerre) -> None:
        self.rest, self.basis, self.tangent = rest, basis, (tangent := rest.tangent)
        self.values, self.masses = (
            tangent.decay.solver(basis.pole),
            tangent.drain.solver(basis.pole),
        )

    def _backward(self, gains: np.ndarray) -> np.ndarray:
        terms = _march(self.values, self.tangent.decay.inside, self.basis.pole, gains[::-1])
        return np.array(list(terms))[::-1]

    def _impulse(self, first: np.ndarray) -> np.ndarray:
        return np.concatenate([first[None], np.zeros((self.basis.count - 1, *first.shape))])

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Of the conditions in the causes: (terms, conditions, terms, causes)."""
        tangent, (by_causes, by_totals, by_rates) = self.tangent, self.rest.gaps
        count, read, inside = self.basis.count, slice(by_totals.shape[1]), tangent.drain.inside
        # v and the inflow, so many terms before a cause; and a condition, so many after an inflow.
        v = self._backward(self._impulse(tangent.gain_by_prices)[::-1])[::-1]
        inflows = np.array([tangent.inflow_by_v @ x for x in v])
        inflows[0] += tangent.inflow_by_prices
        weights = self._impulse((by_totals @ tangent.totals_by_masses[read]).T)
        transposed = _march(lambda x: self.masses(x, "T"), inside, self.basis.pole, weights)  # type: ignore[call-arg]
        found = np.tensordot(np.array(list(transposed)), inflows * inside[:, None], (1, 1))
        found[0] += np.einsum("cn,knp->ckp", by_totals @ tangent.totals_by_v[read], v)
        found[0, :, 0] += by_causes + by_totals @ tangent.totals_by_prices[read]
        for n in range(1, count):
            found[n, :, 1:] += found[n - 1, :, :-1]
        for k, looks_back in enumerate(self.rest.looks_back):
            rates = self.basis.derivative if looks_back else -self.basis.derivative.T
            found[..., k] += rates[:, None] * by_rates[:, k, None]
        return found

    def responses(self, parameters: np.ndarray) -> Responses:
        """To those of the parameters that follow the shocks. They may have fewer terms."""
        tangent, (count, _, states) = self.tangent, parameters.shape
        prices = len(self.rest.causes) - parameters.shape[1]
        causes = np.concatenate([np.zeros((count, prices, states)), parameters], axis=1)
        if prices:
            slopes = self.jacobian[:count, :, :count]
            gaps = np.tensordot(slopes, causes, 2).reshape(count * prices, states)
            moves = np.linalg.solve(slopes[..., :prices].reshape(len(gaps), -1), -gaps)
            causes[:, :prices] = moves.reshape(count, prices, states)
        v, inside = self._backward(tangent.gain_by_prices @ causes), tangent.drain.inside
        inflows = np.array([tangent.inflow_by_v @ x for x in v]) + tangent.inflow_by_prices @ causes
        masses = np.array(
            list(_march(self.masses, inside, self.basis.pole, inflows * inside[:, None]))
        )
        if (
            usual := self.rest.level.masses
        ) is not None and not self.rest.step.problem.process.entry:
            # Nothing would take away what rounding adds to the mass.
            masses -= usual.reshape(-1, 1) * masses.sum(axis=1, keepdims=True) / usual.sum()
        totals = tangent.totals_by_prices @ causes + tangent.totals_by_v @ v
        return Responses(causes, totals + tangent.totals_by_masses @ masses, v, masses)
