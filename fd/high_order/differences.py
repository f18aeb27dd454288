"""A system's derivatives on one grid, at either order.

Central differences take five nodes, or three. Where the cell's Peclet number |drift| h / diffusion
passes 2 they would oscillate, so the first derivative leans upwind: by a share of h^3 u'''' / 12 at
the higher order, and of h u'' / 2 at the lower.
"""

from collections.abc import Sequence

import numpy as np

from ...numerics.stencils import Stencil, stencils

Entries = tuple[np.ndarray, np.ndarray]
"""For each node, the flat places of the nodes that a derivative reads, and their weights."""

UPWINDED = 3
"""Nodes beside a singular end: those whose stencil of fourth order would read it."""


def _widened(narrow: Stencil, nodes: np.ndarray) -> np.ndarray:
    """A stencil's weights, on more nodes."""
    weights = np.zeros(nodes.shape)
    np.put_along_axis(weights, narrow.nodes - nodes[:, :1], narrow.weights, 1)
    return weights


def _weights(x: np.ndarray, accurate: bool, nodes: np.ndarray) -> np.ndarray:
    """On these nodes: the first derivative, the second, and the tilt toward each side."""
    central = stencils(x, x, width := 5 if accurate else 3, width)
    first, second, highest = (_widened(central[k], nodes) for k in (1, 2, -1))
    if accurate:
        ends = [0, 1, -2, -1]
        second[ends], highest[ends] = stencils(x, x[ends], nodes.shape[1], 3)[2].weights, 0
        return np.array([first, second, *[-highest * np.gradient(x)[:, None] ** 3 / 12] * 2])
    # Leaning all the way gives the one-sided difference, which is all that an end has.
    steps = np.diff(x)[:, None]
    tilts = np.array([highest * np.pad(steps, ((1 - k, k), (0, 0))) / 2 for k in (0, 1)])
    first[0], first[-1] = first[0] + tilts[1, 0], first[-1] - tilts[0, -1]
    tilts[:, [0, -1]] = 0
    return np.array([first, second, *tilts])


class Line:
    """Along one state. The first derivative may lean toward one side, by adding a tilt.

    Beside a singular end, a root's central differences may have no solution, so it is upwinded.
    """

    def __init__(self, x: np.ndarray, accurate: bool, singular: Sequence[bool]) -> None:
        self.steps, self.accurate = np.gradient(x), accurate
        nodes, places = stencils(x, x, 6 if accurate else 3)[0].nodes, np.arange(x.size)
        self.is_upwinded = (places <= UPWINDED) & singular[0] | (
            places[::-1] <= UPWINDED
        ) & singular[1]
        weights = _weights(x, accurate, nodes)
        if accurate and self.is_upwinded.any():
            weights[:, self.is_upwinded] = _weights(x, False, nodes)[:, self.is_upwinded]
        self.first, self.second, *self.tilts = (Stencil(nodes, each) for each in weights)

    def lean(self, cell_peclet: np.ndarray, axis: int) -> np.ndarray:
        """From 0 to 1: as far as the diffusion does not keep order."""
        ratio = 2 / cell_peclet
        found = 1 / (1 + ratio**2) if self.accurate else np.maximum(1 - ratio, 0)
        found.swapaxes(0, axis)[self.is_upwinded] = 1
        return found


class Differences:
    def __init__(self, axes: Sequence[np.ndarray], accurate: bool, singular: np.ndarray) -> None:
        self.lines = [Line(x, accurate, ends) for x, ends in zip(axes, singular, strict=True)]
        self.shape = tuple(x.size for x in axes)
        self.places = np.arange(np.prod(self.shape)).reshape(self.shape)

    def _plain(self, along: tuple[int, ...]) -> list[tuple[int, Stencil]]:
        if len(along) == 2 and along[0] == along[1]:
            return [(along[0], self.lines[along[0]].second)]
        return [(axis, self.lines[axis].first) for axis in along]

    def _leaning(self, axis: int, lean: np.ndarray) -> list[tuple[np.ndarray, Stencil]]:
        shares = np.minimum(lean, 0), np.maximum(lean, 0)
        return [x for x in zip(shares, self.lines[axis].tilts, strict=True) if x[0].any()]

    def of(self, values: np.ndarray, along: tuple[int, ...], leans: np.ndarray) -> np.ndarray:
        found = values
        for axis, stencil in self._plain(along):
            found = stencil.differentiate(found, axis)
        for share, tilt in self._leaning(along[0], leans[along[0]]) if len(along) == 1 else ():
            found = found + share * tilt.differentiate(values, along[0])
        return found

    def entries(self, along: tuple[int, ...], leans: np.ndarray) -> Entries:
        """The matrix of `of`."""
        places, weights = self.places[..., None], np.ones((*self.shape, 1))
        for axis, stencil in self._plain(along):
            index = np.indices(self.shape)[axis]
            moves = (stencil.nodes[index] - index[..., None]) * np.prod(
                self.shape[axis + 1 :], dtype=int
            )
            own = stencil.weights[index]
            for share, tilt in self._leaning(axis, leans[axis]) if len(along) == 1 else ():
                own = own + share[..., None] * tilt.weights[index]
            places = (places[..., None] + moves[..., None, :]).reshape(*self.shape, -1)
            weights = (weights[..., None] * own[..., None, :]).reshape(*self.shape, -1)
        return places.reshape(self.places.size, -1), weights.reshape(self.places.size, -1)
