"""The distribution of one variable, from its values and the masses at the nodes of a grid."""

from bisect import bisect_left
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from .declared.parts import Gini, Quantile, Statistic, TopShare
from .quadrature import Discrete

LEAST_MEAN = 1e-4
"""Of the mean size. A smaller mean is taken for zero, of which no share can be given."""
ROUNDING = 1e-12
"""Of the mass."""
BANDWIDTH = 0.01
"""The density at a quantile is measured over this share of the mass on each side."""


class Law:
    """Quantiles read the density as linear between the nodes.

    So the mass of a node is spread as a triangle, out to the values at its neighbours. That of an
    end which may hold an atom stays on the end. All results are of second order in the steps.
    """

    def __init__(
        self,
        axes: Mapping[str, np.ndarray],
        values: np.ndarray,
        masses: np.ndarray,
        atoms: Collection[tuple[str, int]] = (),
        mean: float | None = None,
    ) -> None:
        """A `mean` that is given takes in a tail beyond the nodes."""
        self.axes, self.atoms, self.shaped = axes, atoms, np.broadcast_to(values, masses.shape)
        self.values, self.shares = self.shaped.ravel(), masses.ravel() / masses.sum()
        plain = float(self.shares @ self.values)
        self.mean = plain if mean is None else mean
        self.beyond = self.mean - plain
        """What the tail adds to the mean."""

    @cached_property
    def _reaches(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each node's triangle goes down, and up. Those of several states add in square."""
        down, up = np.zeros((2, *self.shaped.shape))
        for axis, (state, x) in enumerate(self.axes.items()):
            if isinstance(x, Discrete):
                continue
            rises = np.diff(self.shaped.swapaxes(0, axis), axis=0)
            none = np.zeros_like(rises[:1])
            behind, ahead = np.concatenate([none, -rises]), np.concatenate([rises, none])
            for side in (side for name, side in self.atoms if name == state):
                behind[-side] = ahead[-side] = 0
            down += np.minimum(behind, ahead).clip(max=0).swapaxes(0, axis) ** 2
            up += np.maximum(behind, ahead).clip(min=0).swapaxes(0, axis) ** 2
        return np.sqrt(down).ravel(), np.sqrt(up).ravel()

    def _below(self, level: float, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The share of each of these nodes' mass that is at or below a level."""
        gaps, (down, up) = level - self.values[nodes], (x[nodes] for x in self._reaches)
        reach = np.where(gaps < 0, down, up)
        outer = (reach - np.abs(gaps)).clip(0) ** 2 / (reach * (down + up) + 1e-300)
        return np.where(gaps < 0, outer, 1 - outer)

    def quantile(self, share: float) -> float:
        # Only nodes near the quantile of the point masses can lie on both sides of the true one.
        (down, up), (order, totals) = self._reaches, self._ranked
        k = min(int(np.searchsorted(totals, share - ROUNDING)), order.size - 1)
        lows, highs = self.values - down, self.values + up
        low, high = lows[order[k:]].min(), highs[order[: k + 1]].max()
        near = np.flatnonzero((highs >= low) & (lows <= high))
        wanted = share - ROUNDING - self.shares[highs < low].sum()

        def excess(level: float) -> float:
            return float(self.shares[near] @ self._below(level, near) - wanted)

        knots = np.unique([lows[near], self.values[near], highs[near]])
        k = min(bisect_left(knots, 0.0, key=excess), knots.size - 1)
        if not k:
            return float(knots[0])
        # Between two knots the distribution function is a parabola, and on one it may jump.
        width = knots[k] - knots[k - 1]
        first, second, third = (excess(knots[k - 1] + width * x / 3) for x in range(3))
        bend = 4.5 * (first - 2 * second + third)
        slope = 3 * (second - first) - bend / 3
        if first + slope + bend <= 0:
            return float(knots[k])
        root = -2 * first / (slope + np.sqrt(max(slope**2 - 4 * bend * first, 0)))
        return float(knots[k - 1] + width * root)

    @cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes by rising value, and the mass up to each."""
        order = np.argsort(self.values, kind="stable")
        return order, self.shares[order].cumsum()

    def _distances(self, levels: np.ndarray) -> np.ndarray:
        """E|level - X|."""
        order, totals = self._ranked
        places = np.searchsorted(self.values[order], levels, "right")
        masses, sums = (
            np.append(0, totals),
            np.append(0, (self.shares * self.values)[order].cumsum()),
        )
        below = levels * masses[places] - sums[places]
        return 2 * below + sums[-1] - levels + abs(self.beyond)

    @property
    def has_shares(self) -> bool:
        return bool(LEAST_MEAN * (self.shares @ np.abs(self.values)) < self.mean < np.inf)

    def _above(self, share: float, levels: np.ndarray) -> np.ndarray:
        """Its mean is what the top `share` hold, which splits any atom (Rockafellar and Uryasev,
        2002). An error in the quantile enters it only in square."""
        quantile = self.quantile(1 - share)
        return share * quantile + (levels - quantile).clip(0) + max(self.beyond, 0)

    def of(self, statistic: Statistic) -> float:
        """NaN for a share of a total that is not positive."""
        if isinstance(statistic, Quantile):
            return self.quantile(statistic.share)
        if not self.has_shares:
            return np.nan
        if isinstance(statistic, TopShare):
            return float(self.shares @ self._above(statistic.share, self.values)) / self.mean
        assert isinstance(statistic, Gini)
        return (
            (float(self.shares @ self._distances(self.values)) + abs(self.beyond)) / 2 / self.mean
        )

    def influence(self, statistic: Statistic, values: np.ndarray) -> np.ndarray:
        """At the nodes, the function whose mean moves as the statistic does, to first order.

        It is the influence function of Hampel (1974), up to a constant, at these `values`.
        """
        levels, own = values.ravel(), self.of(statistic)
        if isinstance(statistic, Quantile):
            shares = np.clip(statistic.share + np.array([-BANDWIDTH, BANDWIDTH]), 1e-6, 1 - 1e-6)
            low, high = map(self.quantile, shares)
            found = (levels.clip(low, high) - own) / np.ptp(shares)
        elif isinstance(statistic, TopShare):
            found = (self._above(statistic.share, levels) - own * levels) / self.mean
        else:
            found = (self._distances(levels) - own * (levels + self.mean)) / self.mean
        return found.reshape(values.shape)

    def lorenz_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Shares of the agents from the bottom, and the share of the total that they hold."""
        order, totals = self._ranked
        held = (self.shares * self.values)[order].cumsum() / self.mean
        return np.append(0, totals), np.append(0, held)
