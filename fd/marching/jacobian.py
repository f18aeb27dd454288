"""The derivative of the conditions at every date in the prices at every date.

It is the sequence-space Jacobian of Auclert, Bardoczy, Rognlie and Straub (2021). The dates are not
even, and the path may be far from a steady state, so each column has a linear sweep of its own.
That costs the square of the dates, and is done on a coarse grid, which serves for every finer one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...data.answers.dates import PRICE_STEP
from ...problem.prices import slopes_of_gaps, totals_read
from ..monotone.flow import entrants_on
from ..monotone.scheme import Nodes
from .stepping import Mesh, Path, Step
from .tangents import Tangent, tangent

MOST_ENTRIES = 2e7
"""Of the changes in inflow that are held at once."""


class LinearizedPath(NamedTuple):
    """The tangents of a path on some nodes, each with the date at which its step ends."""

    nodes: Nodes
    dates: np.ndarray
    tangents: Sequence[Tangent]

    @classmethod
    def along(cls, mesh: Mesh, path: Path, frozen: bool = False) -> "LinearizedPath":
        names = totals_read(mesh.problem)
        found = [
            tangent(mesh, mesh.date_of(n), quotes, step, masses, names, frozen)
            for n, (quotes, step, masses) in enumerate(
                zip(path.quotes, path.steps, path.masses[1:], strict=True)
            )
        ]
        return cls(mesh.nodes, mesh.dates[1:], found)

    @classmethod
    def at_rest(
        cls, mesh: Mesh, quotes: np.ndarray, step: Step, masses: np.ndarray | None
    ) -> "LinearizedPath":
        end = mesh.dates[-1]
        found = tangent(mesh, end, quotes, step, masses, totals_read(mesh.problem), False)
        return cls(mesh.nodes, np.array([end]), [found])

    def frozen(self) -> "LinearizedPath":
        """Without the response of the exit boundary, for agents who have no other choice."""
        none = scipy.sparse.csr_array(self.tangents[0].inflow_by_v.shape)
        return self._replace(tangents=[x._replace(inflow_by_v=none) for x in self.tangents])

    def at(self, t: float) -> Tangent:
        return self.tangents[int(np.searchsorted(self.dates[:-1], t * (1 - 1e-12)))]


class _Date:
    """One step of the linear sweeps. What needs no solve is exact for the mesh's own path."""

    def __init__(self, linearized: LinearizedPath, mesh: Mesh, path: Path, n: int) -> None:
        self.tangent = found = linearized.at(t := mesh.date_of(n))
        self.rate, quotes = 1 / mesh.lengths[n], path.quotes[n]
        self.values, self.masses = found.decay.solver(self.rate), found.drain.solver(self.rate)
        by_prices, self.by_totals, self.by_rates = slopes_of_gaps(
            path.steps[n].problem, path.scalars[n]
        )
        self.by_prices = (
            by_prices * mesh.quotes.slopes(quotes) + self.by_totals @ found.totals_by_prices
        )
        self.inflow_by_prices = inflow_by_prices(found, mesh, linearized.nodes, t, quotes)


def inflow_by_prices(
    tangent: Tangent, mesh: Mesh, nodes: Nodes, t: float, quotes: np.ndarray
) -> np.ndarray:
    """With that of the entrants, on the tangent's `nodes`."""

    def entrants(quotes: np.ndarray) -> np.ndarray:
        flows = entrants_on(mesh.problem.at_date(t, mesh.quotes.prices(quotes)), nodes)
        return np.ravel(flows)  # type: ignore[arg-type]

    if not mesh.problem.process.entry:
        return tangent.inflow_by_prices
    steps, here = PRICE_STEP * mesh.quotes.sizes(quotes), entrants(quotes)
    changes = np.transpose([entrants(quotes + x) - here for x in np.diag(steps)])
    return tangent.inflow_by_prices + changes / steps


def _columns(dates: Sequence[_Date], first: int, last: int) -> np.ndarray:
    """For the prices of the steps from `first` up to `last`."""
    size, count = dates[0].inflow_by_prices.shape
    found, inflows = np.zeros((len(dates), count, (last - first) * count)), {}
    v = np.zeros((size, found.shape[2]))
    for n in reversed(range(last)):
        date, tangent, known = dates[n], dates[n].tangent, max(n - first, 0) * count
        own = slice(known, known + count * (n >= first))
        gain = v[:, known:] * (date.rate * tangent.decay.inside[:, None])
        gain[:, : own.stop - known] += tangent.gain_by_prices[:, : own.stop - known]
        v[:, known:] = date.values(gain)
        inflows[n], found[n] = tangent.inflow_by_v @ v, date.by_totals @ tangent.totals_by_v @ v
        if n >= first:
            inflows[n][:, own] += date.inflow_by_prices
            found[n][:, own] += date.by_prices
    masses = np.zeros(v.shape)
    for n, date in enumerate(dates):
        masses = date.masses(
            (date.rate * masses + inflows.pop(n, 0)) * date.tangent.drain.inside[:, None]
        )
        found[n] += date.by_totals @ date.tangent.totals_by_masses @ masses
    return found.reshape(len(dates) * count, -1)


def jacobian(linearized: LinearizedPath, mesh: Mesh, path: Path) -> np.ndarray:
    """With the dates running slowest, along both the rows and the columns."""
    dates = [_Date(linearized, mesh, path, n) for n in range(len(path.steps))]
    width = max(int(MOST_ENTRIES / len(dates) / dates[0].inflow_by_prices.size), 1)
    firsts = range(0, len(dates), width)
    found = np.hstack([_columns(dates, k, min(k + width, len(dates))) for k in firsts])
    count, slopes = len(mesh.quotes.names), np.array(list(map(mesh.quotes.slopes, path.quotes)))
    for name in mesh.problem.rates:
        k = mesh.quotes.names.index(name)
        by_rate = np.array([date.by_rates[:, k] for date in dates])
        rates = mesh.differences(name) * slopes[:, k]
        found[:, k::count] += (by_rate[:, :, None] * rates[:, None]).reshape(len(found), -1)
    return found
