"""The trial function: on each piece, a tanh network of t plus a linear term."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from ...models.quadrature import gauss_rule
from .pieces import Pieces

SLOPES, CENTRES = (0.74, 0.76), 3.2
"""Of the first layer's units at the start, on a piece that runs from -1 to 1. Such gentle units
resolve a smooth function about as well as polynomials do."""
POWERS = np.array([1.5, 2.5])
"""v has these powers of the distance from a binding constraint (Achdou and others, 2022)."""
CHUNK = 8192
CUTOFF = 1e-12
"""In a fit, a combination of units that is this small is left out."""


class Reading(NamedTuple):
    """The networks at some points. The first axis of `units` counts the derivatives in x."""

    pieces: np.ndarray
    t: np.ndarray
    units: np.ndarray
    """What the output layer combines: (3, points, units)."""

    def __call__(self, points: np.ndarray | slice) -> "Reading":
        """At some of the points."""
        return Reading(self.pieces[points], self.t[points], self.units[:, points])


class Networks(NamedTuple):
    pieces: Pieces
    hidden: np.ndarray
    """For each piece, the weights of the hidden layers, one layer after another."""
    output: np.ndarray
    """(pieces, outputs, units). The first two units are 1 and t."""
    roots: tuple[bool, bool] = (False, False)
    """Whether the piece on each end has the `POWERS` of the distance from it as its last units."""

    @classmethod
    def zero(
        cls, pieces: Pieces, outputs: int, depth: int, width: int, rng: np.random.Generator
    ) -> Self:
        slopes = rng.uniform(*SLOPES, width)
        centres = CENTRES * (2 * (np.arange(width) + rng.uniform(0.3, 0.7, width)) / width - 1)
        layers = [slopes, -slopes * centres]
        for _ in range(depth - 1):
            # A deeper layer starts near the identity, so the units stay spread over the piece.
            matrix = 0.5 * np.eye(width) + rng.normal(0, 0.02, (width, width))
            layers += [matrix.ravel(), np.zeros(width)]
        hidden = np.tile(np.concatenate(layers), (pieces.size, 1))
        return cls(pieces, hidden, np.zeros((pieces.size, outputs, width + 2)))

    @property
    def width(self) -> int:
        return self.output.shape[2] - 2

    def has_size(self, outputs: int, width: int) -> bool:
        size = self.pieces.size
        return len(self.hidden) == size and self.output.shape == (size, outputs, width + 2)

    def units(self, hidden: Tensor, k: np.ndarray, t: np.ndarray) -> Tensor:
        """With their first two derivatives in x. `hidden` has a row of weights for each point."""
        width, s = self.width, hidden.new_tensor(2 * t - 1)[:, None]
        slopes, biases, rest = hidden.tensor_split([width, 2 * width], dim=1)
        jet = _tanh(slopes * s + biases, 2 * slopes, 0 * slopes)
        for layer in rest.split(width * (width + 1), dim=1) if rest.numel() else ():
            matrix = layer[:, :-width].unflatten(1, (width, width))
            value, first, second = torch.einsum("opi,pij->opj", jet, matrix)
            jet = _tanh(value + layer[:, -width:], first, second)
        plain = jet.new_zeros(3, len(s), 2)
        plain[0, :, 0], plain[0, :, 1:], plain[1, :, 1] = 1, s, 2
        value, first, second = torch.cat([plain, jet], dim=2)
        length, folds = (
            hidden.new_tensor(x)[:, None] for x in (self.pieces.length(t, k), self.pieces.folds[k])
        )
        found = torch.stack([value, first / length, (second - folds * first) / length / length])
        for side in np.flatnonzero(self.roots).tolist() if width > POWERS.size else ():
            own = k == (self.pieces.size - 1) * side
            found[:, own, -POWERS.size :] = hidden.new_tensor(self._powers(side, t[own]))
        return found

    def _powers(self, side: int, t: np.ndarray) -> np.ndarray:
        """Of the share of an end's piece. On the end itself, their curvature is left out."""
        width, folds, way = self.pieces.widths[-side], self.pieces.folds[-side], 1 - 2 * side
        t = (1 - t if side else t).clip(0)[:, None]
        share = t * exprel(way * folds * t) / exprel(way * folds)
        bend = POWERS * (POWERS - 1) * np.where(share > 0, share, 1) ** (POWERS - 2) * (share > 0)
        return np.array(
            [share**POWERS, way * POWERS * share ** (POWERS - 1) / width, bend / width**2]
        )

    def reading(self, x: np.ndarray, k: np.ndarray | None = None) -> Reading:
        """At points, in the pieces k or else in their own."""
        k = self.pieces.locate(x) if k is None else k
        t = self.pieces.share(x, k)
        return Reading(k, t, self.units(torch.from_numpy(self.hidden[k]), k, t).numpy())

    def __call__(self, at: Reading) -> np.ndarray:
        """The outputs and their derivatives: (3, points, outputs)."""
        return (self.output[at.pieces] @ at.units.transpose(1, 2, 0)).transpose(2, 0, 1)

    def at(self, x: np.ndarray) -> np.ndarray:
        """In bounded memory."""
        parts = [self(self.reading(x[k : k + CHUNK])) for k in range(0, max(x.size, 1), CHUNK)]
        return np.concatenate(parts, axis=1)

    def needless(
        self,
        may_go: np.ndarray,
        turn: int,
        allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Of every other edge that `may_go`, those whose two pieces one network can stand for.

        `allowed` gives the error that it may have, from some points and the values there.
        """
        edges, folds = self.pieces
        places = np.flatnonzero(may_go[1:-1] & ((np.arange(1, folds.size) + turn) % 2 == 0)) + 1
        if not places.size:
            return np.zeros(0)
        merged = self.on(self.pieces.without(places), self.roots)
        x = self.pieces.place(np.linspace(0.001, 0.999, 12))
        own, theirs = (each.at(x.ravel())[0].reshape(*x.shape, -1) for each in (self, merged))
        fits = (np.abs(own - theirs) <= allowed(x, own)).all(axis=(1, 2))
        return edges[places[fits[places - 1] & fits[places]]]

    def on(self, pieces: Pieces, roots: tuple[bool, bool] = (False, False)) -> Self:
        """About the same function on other pieces. Beyond its range it is constant."""
        old, (t, _) = self.pieces, gauss_rule(np.array([0.0, 1.0]), 2 * self.width)
        x = pieces.place(t)
        k = old.locate(x[:, t.size // 2])
        found = type(self)(pieces, self.hidden[k], self.output[k], roots)
        is_same = (old.edges[k] == pieces.edges[:-1]) & (old.edges[k + 1] == pieces.edges[1:])
        is_same[[0, -1]] &= roots == self.roots
        if (new := np.flatnonzero(~(is_same & (old.folds[k] == pieces.folds)))).size:
            points, own = x[new].ravel(), new.repeat(t.size)
            lengths, folds = (
                pieces.length(np.tile(t, new.size), own)[:, None],
                pieces.folds[own, None],
            )

            def in_t(jet: np.ndarray) -> np.ndarray:
                first = jet[1] * lengths
                derivatives = np.array([jet[0], first, jet[2] * lengths**2 + folds * first])
                return derivatives.reshape(3, new.size, t.size, -1)

            wanted = self.at(inside := points.clip(*old.edges[[0, -1]]))
            wanted[1:, inside != points] = 0
            found.output[new] = _fitted(in_t(found.reading(points, own).units), in_t(wanted))
        return found


def _fitted(units: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Output layers, from the second derivative first: on a short piece, the values hide it."""
    left, sizes, right = np.linalg.svd(units[2, ..., 2:], full_matrices=False)
    inverses = np.where(sizes > CUTOFF * sizes[:, :1], 1 / sizes, 0)[..., None]
    weights = np.pad(right.mT @ (inverses * (left.mT @ wanted[2])), ((0, 0), (2, 0), (0, 0)))
    for order in (1, 0):
        missed = wanted[order] - units[order] @ weights
        weights[:, order] = (missed / units[order, ..., order, None]).mean(axis=1)
    return weights.mT


def _tanh(value: Tensor, first: Tensor, second: Tensor) -> Tensor:
    y = value.tanh()
    slope = 1 - y * y
    return torch.stack([y, slope * first, slope * (second - 2 * y * first * first)])
