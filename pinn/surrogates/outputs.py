"""One scalar or one field as a function of the parameters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .radial import Fit, Stretch, Units, tuned

MARGIN = 2.5
"""Times the error that the process suggests. On random smooth functions, the true error came to at
most 1.7 times that."""
NEARNESS = 4
"""Beside a kink the process is too sure of itself. So the error is at least the mean miss of the
points nearby, which are weighted by this power of one over their distance."""
ENOUGH = 3
"""With fewer points, nothing is known of the error."""


class Form(NamedTuple):
    """What tuning decides."""

    stretch: Stretch
    is_scaled: bool = False
    """Whether the output is a shape, times a size whose logarithm has its own output layer."""


def _compressed(data: np.ndarray) -> np.ndarray:
    """Few columns, with the same inner products between the rows."""
    return np.transpose(np.linalg.qr(data.T, mode="r")) if data.shape[1] > len(data) else data


class Output:
    """`data` has a row for each of the points `shares`. A scalar has one column.

    `weights` turn the columns' plain sum of squares into the norm in which errors are measured.
    """

    def __init__(
        self, form: Form, shares: np.ndarray, data: np.ndarray, weights: np.ndarray
    ) -> None:
        self.shares, self.data = shares, data
        self._measured = _compressed(np.where(np.isfinite(data).all(axis=0), data, 0) * weights)
        self.norms = np.linalg.norm(self._measured, axis=1)
        self.may_scale = bool((self._measured @ self._measured[0] > 0).all())
        self._take(form)

    def _take(self, form: Form) -> None:
        self.form = form._replace(is_scaled=form.is_scaled and self.may_scale)
        self.sizes = self.norms if self.form.is_scaled else np.ones(len(self.norms))
        self.log_sizes, self.shapes = np.log(self.sizes)[:, None], self.data / self.sizes[:, None]
        self.units = Units(form.stretch, self.shares)
        self._columns = [self._measured / self.sizes[:, None], self.log_sizes]
        self.shape, self.size = (Fit(self.units, x) for x in self._columns)

    def _typical_miss(self) -> float:
        plain = self.shape.misses * self.sizes / self.norms
        return float(np.sqrt(np.mean(plain**2 + self.size.misses**2)))

    def tune(self) -> Form:
        """Take the form that misses least where a point is left out, and then its best stretch."""
        if self.may_scale:
            before, miss = self.form, self._typical_miss()
            self._take(before._replace(is_scaled=not before.is_scaled))
            if not self._typical_miss() < miss:
                self._take(before)
        self._take(self.form._replace(stretch=tuned(self.form.stretch, self.shares, self._columns)))
        return self.form

    @cached_property
    def shape_layer(self) -> tuple[np.ndarray, np.ndarray]:
        return self.shape.layer(self.shapes)

    def size_at(self, shares: np.ndarray) -> np.ndarray:
        mean, weights = self.size.layer(self.log_sizes)
        return np.exp(mean + self.units(shares) @ weights)[:, 0]

    def norm_at(self, shares: np.ndarray) -> np.ndarray:
        """That of the output; or one, where that is zero."""
        mean, weights = self.shape.layer(self._columns[0])
        found = self.size_at(shares) * np.linalg.norm(mean + self.units(shares) @ weights, axis=1)
        return np.where(found > 0, found, 1.0)

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """All the columns, with a row for each point."""
        mean, weights = self.shape_layer
        return self.size_at(shares)[:, None] * (mean + self.units(shares) @ weights)

    def joined(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Where each point has a column of its own. `values` are (points, rows of data)."""
        mean, weights = self.shape.layer((values / self.sizes).T)
        return self.size_at(shares) * (mean + (self.units(shares) * weights.T).sum(axis=1))

    def with_slopes(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a scalar, with its derivatives in the shares."""
        if not self.form.is_scaled:
            return self.shape.with_slopes(self.data, shares)
        logs, slopes = self.size.with_slopes(self.log_sizes, shares)
        values = np.sign(self.data[0, 0]) * np.exp(logs)
        return values, values[:, None] * slopes

    def errors(self, shares: np.ndarray) -> np.ndarray:
        """The norm of the error of joining the data, which are taken to be exact."""
        if len(self.data) < ENOUGH:
            return np.full(len(shares), np.inf)
        expected = MARGIN * (self.shape.errors(shares) + self.size.errors(shares))
        weights = (cdist(shares, self.shares) + 1e-9) ** -NEARNESS
        nearby = weights @ (self.shape.misses + self.size.misses) / weights.sum(axis=1)
        return np.maximum(expected, nearby) * self.size_at(shares)

    def mean_of(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of a number for each row of data, weighted by that row's influence."""
        influences = np.abs(
            (self.size if self.shape.is_constant else self.shape).influences(shares)
        )
        return influences @ values / influences.sum(axis=1)
