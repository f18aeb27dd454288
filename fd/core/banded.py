"""The elimination without subtraction, for grids that are long and thin: a band of rates."""

from math import prod

import numpy as np

from .elimination import NO_WAY_OUT
from .generator import Generator
from .kernels import kernel


@kernel(error_model="numpy", fastmath={"contract", "reassoc"})
def _factor(
    offsets: np.ndarray, rates: np.ndarray, leak: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pivots, and a band: each node's rates to earlier nodes and its chances of later ones."""
    count, width = leak.size, np.abs(offsets).max()
    band, pivots = np.zeros((count, 2 * width + 1)), np.empty(count)
    for i in range(count):
        if stops[i]:
            leak[i] = pivots[i] = 1.0
            continue
        least = 0.0
        for k in range(offsets.size):
            band[i, width + offsets[k]] += rates[k, i]
            least += NO_WAY_OUT * rates[k, i]
        for back in range(min(i, width), 0, -1):
            rate = band[i, width - back]
            if rate != 0:
                leak[i] += rate * leak[i - back]
                # With unsigned indices, Numba need not check for negative ones.
                for j in range(width + 1, 2 * width + 1):
                    band[i, np.uint64(j - back)] += rate * band[i - back, np.uint64(j)]
        total = leak[i]
        for j in range(width + 1, 2 * width + 1):
            total += band[i, np.uint64(j)]
        pivots[i], inverse = (total, 1 / total) if total > least else (0.0, 0.0)
        leak[i] = leak[i] * inverse if total > least else 1.0
        for j in range(width + 1, 2 * width + 1):
            band[i, np.uint64(j)] *= inverse
    return band, pivots


@kernel(error_model="numpy", fastmath={"contract", "reassoc"})
def _values(band: np.ndarray, pivots: np.ndarray, values: np.ndarray) -> None:
    count, width = values.size, band.shape[1] // 2
    for i in range(count):
        total = values[i]
        for back in range(1, min(i, width) + 1):
            total += band[i, width - back] * values[i - back]
        values[i] = total / pivots[i]
    for i in range(count - 1, -1, -1):
        total = values[i]
        for ahead in range(1, min(count - 1 - i, width) + 1):
            total += band[i, width + ahead] * values[i + ahead]
        values[i] = total


@kernel(error_model="numpy", fastmath={"contract"})
def _masses(band: np.ndarray, pivots: np.ndarray, masses: np.ndarray, rescale: bool) -> None:
    """With `rescale`, the masses keep their ratios and stay finite."""
    count, width = masses.size, band.shape[1] // 2
    for i in range(count):
        for ahead in range(1, min(count - 1 - i, width) + 1 if masses[i] and not rescale else 0):
            masses[i + ahead] += band[i, width + ahead] * masses[i]
    for i in range(count - 1, -1, -1):
        # Subnormal numbers in the far tails would slow every later step.
        masses[i] = masses[i] / pivots[i] if masses[i] > 1e-290 else 0.0
        if rescale and masses[i] > 1e20:
            masses[max(i - width, 0) :] /= masses[i]
        for back in range(1, min(i, width) + 1):
            masses[i - back] += band[i, width - back] * masses[i]


class Banded:
    """The factors of discount - A. The longest state runs slowest, to keep the band narrow."""

    def __init__(
        self, generator: Generator, discount: float | np.ndarray, stops: np.ndarray
    ) -> None:
        self.shape, self.stops = generator.grid.shape, stops.reshape(generator.grid.shape)
        self.slowest = self.shape.index(max(self.shape[: len(generator.up)]))
        sizes = self.stops.swapaxes(0, self.slowest).shape
        strides = [prod(sizes[k + 1 :]) for k in range(len(sizes))]
        strides[0], strides[self.slowest] = strides[self.slowest], strides[0]
        jumps = generator.jumps()
        rates = np.empty((len(jumps), *sizes))
        for row, (_, _, rate) in zip(rates, jumps, strict=True):
            row.swapaxes(0, self.slowest)[...] = rate
        offsets = np.array([strides[axis] * step for axis, step, _ in jumps])
        leak, flat = self._flat(discount), self.stops.swapaxes(0, self.slowest).flatten()
        self.band, self.pivots = _factor(offsets, rates.reshape(len(jumps), -1), leak, flat)

    @staticmethod
    def width(generator: Generator) -> int:
        shape = generator.grid.shape
        return prod(shape) // max(shape[: len(generator.up)])

    def _flat(self, values: float | np.ndarray) -> np.ndarray:
        return np.full(self.shape, values, float).swapaxes(0, self.slowest).ravel()

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        sizes = self.stops.swapaxes(0, self.slowest).shape
        return np.ascontiguousarray(values.reshape(sizes).swapaxes(0, self.slowest))

    @property
    def closed_classes(self) -> int:
        return int(np.count_nonzero(self.pivots == 0))

    def values(self, payoff: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
        _values(
            self.band, self.pivots, found := self._flat(np.where(self.stops, on_stopping, payoff))
        )
        return self._on_grid(found)

    def masses(self, source: np.ndarray) -> np.ndarray:
        _masses(self.band, self.pivots, found := self._flat(source.reshape(self.shape)), False)
        return np.where(self.stops, 0.0, self._on_grid(found))

    def invariant_masses(self) -> np.ndarray:
        found = 1.0 * (self.pivots == 0)
        _masses(self.band, self.pivots + found, found, True)
        return self._on_grid(found / found.sum())
