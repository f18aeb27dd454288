"""The generator of a diffusion, as the jump rates of a Markov chain on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import exprel

from ...models.arrays import Array
from ...models.errors import require_choice
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Generator:
    """Rates of a jump to the next node up and down each axis. No jump leaves the grid.

    Each array broadcasts to the grid, so a rate that depends on one state is stored once.
    """

    grid: Grid
    up: tuple[np.ndarray, ...]
    down: tuple[np.ndarray, ...]
    sweepable: bool
    """Whether at most the last state diffuses, so that line sweeps converge fast."""

    @classmethod
    def build(
        cls,
        grid: Grid,
        drift: Sequence[Array],
        volatility: Sequence[Array],
        scheme: str = "central",
    ) -> "Generator":
        """Discretise sum_k drift_k d/dx_k + volatility_k^2 / 2 d2/dx_k2 with reflecting ends.

        "central" adds only as much diffusion as keeps every rate non-negative: it is of second
        order where diffusion dominates a cell, and is upwinding where there is no diffusion.
        "upwind" is of first order everywhere, and drops the jumps that would leave the grid.
        "fitted" is exact where drift and volatility are constant (Il'in, 1969). It has the orders
        of "central", and keeps the ratio of masses across a barrier where that does not.
        """
        require_choice("scheme", scheme, ("central", "upwind", "fitted"))
        rates = [
            _axis_rates(grid.points[axis], axis, drift[axis], volatility[axis], scheme)
            for axis in range(len(grid.axes))
        ]
        up, down = zip(*rates, strict=True)
        return cls(grid, up, down, not any(np.any(each) for each in volatility[:-1]))

    def lines(self) -> tuple[np.ndarray, ...]:
        """Rates to the next and previous line and up and down along a line, for the kernels."""
        length = self.grid.shape[-1]
        across = (self.up[0], self.down[0]) if len(self.up) == 2 else (np.zeros(1), np.zeros(1))
        rates = map(np.atleast_2d, (*across, self.up[-1], self.down[-1]))
        return tuple(
            rate if rate.shape[1] == length else np.repeat(rate, length, axis=1) for rate in rates
        )

    def total_rate(self) -> np.ndarray:
        return np.broadcast_to(sum(self.up) + sum(self.down), self.grid.shape)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """A v."""
        result = np.zeros(self.grid.shape)
        for axis, lower, upper, up, down in self._links():
            step = np.diff(values, axis=axis)
            result[lower] += up * step
            result[upper] -= down * step
        return result

    def apply_transpose(self, masses: np.ndarray) -> np.ndarray:
        """The net inflow to each node."""
        result = np.zeros(self.grid.shape)
        for _, lower, upper, up, down in self._links():
            flow = up * masses[lower] - down * masses[upper]
            result[lower] -= flow
            result[upper] += flow
        return result

    def matrix(self) -> scipy.sparse.csr_array:
        """A as a sparse matrix over the nodes in C order."""
        shape = self.grid.shape
        diagonals, offsets = [-self.total_rate().ravel()], [0]
        for axis, (up, down) in enumerate(zip(self.up, self.down, strict=True)):
            stride = int(np.prod(shape[axis + 1 :]))
            diagonals.append(np.broadcast_to(up, shape).ravel()[:-stride])
            diagonals.append(np.broadcast_to(down, shape).ravel()[stride:])
            offsets += [stride, -stride]
        return scipy.sparse.diags_array(diagonals, offsets=offsets, format="csr")

    def _links(self) -> list[tuple[int, tuple[slice, ...], tuple[slice, ...], Array, Array]]:
        links = []
        for axis, (up, down) in enumerate(zip(self.up, self.down, strict=True)):
            before = (slice(None),) * axis
            lower, upper = (*before, slice(None, -1)), (*before, slice(1, None))
            links.append((axis, lower, upper, up[lower], down[upper]))
        return links


def _axis_rates(
    nodes: np.ndarray, axis: int, drift: Array, volatility: Array, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(nodes, axis=axis)
    ahead = np.concatenate([steps, steps.take([-1], axis)], axis)
    behind = np.concatenate([steps.take([0], axis), steps], axis)
    variance = np.square(volatility)
    first, last = ((slice(None),) * axis + (end,) for end in (0, -1))
    if scheme == "upwind" or not np.any(variance):
        up = (np.maximum(drift, 0) + variance / (ahead + behind)) / ahead
        down = (np.maximum(-drift, 0) + variance / (ahead + behind)) / behind
    elif scheme == "fitted":
        ahead[last] = behind[first] = 0
        up, down = _fitted_rates(drift, variance / 2, ahead, behind)
    else:
        monotone = np.maximum(variance, np.maximum(drift * ahead, -drift * behind))
        up = np.maximum(monotone + drift * behind, 0) / (ahead * (ahead + behind))
        down = np.maximum(monotone - drift * ahead, 0) / (behind * (ahead + behind))
        # An end node stands for half a cell.
        up[first] = (np.maximum(variance + drift * ahead, 0) / ahead**2)[first]
        down[last] = (np.maximum(variance - drift * behind, 0) / behind**2)[last]
    up[last] = 0
    down[first] = 0
    return np.ascontiguousarray(up), np.ascontiguousarray(down)


def _fitted_rates(
    drift: Array, diffusion: Array, ahead: np.ndarray, behind: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates that are exact on 1, x and exp(-x drift / diffusion)."""
    diffusion = np.maximum(diffusion, 1e-30 * np.abs(drift) * (ahead + behind))
    with np.errstate(all="ignore"):
        steepness = np.where(diffusion > 0, drift / diffusion, 0.0)
        peclets = -steepness * ahead, steepness * behind
        # With any diffusion at all, a jump against the drift stays possible.
        pulls = [np.maximum(1 / exprel(z), 1e-200 * (z < 1e20)) for z in peclets]
        shares = [
            np.where(np.abs(z) < 0.01, 0.5 - z / 12 + z**3 / 720, (1 - pull) / z)
            for z, pull in zip(peclets, pulls, strict=True)
        ]
        spread = diffusion / (ahead * shares[0] + behind * shares[1])
        return (
            np.where(ahead > 0, spread * pulls[0] / ahead, 0.0),
            np.where(behind > 0, spread * pulls[1] / behind, 0.0),
        )
