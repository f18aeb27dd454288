"""Points and network inputs that are graded along each state by the model's own lengths."""

from collections.abc import Sequence

import numpy as np

from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import Recipe, lattice
from ..line.pieces import Pieces
from ..line.process import Process

MOST_INPUTS = 5
"""Of each kind, along one state."""
EVEN_SHARE = 0.25


class Ruler:
    """One state between two walls, for an equation with this source term."""

    def __init__(self, process: Process, source: str, walls: Sequence[float]) -> None:
        self.process, self.walls = process, walls
        anchors, cuts = process.anchors(source, walls)
        self.pieces = Pieces.over([walls], anchors, cuts)
        self.anchors = [*anchors[:-2][:MOST_INPUTS], *anchors[-2:]]
        roles = {*process.motion, source} & process.marks.features.keys()
        self.breaks = [each.at for each in process.marks.breaks(*roles)][:MOST_INPUTS]
        self.inputs = 1 + len(self.anchors) + len(self.breaks)
        x, k = self.pieces.draw(200)
        folds = np.append(0, self.pieces.folds.cumsum())
        graded = folds[k] + self.pieces.folds[k] * (np.arange(x.size) % 200 + 0.5) / 200
        self.table = np.array([walls[0], *x, walls[1]])
        self.shares = (1 - EVEN_SHARE) * np.array([0, *graded, folds[-1]]) / folds[-1]
        self.shares += EVEN_SHARE * (self.table - walls[0]) / np.ptp(walls)

    def place(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self.shares, self.table)

    def nodes(self, count: int, rng: np.random.Generator | None = None) -> np.ndarray:
        return self.place((np.arange(count) + (rng.uniform(0.01, 0.99) if rng else 0.5)) / count)

    def length(self, x: np.ndarray) -> np.ndarray:
        """The distance that a factor of e in the nearest distance that matters stands for."""
        return self.pieces.length(x, self.pieces.locate(x))

    def features(self, x: Jet) -> list[Jet]:
        """The state, the log of its distance to each anchor, and a bend at each break."""
        (low, high), span = self.walls, self.walls[1] - self.walls[0]
        found = [(x - low) * (4 / span) - 2]
        for at, width in self.anchors:
            width = width or min(abs(at - low), abs(at - high))
            first, last = np.arcsinh((np.array(self.walls) - at) / width)
            found.append((((x - at) * (1 / width)).asinh() - first) * (3 / (last - first)) - 1.5)
        bends = [(x - at) * (x - at) * (x.value - at).sign() for at in self.breaks]
        for j, at in enumerate(self.breaks):
            reach = max(float(self.process.reach([at])[0]), span / 1000)
            gap = at - self.breaks[j - 1] if j else np.inf
            # Two close bends nearly cancel, and their difference is the kink between them.
            bend = (bends[j] - bends[j - 1]) * (reach / gap) if gap < reach / 5 else bends[j]
            found.append((bend * reach**-2).asinh())
        return found


class Sheet:
    """Functions of two states: a network and a linear term, on the inputs of two rulers."""

    def __init__(self, recipe: Recipe, name: str, rulers: Sequence[Ruler], outputs: int) -> None:
        self.recipe, self.rulers, size = recipe, rulers, recipe.size
        inputs = sum(ruler.inputs for ruler in rulers)
        self.network = Network(name, inputs, outputs, size.depth, size.width)
        self.linear = Network(f"{name}_linear", inputs, outputs, 0, 0)
        self.name, self.trainable = name, [name, self.linear.name]

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {
            self.name: self.network.initial(rng, 0.1, 0.5),
            self.linear.name: np.zeros(self.linear.size),
        }

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        pairs = zip(self.rulers, lattice(count, rng), strict=True)
        return [ruler.place(shares) for ruler, shares in pairs]

    def held(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The nearest points between the walls."""
        return [
            np.clip(x, r.walls[0], r.walls[1]) for r, x in zip(self.rulers, points, strict=True)
        ]

    def features(self, points: Sequence[np.ndarray], order: int) -> list[Jet]:
        """With this many derivatives."""
        states = self.recipe.states(points, min(order, 1), 2 * (order // 2))
        return [
            x
            for ruler, state in zip(self.rulers, states, strict=True)
            for x in ruler.features(state)
        ]

    def __call__(self, weights: Weights, features: list[Jet], tape: Tape = None) -> list[Jet]:
        curved, straight = (net(weights, features, tape) for net in (self.network, self.linear))
        return [one + other for one, other in zip(curved, straight, strict=True)]
