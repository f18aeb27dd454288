"""A function of the states with its derivatives, at points that have a row each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

Pairs: TypeAlias = Sequence[tuple[int, int]]
"""The places of the two states in each second derivative that is wanted."""


class Derivatives(NamedTuple):
    """Shaped (regimes, points), with a last axis for the states, or for the `Pairs`."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def plus(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*map(np.add, self, other))

    def at(self, points: np.ndarray | slice) -> "Derivatives":
        return Derivatives(*(x[:, points] for x in self))

    def own(self, regime: np.ndarray) -> list[np.ndarray]:
        """Each point's, in its own regime."""
        return [x[regime, np.arange(regime.size)] if len(x) > 1 else x[0] for x in self]

    @staticmethod
    def joined(parts: Sequence["Derivatives"]) -> "Derivatives":
        return Derivatives(*(np.concatenate(x, axis=1) for x in zip(*parts, strict=True)))


Smooth: TypeAlias = Callable[[np.ndarray, int], Derivatives]
"""From points, and the highest order that is needed. Higher derivatives may be left as zeros."""


def in_parts(function: Smooth, x: np.ndarray, order: int, size: int) -> Derivatives:
    """In bounded memory."""
    starts = range(0, max(len(x), 1), size)
    return Derivatives.joined([function(x[k : k + size], order) for k in starts])


def by_differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: np.ndarray,
    ends: np.ndarray,
    pairs: Pairs,
    order: int = 2,
) -> Derivatives:
    """Of a function that can only be called, and only between the ends."""
    value = function(x)
    found = Derivatives(value, *(np.zeros((*value.shape, n)) for n in (x.shape[1], len(pairs))))
    if not order:
        return found
    centre = x.clip(ends[0] + 1.001 * steps, ends[1] - 1.001 * steps)
    middle, moved = value if (centre == x).all() else function(centre), centre.copy()

    def beside(axes: list[int], sign: int) -> np.ndarray:
        moved[:, axes] += sign * steps[:, axes]
        values = function(moved) - middle
        moved[:, axes] = centre[:, axes]
        return values

    bends = np.zeros(found.first.shape)
    for k in range(x.shape[1]):
        below, above = beside([k], -1), beside([k], 1)
        bends[..., k] = above + below
        shift = (x[:, k] - centre[:, k]) / steps[:, k]
        found.first[..., k] = ((above - below) / 2 + shift * bends[..., k]) / steps[:, k]
    for k, (i, j) in enumerate(pairs if order > 1 else ()):
        bend = bends[..., i]
        if i != j:
            bend = (beside([i, j], -1) + beside([i, j], 1) - bend - bends[..., j]) / 2
        found.second[..., k] = bend / (steps[:, i] * steps[:, j])
    return found
