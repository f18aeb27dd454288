"""Where a jump from each point lands, as weights on the networks' values at the points.

The mean of v after the jump is a sum under these weights, and their transpose moves the masses. The
weights of one start add up to its chance, so no mass is lost.
"""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ....problem import Problem
from ....problem.draws import Pieces as Stretches
from ....problem.outcomes import Outcomes
from .grid import Grid

GAUSS_POINTS = 4
"""On the part of an outcome that lies on one piece."""
CHUNK = 2**17

Stencil = list[tuple[np.ndarray, Any]]


def stencil(problem: Problem, grid: Grid, axis: int, places: np.ndarray) -> Stencil:
    """The points along one state that give a function at some places, each with its weight."""
    if axis >= len(grid.axes):
        return [(np.searchsorted(problem.regimes[problem.dimensions[axis]], places), 1.0)]
    own = grid.axes[axis]
    k = own.pieces.locate(x := np.clip(places, *own.x[[0, -1]]).ravel())
    pairs = zip(own.columns(k).T, own.reading(x, k)[0].T, strict=True)
    return [(a.reshape(places.shape), b.reshape(places.shape)) for a, b in pairs]


class Weights(NamedTuple):
    """One matrix serves all points of the states that the jump neither changes nor reads."""

    matrix: csr_array
    order: list[int]
    """The other axes, and then those."""
    starts: list[int]
    """In that order, the number of points from which the jump differs."""
    shape: tuple[int, ...]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """In a shape that broadcasts to the grid."""
        lines = np.broadcast_to(values, self.shape).transpose(self.order)
        found = self.matrix @ lines.reshape(self.matrix.shape[1], -1)
        return found.reshape(self.starts).transpose(np.argsort(self.order))

    def arrivals(self, flows: np.ndarray) -> np.ndarray:
        """The transpose of `mean`."""
        alike = tuple(k for k, n in enumerate(self.starts) if n == 1)
        found = self.matrix.T @ flows.transpose(self.order).sum(alike).reshape(
            self.matrix.shape[0], -1
        )
        return found.reshape([self.shape[k] for k in self.order]).transpose(np.argsort(self.order))


def _on_pieces(stretches: Stretches, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Gauss's points on each part between two edges: their stretches, chances and places."""
    edges = np.concatenate([[-np.inf], edges, [np.inf]])
    first, last = (np.searchsorted(edges, x, "right") - 1 for x in (stretches.low, stretches.high))
    counts = last - first + 1
    own = np.arange(counts.size).repeat(counts)
    k = (last + 1 - counts.cumsum())[own] + np.arange(own.size)
    whole = Stretches(*(x[own] for x in stretches))
    with np.errstate(all="ignore"):
        cuts = 2 * (edges[[k, k + 1]] - whole.low) / (whole.high - whole.low) - 1
    parts = whole.part(np.fmax(cuts[0], -1), np.fmin(cuts[1], 1))
    s, weights = (x[:, None] for x in np.polynomial.legendre.leggauss(GAUSS_POINTS))
    chances = parts.chances * weights / 2 * (1 + parts.tilt * s)
    return own.repeat(GAUSS_POINTS), chances.T.ravel(), parts.place(s).T.ravel()


class Landing:
    def __init__(self, problem: Problem, grid: Grid, outcomes: Outcomes) -> None:
        self.problem, self.grid, self.outcomes = problem, grid, outcomes
        chances, named, spread, *_ = outcomes
        shape = np.broadcast_shapes(chances.shape, *map(np.shape, named.values()))
        moved = {problem.dimensions.index(state): x for state, x in named.items()}
        self.active = [k for k, n in enumerate(shape[:-1]) if n > 1 or k in moved]
        self.sizes = [shape[k] for k in self.active]
        is_possible = np.broadcast_to(chances > 0, shape)

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, shape)[is_possible]

        self.rows = np.nonzero(is_possible.reshape(-1, shape[-1]))[0]
        self.chances, self.places = flat(chances), {k: flat(x) for k, x in moved.items()}
        if spread:
            axis = problem.states.index(spread[0])
            stretches = Stretches(*map(flat, spread[1]))
            own, self.chances, x = _on_pieces(stretches, grid.axes[axis].pieces.edges)
            self.rows = self.rows[own]
            self.places = {k: places[own] for k, places in self.places.items()} | {axis: x}
        self.chance = chances.sum(axis=-1)
        """That the jump is made."""
        self.past_ends: dict[tuple[int, int], Weights] = {}
        """For an end with a value, the chance of stopping there. For one with a slope, the distance
        beyond it."""
        self.is_inside = np.ones(self.rows.size, bool)
        for axis, side, end in (x for x in problem.ends if x[0] in moved):
            distances = (2 * side - 1) * (self.places[axis] - grid.axes[axis].x[-side])
            shares = np.maximum(distances, 0) * (end.kind == "slope")
            if end.kind == "value":
                shares = self.is_inside & (distances >= 0)
                self.is_inside &= ~shares
            if shares.any():
                self.past_ends[axis, side] = self._weights(self.chances * shares)
        self.inside = self._weights(self.chances * self.is_inside)
        """For those who go on."""

    def _matrix(self, weights: np.ndarray, own: np.ndarray) -> csr_array:
        """Of some of the outcomes."""
        rows, shape = self.rows[own], [self.grid.shape[k] for k in self.active]
        starts = np.unravel_index(rows, self.sizes) if self.active else ()
        stencils = [
            stencil(self.problem, self.grid, k, self.places[k][own])
            if k in self.places
            else [(x, 1.0)]
            for k, x in zip(self.active, starts, strict=True)
        ]
        found = csr_array((prod(self.sizes), prod(shape)))
        for corner in product(*stencils):
            columns = np.ravel_multi_index([x for x, _ in corner], shape) if corner else 0 * rows
            entries = weights[own] * prod(x for _, x in corner)
            found += csr_array((entries, (rows, columns)), found.shape)
        return found

    def _weights(self, weights: np.ndarray) -> Weights:
        own, shape = np.flatnonzero(weights), self.grid.shape
        first, *others = (
            self._matrix(weights, own[k : k + CHUNK]) for k in range(0, own.size + 1, CHUNK)
        )
        idle = [k for k in range(len(shape)) if k not in self.active]
        starts = [*self.sizes, *(shape[k] for k in idle)]
        return Weights(sum(others, first), [*self.active, *idle], starts, shape)

    def farthest(self) -> list[np.ndarray]:
        """For each point, the flat places of two to which it may jump: the first and the last."""
        grid, found = self.grid, list[np.ndarray]()
        goes_on = np.flatnonzero(self.is_inside & (self.chances > 0))
        shape = [
            dict(zip(self.active, self.sizes, strict=True)).get(k, 1)
            for k in range(len(grid.shape))
        ]
        for own in (goes_on, goes_on[::-1]):
            index = list(np.indices(grid.shape))
            for axis, places in self.places.items():
                chosen = np.full(prod(shape), -1)
                chosen[self.rows[own]] = (
                    grid.axes[axis].nearest(places[own])
                    if axis < len(grid.axes)
                    else stencil(self.problem, grid, axis, places[own])[0][0]
                )
                index[axis] = np.where(
                    chosen.reshape(shape) < 0, index[axis], chosen.reshape(shape)
                )
            found.append(np.ravel_multi_index(index, grid.shape))
        return found


class Far(NamedTuple):
    """The terms of a generator that read distant points: each jump's rate, with its landing."""

    jumps: Mapping[str, tuple[np.ndarray, Landing]] = {}

    def landed(self, v: np.ndarray) -> np.ndarray:
        own = (rate * x.inside.mean(v) for rate, x in self.jumps.values())
        return sum(own, np.zeros(v.shape))

    def arrivals(self, masses: np.ndarray) -> np.ndarray:
        own = (x.inside.arrivals(rate * masses) for rate, x in self.jumps.values())
        return sum(own, np.zeros(masses.shape))

    def leaving(self) -> Any:
        """The rate at which jumps are made."""
        return sum(rate * x.chance for rate, x in self.jumps.values())

    def stopping(self) -> Any:
        """The rate at which they pass an end with a value."""
        return sum(
            rate * x.past_ends[axis, side].mean(np.ones(1))
            for rate, x in self.jumps.values()
            for axis, side, end in x.problem.ends
            if end.kind == "value" and (axis, side) in x.past_ends
        )
