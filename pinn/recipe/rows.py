"""The rows of a loss: residuals that are linear in the networks' values and derivatives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .networks import Networks, Reading


class Term(NamedTuple):
    """What each row takes from the networks at one point."""

    at: Reading
    factors: np.ndarray
    """(points, equations, derivatives, outputs)."""


class Rows(NamedTuple):
    """The offset plus the terms: (points, equations). With several, a row reads several points."""

    offset: np.ndarray
    terms: Sequence[Term]
    of_numbers: np.ndarray = np.zeros(1)
    """The slopes in any unknown numbers: (points, equations, numbers)."""
    far: Callable[[np.ndarray], np.ndarray] | None = None
    """One more term, for what a jump reads on any piece. It is linear in the output layers."""

    def of_far(self, output: np.ndarray) -> np.ndarray:
        return self.far(output) if self.far else np.zeros(self.offset.shape)

    def __call__(self, networks: Networks) -> np.ndarray:
        parts = (np.einsum("peoc,opc->pe", x.factors, networks(x.at)) for x in self.terms)
        return sum(parts, self.offset + self.far(networks.output) if self.far else self.offset)

    def moved(self, numbers: np.ndarray) -> "Rows":
        """After this change of the unknown numbers."""
        return self._replace(offset=self.offset + (self.of_numbers * numbers).sum(axis=-1))

    def times(self, weights: np.ndarray) -> "Rows":
        """A row with no weight is zero, even if it is not finite."""

        def weighted(values: np.ndarray, by: np.ndarray) -> np.ndarray:
            return np.where(by != 0, values * by, 0.0)

        terms = [Term(at, weighted(x, weights[..., None, None])) for at, x in self.terms]
        of_numbers = weighted(self.of_numbers, weights[..., None])
        far = (lambda output: weighted(self.of_far(output), weights)) if self.far else None
        return Rows(weighted(self.offset, weights), terms, of_numbers, far)


def plain(order: int, shape: tuple[int, ...]) -> np.ndarray:
    """The factors of one derivative alone, where the last axis has a row for each output."""
    factors = np.zeros((*shape, 3, shape[-1]))
    factors[..., order, :] = np.eye(shape[-1])
    return factors


def by_piece(blocks: Sequence[Rows], networks: Networks) -> np.ndarray:
    """The root of the sum of the squares of the rows that read each piece first."""
    squares = np.zeros(networks.pieces.size)
    for rows in blocks:
        own = np.square(rows(networks)).sum(axis=1)
        squares += np.bincount(rows.terms[0].at.pieces, own, squares.size)
    return np.sqrt(squares)


def output_slopes(term: Term) -> np.ndarray:
    """A term's derivatives in the output layer of its pieces: (points, equations, weights)."""
    slopes = term.factors.transpose(0, 1, 3, 2) @ term.at.units.transpose(1, 0, 2)[:, None]
    return slopes.reshape(*slopes.shape[:2], -1)
