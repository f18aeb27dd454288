"""A network of radial units on the unit cube, with one unit for each point that has data.

    f(p) = mean + sum_k a_k / (1 + |u(p) - u(p_k)|^2)

u stretches each axis. It and a ridge on the weights a maximise the likelihood of a Gaussian process
with this kernel, and that process's variance gives the shape of the error (Rasmussen and Williams,
2006, sections 2.2 and 5.4). The size of the error comes from leaving out each point in turn.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import exprel

RIDGES = np.logspace(-15, -1, 29)
"""Those that are tried, for each point. Rounding hides the smallest."""
LENGTH_STEP, FOLD_STEP, FARTHEST, SWEEPS = 0.3, 0.45, 6.0, 4
"""Of the search for the stretches, which are all in logs."""
BEYOND = 1e-6
"""Outside the box of its points, the network is continued so far, and is then constant."""
WORTHWHILE = 0.3
"""The least gain in log likelihood for which the search moves."""
CONSTANT = 1e-13
"""Data that vary by less than this share of their size are taken for a constant."""
CHUNK = 256
"""Points, so that their units stay in the processor's cache."""


class Stretch(NamedTuple):
    """u = log(1 + t (exp(folds) - 1)) / (folds exp(lengths)), which suits a pole beyond an end.

    t runs from zero to one over the points that have data.
    """

    lengths: np.ndarray
    folds: np.ndarray

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count), np.zeros(count))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        curved = np.log1p(t * np.expm1(self.folds)) / np.where(self.folds, self.folds, 1)
        return np.where(self.folds, curved, t) / np.exp(self.lengths)

    def slopes(self, t: np.ndarray) -> np.ndarray:
        return exprel(self.folds) / (1 + t * np.expm1(self.folds)) / np.exp(self.lengths)

    def moves(self) -> np.ndarray:
        """Those of a sweep: all lengths together, and then each length and each fold alone."""
        steps = np.repeat([LENGTH_STEP, FOLD_STEP], self.lengths.size)
        together = steps * np.repeat([1, 0], self.lengths.size)
        return np.vstack([together, np.diag(steps)]).reshape(-1, 2, self.lengths.size)


class Units:
    """The hidden layer, with the eigenvectors of its values at its own points."""

    def __init__(self, stretch: Stretch, shares: np.ndarray) -> None:
        self.stretch, self.low = stretch, shares.min(axis=0)
        self.spans = np.ptp(shares, axis=0).clip(BEYOND)
        self.centres = self.inputs(shares)
        squares = (self.centres**2).sum(axis=1)
        self._terms = np.vstack([-2 * self.centres.T, 1 + squares, np.ones(len(shares))])
        eigenvalues, self.vectors = np.linalg.eigh(self(shares))
        self.eigenvalues = eigenvalues.clip(0)

    def _t(self, shares: np.ndarray) -> np.ndarray:
        return ((shares - self.low) / self.spans).clip(-BEYOND, 1 + BEYOND)

    def inputs(self, shares: np.ndarray) -> np.ndarray:
        return self.stretch(self._t(shares))

    def slopes_of_inputs(self, shares: np.ndarray) -> np.ndarray:
        return self.stretch.slopes(self._t(shares)) / self.spans

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """Shaped (points, units). One product of matrices gives all the squared distances."""
        u = self.inputs(shares)
        found = np.column_stack([u, np.ones(len(u)), (u**2).sum(axis=1)]) @ self._terms
        return np.reciprocal(found, out=found)


class Fit:
    """The output layer for some data, shaped (units, columns). The columns share one ridge."""

    def __init__(self, units: Units, data: np.ndarray) -> None:
        self.units, count = units, len(data)
        self._modes = units.vectors.T @ (data - data.mean(axis=0))
        energies = (self._modes**2).sum(axis=1)
        self.is_constant = bool(energies.sum() <= CONSTANT**2 * (data**2).sum())
        inverses = 1 / (units.eigenvalues + count * RIDGES[:, None])
        misfits = (count * np.log(inverses @ energies + 1e-300) - np.log(inverses).sum(axis=1)) / 2
        best = -1 if self.is_constant else misfits.argmin()
        self.ridge, self.inverse = count * RIDGES[best], inverses[best]
        self.misfit = 0.0 if self.is_constant else float(misfits[best])
        """Minus the log likelihood, but for a constant."""

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The miss at each point if that were left out, and its variance (Dubrule, 1983)."""
        variances = 1 / (self.units.vectors**2 @ self.inverse)
        weights = self.units.vectors @ (self.inverse[:, None] * self._modes)
        return np.linalg.norm(weights, axis=1) * variances, variances

    @property
    def misses(self) -> np.ndarray:
        return self._left_out[0]

    def layer(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the weights, for these or any other columns at the same points."""
        vectors, mean = self.units.vectors, data.mean(axis=0)
        return mean, vectors @ (self.inverse[:, None] * (vectors.T @ (data - mean)))

    def influences(self, shares: np.ndarray) -> np.ndarray:
        """The weight of each point's data in the network's value: (points, units)."""
        vectors = self.units.vectors
        found = (self.units(shares) @ vectors * self.inverse) @ vectors.T
        return found + (1 - found.sum(axis=1, keepdims=True)) / len(vectors)

    def errors(self, shares: np.ndarray) -> np.ndarray:
        """The process's standard deviation, scaled to cover every miss of a point left out."""
        misses, variances = self._left_out
        explained = (self.units(shares) @ self.units.vectors) ** 2 @ self.inverse
        return np.sqrt((1 - explained).clip(0) + self.ridge) * (misses / np.sqrt(variances)).max()

    def with_slopes(self, data: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one column: its values at many points, and their derivatives in the shares."""
        (mean, weights), units = self.layer(data), self.units
        values, sums = np.full(len(shares), mean), np.zeros((len(shares), 1 + shares.shape[1]))
        factors = np.column_stack([weights, weights * units.centres])
        for start in range(0, 0 if self.is_constant else len(shares), CHUNK):
            own = units(shares[start : start + CHUNK])
            values[start : start + CHUNK] += own @ weights[:, 0]
            sums[start : start + CHUNK] = np.square(own, out=own) @ factors
        in_u = 2 * (sums[:, 1:] - sums[:, :1] * units.inputs(shares))
        return values, in_u * units.slopes_of_inputs(shares)


def tuned(stretch: Stretch, shares: np.ndarray, data: list[np.ndarray]) -> Stretch:
    """A likelier stretch for some sets of columns, by a search along each axis in turn."""

    def misfit(trial: Stretch) -> float:
        units = Units(trial, shares)
        return sum(Fit(units, x).misfit for x in data)

    def along(move: np.ndarray, best: Stretch, least: float) -> tuple[Stretch, float]:
        while True:
            trial = Stretch(*(np.array(best) + move).clip(-FARTHEST, FARTHEST).round(9))
            if not (found := misfit(trial)) < least - WORTHWHILE:
                return best, least
            best, least = trial, found

    # An early choice, from few points, may have led to a poor local minimum.
    stretch = min(stretch, Stretch.none(shares.shape[1]), key=misfit)
    least = misfit(stretch)
    for _ in range(SWEEPS if least else 0):
        before = least
        for move in stretch.moves():
            stretch, found = along(move, stretch, least)
            stretch, least = along(-move, stretch, least) if found == least else (stretch, found)
        if least == before:
            break
    return stretch
