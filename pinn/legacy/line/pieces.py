"""A line cut into pieces, each with a small network and a stretched coordinate of its own.

A piece never holds a jump or a kink, nor more than a few factors of e in any distance that matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from torch import Tensor

from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import Recipe, to_numpy
from .process import Anchor

FOLDS = 5.0
"""The most factors of e that one piece spans."""
FEATURES = 3


class Pieces(NamedTuple):
    """In order along the line. Each field has one entry for each piece."""

    low: np.ndarray
    high: np.ndarray
    low_scale: np.ndarray
    high_scale: np.ndarray
    stretch: np.ndarray
    """Which of the line's separate stretches it belongs to."""

    @classmethod
    def over(
        cls, stretches: Sequence[Sequence[float]], anchors: Sequence[Anchor], cuts: Sequence[float]
    ) -> "Pieces":
        places, widths = np.array(anchors).T

        def scale(x: float) -> float:
            return float((np.abs(x - places) + widths).min())

        rows = []
        for index, (low, high) in enumerate(stretches):
            edges = [low, high]
            for at in (*cuts, *places):
                gap = 1e-9 * scale(at) if at in cuts else scale(at) / 2
                if low < at < high and all(abs(at - edge) > gap for edge in edges):
                    edges.append(at)
            edges.sort()
            for start, end in zip(edges, edges[1:], strict=False):
                whole = cls(*np.array([[start, end, scale(start), scale(end), index]]).T)
                count = int(np.ceil(whole.folds[0] / FOLDS))
                inner = whole.place(np.arange(1, count) / count, np.zeros(count - 1, int))
                for a, b in zip([start, *inner], [*inner, end], strict=True):
                    rows.append((a, b, min(scale(a), b - a), min(scale(b), b - a), index))
        return cls(*np.reshape(rows, (-1, 5)).T)

    @property
    def size(self) -> int:
        return self.low.size

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def folds(self) -> np.ndarray:
        return np.log1p(self.width / self.low_scale) + np.log1p(self.width / self.high_scale)

    @property
    def joints(self) -> np.ndarray:
        """The pieces that the next one continues."""
        return np.flatnonzero(np.diff(self.stretch) == 0)

    @property
    def outermost(self) -> np.ndarray:
        """The first and the last piece of each stretch."""
        firsts = np.flatnonzero(np.diff(self.stretch, prepend=-1))
        return np.ravel([firsts, np.append(firsts[1:], self.size) - 1], "F")

    def place(self, share: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The points at these shares of the stretched coordinate of the pieces k."""
        first = np.log(self.low_scale / (self.width + self.high_scale))[k]
        start, here, end = (expit(first + t * self.folds[k]) for t in (0, share, 1))
        return self.low[k] + self.width[k] * (here - start) / (end - start)

    def length(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The distance that one fold stands for."""
        below, above = x - self.low[k] + self.low_scale[k], self.high[k] - x + self.high_scale[k]
        return below * above / (below + above)

    def draw(
        self, each: int, rng: np.random.Generator | None = None, crowding: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points in order, and their pieces. Crowding moves them toward each piece's ends."""
        shift = rng.uniform(0.01, 0.99, (self.size, 1)) if rng else np.full((self.size, 1), 0.5)
        share = ((np.arange(each) + shift) / each).ravel()
        share += crowding * ((1 - np.cos(np.pi * share)) / 2 - share)
        k = np.arange(self.size).repeat(each)
        return self.place(share, k), k

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The piece that holds each point, or the one before it, or the first."""
        return (np.searchsorted(self.low, x, "right") - 1).clip(0)

    def features(self, x: Jet, k: np.ndarray) -> list[Jet]:
        """The share of the piece, and the logs of the distances to its ends, on (-1, 1)."""
        tensor = x.value.new_tensor
        found = [(x - tensor(self.low[k])) * tensor(2 / self.width[k]) - 1]
        for end, scale, sign in ((self.low, self.low_scale, 1), (self.high, self.high_scale, -1)):
            distance = (x - tensor(end[k])) * tensor(sign / scale[k]) + 1
            found.append(distance.log() * tensor(2 / np.log1p(self.width / scale)[k]) - 1)
        return found


class Inputs(NamedTuple):
    """Points, as a chain needs them."""

    features: list[Jet]
    gain: Tensor
    members: np.ndarray


class Chain:
    """One function, as a network and a linear term on each piece.

    The pieces are kept with the weights, and so are the places at which training has split them.
    """

    def __init__(self, recipe: Recipe, name: str) -> None:
        self.recipe, self.name, size = recipe, name, recipe.size
        self.network = Network(name, FEATURES, 1, size.depth, size.width)
        self.linear = Network(f"{name}_linear", FEATURES, 1, 0, 0)
        self.trainable = [self.network.name, self.linear.name]

    def empty(self) -> Weights:
        names = ("", "_linear", "_pieces", "_gains", "_splits")
        return {f"{self.name}{name}": self.recipe.tensor([]) for name in names}

    def pieces(self, weights: Weights) -> Pieces:
        return Pieces(*to_numpy(weights[f"{self.name}_pieces"]).reshape(5, -1))

    def splits(self, weights: Weights) -> list[float]:
        return weights[f"{self.name}_splits"].tolist()

    def laid_out(
        self, weights: Weights, pieces: Pieces, gains: np.ndarray, rng: np.random.Generator
    ) -> Weights:
        """Weights for new pieces. One that has hardly moved keeps its own."""
        old = self.pieces(weights)
        networks = np.reshape(
            [self.network.initial(rng, 0.1, 0.5) for _ in pieces.low], (-1, self.network.size)
        )
        linears = np.zeros((pieces.size, self.linear.size))
        if old.size:
            k = old.locate(pieces.low + pieces.width / 2)
            moved = np.abs(old.low[k] - pieces.low) + np.abs(old.high[k] - pieces.high)
            same = moved < pieces.width / 3
            networks[same] = to_numpy(weights[self.name]).reshape(old.size, -1)[k[same]]
            linears = to_numpy(weights[self.linear.name]).reshape(old.size, -1)[k]
            linears[~same, :FEATURES] = 0
        found = {"": networks, "_linear": linears, "_pieces": np.array(pieces), "_gains": gains}
        return weights | {
            f"{self.name}{k}": self.recipe.tensor(x.ravel()) for k, x in found.items()
        }

    def inputs(self, weights: Weights, x: np.ndarray, k: np.ndarray, order: int) -> Inputs:
        """For points in order, with this many derivatives."""
        state = self.recipe.states([x], min(order, 1), order // 2)[0]
        return Inputs(self.pieces(weights).features(state, k), weights[f"{self.name}_gains"][k], k)

    def __call__(self, weights: Weights, at: Inputs, tape: Tape = None) -> Jet:
        """A piece's gain scales all but its constant, which neighbours must agree on."""
        curved = self.network(weights, at.features, tape, at.members)[0] * at.gain
        scaled = [feature * at.gain for feature in at.features]
        return curved + self.linear(weights, scaled, tape, at.members)[0]
