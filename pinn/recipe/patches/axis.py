"""One state's pieces, their points, and the derivatives that the weak form has there.

The networks of two pieces need not meet. A residual is tested against the units themselves, by
Lobatto's rule, so inside a piece the rows are the plain residuals at its points. The point on an
edge also feels the gap to the piece that its paths go to. This is the local discontinuous Galerkin
form (Cockburn and Shu, 1998; Yan and Osher, 2011), as in the networks of Sun, Dong and Wang
(2024).

Where a drift is chosen and there is no noise, the networks of v do meet on each edge instead.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from ....models.quadrature import gauss_rule
from ....problem.scan import Feature
from ..pieces import Pieces
from .units import Units

Form = Literal["weak", "joined", "viscous"]
"""The names of an axis's derivatives."""


class Derivatives(NamedTuple):
    """Matrices on the values at the points."""

    behind: csr_array
    """The slope that counts for a drift downward."""
    ahead: csr_array
    bend: csr_array


class Axis:
    def __init__(self, pieces: Pieces, units: Units, breaks: Sequence[Feature] = ()) -> None:
        self.pieces, self.units = pieces, units
        x = pieces.place(units.t)
        x[:, 0], x[:, -1] = pieces.edges[:-1], pieces.edges[1:]
        self.x, self.size = x.ravel(), x.size
        """An inner edge comes twice, once for each of its pieces."""
        self.piece = np.arange(pieces.size).repeat(units.count)
        self.lengths = pieces.length(np.tile(units.t, pieces.size), self.piece)
        self.weights = np.tile(units.shares, pieces.size) * self.lengths
        self.firsts = np.arange(units.count, self.size, units.count)
        """The first point of each piece but the lowest."""
        lowest = np.append(0, self.firsts)
        highest = lowest + units.count - 1
        self.on_edges = np.append(lowest, highest), np.append(lowest + 1, highest - 1)
        """The points on the edges of each piece, and the next one inward from each."""
        self.beside = self.x.copy()
        """Where the model's functions are read. On a jump, that is just inside each piece."""
        self.is_corner = np.isin(np.arange(pieces.size + 1), [0, pieces.size])
        """For each edge, whether it is a break or an end."""
        self.is_jump = np.zeros(pieces.size + 1, bool)
        for at, width, kind in breaks:
            edge = int(pieces.nearest_edge(np.array(at)))
            if abs(pieces.edges[edge] - at) <= width:
                self.is_corner[edge] = True
                self.is_jump[edge] |= kind == "jump"
                for point, way in ((edge * units.count, 1), (edge * units.count - 1, -1)):
                    if 0 <= point < self.size:
                        self.beside[point] += way * min(width, self.weights[point])

    def _matrix(self, rows: np.ndarray, *terms: tuple[np.ndarray, np.ndarray]) -> csr_array:
        """Each term has a column and an entry for each of the rows."""
        columns, entries = map(np.concatenate, zip(*terms, strict=True))
        return csr_array((entries, (np.tile(rows, len(terms)), columns)), (self.size,) * 2)

    @cached_property
    def slopes(self) -> csr_array:
        """Those of each piece's own network."""
        blocks = scipy.sparse.kron(scipy.sparse.eye_array(self.pieces.size), self.units.slopes)
        return csr_array(diags_array(1 / self.lengths) @ blocks)

    @cached_property
    def weak(self) -> Derivatives:
        """With no condition on the two ends."""
        above, below = self.firsts, self.firsts - 1

        def with_gaps(rows: np.ndarray) -> csr_array:
            factors = 1 / self.weights[rows]
            return self.slopes + self._matrix(rows, (above, factors), (below, -factors))

        behind, ahead = with_gaps(above), with_gaps(below)
        return Derivatives(behind, ahead, (behind @ ahead + ahead @ behind) / 2)

    @cached_property
    def joined(self) -> Derivatives:
        """The two points on an edge get the same row, with the slope of each piece on its side.

        A choice there is then Godunov's. In the weak form, both points may choose to cross, and no
        row fixes the level of v. On a jump they have different functions, and keep that form.
        """
        (behind, ahead, bend), above = self.weak, self.firsts[~self.is_jump[1:-1]]

        def across(matrix: csr_array, own: np.ndarray, other: np.ndarray) -> csr_array:
            rows, on_edge = np.arange(self.size), self.slopes.diagonal()[other]
            rows[own] = other
            theirs = self.slopes[rows] + self._matrix(own, (own, on_edge), (other, -on_edge))
            is_own = 1.0 * (rows != np.arange(self.size))
            return csr_array(diags_array(is_own) @ theirs + diags_array(1 - is_own) @ matrix)

        return Derivatives(across(behind, above, above - 1), across(ahead, above - 1, above), bend)

    @cached_property
    def viscous(self) -> Derivatives:
        """Chords to the next points. They add the viscosity that makes the rows monotone."""
        own = np.arange(self.size)
        below = np.searchsorted(self.x, self.x, "left") - 1
        above = np.searchsorted(self.x, self.x, "right")
        # An end has one chord, which stands for both.
        below[0], above[-1] = above[0], below[-1]
        down, up = self.x[below] - self.x, self.x[above] - self.x
        behind = self._matrix(own, (below, 1 / down), (own, -1 / down))
        ahead = self._matrix(own, (above, 1 / up), (own, -1 / up))
        bend = diags_array(2 / (np.abs(up) + np.abs(down))) @ (ahead - behind)
        return Derivatives(behind, ahead, csr_array(bend))

    def columns(self, k: np.ndarray) -> np.ndarray:
        """The points of some pieces: (pieces, points)."""
        return k[:, None] * self.units.count + np.arange(self.units.count)

    def reading(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """As `Units.at`, with the derivatives in x, at points of the pieces k."""
        t = np.where(x >= self.pieces.edges[k + 1], 1.0, self.pieces.share(x, k).clip(0, 1))
        value, first, second = self.units.at(t)
        length, folds = self.pieces.length(t, k)[:, None], self.pieces.folds[k, None]
        return np.array([value, first / length, (second - folds * first) / length**2])

    def matrix(self, k: np.ndarray, entries: np.ndarray) -> csr_array:
        """With one row of entries on each of the pieces k."""
        starts = np.arange(k.size + 1) * self.units.count
        return csr_array((entries.ravel(), self.columns(k).ravel(), starts), (k.size, self.size))

    def values_at(self, x: np.ndarray) -> csr_array:
        """Beyond its range, a function is constant."""
        x = x.clip(*self.x[[0, -1]])
        return self.matrix(k := self.pieces.locate(x), self.reading(x, k)[0])

    def density_at(self, x: np.ndarray) -> csr_array:
        """From masses at the points. The networks give the density in t, which keeps each mass."""
        k = self.pieces.locate(x)
        lengths = self.pieces.length(self.pieces.share(x, k).clip(0, 1), k)
        factors = np.where((x >= self.x[0]) & (x <= self.x[-1]), 1 / lengths, 0)
        return csr_array(
            diags_array(factors) @ self.values_at(x) @ diags_array(self.lengths / self.weights)
        )

    def quadrature(self, edges: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """Points that cross none of these edges, and the matrix that moves the masses to them."""
        edges = np.union1d(edges.clip(*self.x[[0, -1]]), self.pieces.edges)
        x, weights = gauss_rule(edges, self.units.count)
        moves = diags_array(weights) @ self.density_at(x)
        return x, csr_array(moves @ diags_array(1 / moves.sum(axis=0)))

    def inner(self) -> np.ndarray:
        """The points, with those on the edges moved just inside their own pieces."""
        middles = self.pieces.place(np.array([0.5]))[self.piece, 0]
        return self.x + 1e-3 * (middles - self.x)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest point of the same piece."""
        k = self.pieces.locate(x)
        t = self.pieces.share(x.clip(*self.x[[0, -1]]), k)
        between = (self.units.t[1:] + self.units.t[:-1]) / 2
        return k * self.units.count + np.searchsorted(between, t)

    def around(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point, and the one on the other side."""
        nearest = self.nearest(x)
        other = nearest + np.sign(x - self.x[nearest]).astype(int)
        return nearest, other.clip(0, self.size - 1)

    def values_on(self, other: "Axis") -> csr_array:
        """The matrix that gives the same function at the other's points."""
        k, x = self.pieces.locate(other.inner()), other.x.clip(*self.x[[0, -1]])
        return self.matrix(k, self.reading(x, k)[0])

    def masses_on(self, other: "Axis") -> csr_array:
        """The same for masses: the integrals of the other's units are kept."""
        x, moves = self.quadrature(other.pieces.edges)
        return csr_array(other.values_at(x).T @ moves)
