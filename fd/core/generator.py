"""The generator of a diffusion, as the jump rates of a Markov chain on a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.special import exprel

from ...models.arrays import Array
from ...models.errors import require_choice
from .grid import Grid
from .landing import Landing


@dataclass(frozen=True, eq=False)
class Generator:
    """The generator of a diffusion on a grid, as the rates of a Markov chain.

    `Generator.build` makes one from a drift and a volatility. No move leaves the grid. Each array
    broadcasts to the grid, so a rate that depends on one state is stored once.

    Args:
        grid: The nodes.
        up: Along each state, the rate of moving to the next node.
        down: Along each state, the rate of moving to the previous node.
        sweepable: Whether at most the last state has a volatility.
        switches: The moves between regimes.
        wide: The rates of any other moves, as a sparse matrix.
        far: The model's own jumps.
        has_tails: Whether very small masses are wanted to their own digits.

    Example:
        >>> grid = fd.Grid.uniform([(0.0, 1.0)], [101])
        >>> generator = fd.Generator.build(grid, drift=[0.0], volatility=[0.2])
        >>> bool(np.allclose(generator.matrix().sum(axis=1), 0))
        True
    """

    grid: Grid
    up: tuple[np.ndarray, ...]
    down: tuple[np.ndarray, ...]
    sweepable: bool
    """Whether at most the last state diffuses, so that line sweeps converge fast."""
    switches: tuple[tuple[int, int, np.ndarray], ...] = ()
    """Jumps between regimes, whose axes come last: the axis, the step along it, and the rates."""
    wide: scipy.sparse.csr_array | None = None
    """The rates of any other jumps, over the nodes in C order."""
    far: tuple[tuple[np.ndarray, Landing], ...] = ()
    """The model's own jumps: the rates at which each comes, and where it lands."""
    has_tails: bool = False
    """Whether masses many decades below the largest are wanted to their own digits."""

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
            axis_rates(grid, axis, drift[axis], volatility[axis], scheme)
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

    def jumps(self) -> list[tuple[int, int, np.ndarray]]:
        """The axis, the step and the rates of every jump along one axis."""
        ways = enumerate(zip(self.up, self.down, strict=True))
        steps = [x for axis, (up, down) in ways for x in ((axis, 1, up), (axis, -1, down))]
        return [*steps, *self.switches]

    def far_rate(self) -> np.ndarray | float:
        return sum((rates * landing.chance for rates, landing in self.far), 0.0)

    def landed(self, values: np.ndarray) -> np.ndarray:
        """The rate of each of the model's own jumps times the mean of v after it, summed."""
        return sum((x * to.mean(values) for x, to in self.far), np.zeros(self.grid.shape))

    def arrivals(self, masses: np.ndarray) -> np.ndarray:
        """The flow that those jumps bring to each node."""
        return sum((to.arrivals(x * masses) for x, to in self.far), np.zeros(self.grid.shape))

    def total_rate(self) -> np.ndarray:
        total = np.zeros(self.grid.shape) + self.far_rate()
        for _, _, rates in self.jumps():
            total += rates
        return total if self.wide is None else total + self.wide.sum(axis=1).reshape(total.shape)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """A v."""
        result = self.landed(values)
        if self.far:
            result -= self.far_rate() * values
        for starts, ends, rates in self._links():
            result[starts] += rates * (values[ends] - values[starts])
        return result if self.wide is None else result + self._by_wide(self.wide, values)

    def apply_transpose(self, masses: np.ndarray) -> np.ndarray:
        """The net inflow to each node."""
        result = self.arrivals(masses)
        if self.far:
            result -= self.far_rate() * masses
        for starts, ends, rates in self._links():
            result[starts] -= (flow := rates * masses[starts])
            result[ends] += flow
        return result if self.wide is None else result + self._by_wide(self.wide.T, masses)

    def times(self, factors: np.ndarray) -> "Generator":
        """With all rates out of each node multiplied by its factor."""
        return replace(
            self,
            up=tuple(x * factors for x in self.up),
            down=tuple(x * factors for x in self.down),
            sweepable=False,
            switches=tuple((axis, step, x * factors) for axis, step, x in self.switches),
            wide=None if self.wide is None else self.wide.multiply(factors.reshape(-1, 1)).tocsr(),
            far=tuple((x * factors, landing) for x, landing in self.far),
        )

    def _by_wide(self, rates: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
        assert self.wide is not None
        flat = values.ravel()
        return (rates @ flat - self.wide.sum(axis=1) * flat).reshape(values.shape)

    def matrix(self) -> scipy.sparse.csr_array:
        """A as a sparse matrix over the nodes in C order. Far jumps may make it dense."""
        shape, diagonals = self.grid.shape, {0: -self.total_rate().ravel()}
        for axis, step, rates in self.jumps():
            offset, flat = (
                step * int(np.prod(shape[axis + 1 :])),
                np.broadcast_to(rates, shape).ravel(),
            )
            diagonals[offset] = diagonals.get(offset, 0) + (
                flat[:-offset] if step > 0 else flat[-offset:]
            )
        found = scipy.sparse.diags_array(
            list(diagonals.values()), offsets=list(diagonals), format="csr"
        )
        for rates, landing in self.far:
            found += scipy.sparse.diags_array(rates.ravel()) @ landing.formed()
        return found if self.wide is None else found + self.wide

    def _links(self) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...], np.ndarray]]:
        """The nodes at which each kind of jump starts and ends, and its rates."""
        for axis, step, rates in self.jumps():
            lower, upper = (
                (slice(None),) * axis + (x,) for x in (slice(-abs(step)), slice(abs(step), None))
            )
            yield (lower, upper, rates[lower]) if step > 0 else (upper, lower, rates[upper])


def axis_rates(
    grid: Grid, axis: int, drift: Array, volatility: Array, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    """The rates up and down one axis, by one of the schemes of `Generator.build`."""
    behind, ahead = grid.steps[axis]
    variance = np.square(volatility)
    first, last = ((slice(None),) * axis + (end,) for end in (0, -1))
    if not np.any(variance):
        up, down = np.maximum(drift, variance) / ahead, np.maximum(-drift, variance) / behind
    elif scheme == "upwind":
        up = (np.maximum(drift, 0) + variance / (ahead + behind)) / ahead
        down = (np.maximum(-drift, 0) + variance / (ahead + behind)) / behind
    elif scheme == "fitted":
        ahead, behind = ahead.copy(), behind.copy()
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
            np.where(np.abs(z) < 0.01, 0.5 - z * (1 / 12 - z * z / 720), (1 - pull) / z)
            for z, pull in zip(peclets, pulls, strict=True)
        ]
        spread = diffusion / (ahead * shares[0] + behind * shares[1])
        return (
            np.where(ahead > 0, spread * pulls[0] / ahead, 0.0),
            np.where(behind > 0, spread * pulls[1] / behind, 0.0),
        )
