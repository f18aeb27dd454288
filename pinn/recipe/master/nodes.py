"""The networks of one date, at any points and on the nodes of a result."""

from collections.abc import Mapping

import numpy as np

from ....models.quadrature import trapezoid_weights
from ....numerics.projection import sharing
from ....problem import Problem
from ..agents.choices import Agents
from ..agents.output import Solution
from ..patches.axis import Axis

NODES = 800
"""Along the state, in all regimes together."""
FAR = 300.0
"""Times its size, how far a control may move at once. v is near its solution, so none runs away."""


def best_controls(agents: Agents, x: np.ndarray, jet: np.ndarray, near: np.ndarray) -> np.ndarray:
    return agents.controls(x, jet, near, reach=FAR)


class Reader:
    """v and the controls at some points, from the change of v at those of an axis."""

    def __init__(self, steady: Solution, axis: Axis, x: np.ndarray) -> None:
        self.x, self.usual, self.near = x, steady.value.networks.at(x), steady.value.policy.at(x)
        pieces = axis.pieces.locate(x)
        self.matrices = [axis.matrix(pieces, each) for each in axis.reading(x, pieces)]

    def jet(self, change: np.ndarray) -> np.ndarray:
        """v with two derivatives."""
        return self.usual + [each @ change for each in self.matrices]

    def chosen(self, agents: Agents, change: np.ndarray) -> dict[str, np.ndarray]:
        controls = best_controls(agents, self.x, jet := self.jet(change), self.near)
        return agents.derivatives(jet) | agents.named(controls)


class Nodes(Reader):
    """Every so many of those that the steady state would have by itself, and the axis's edges."""

    def __init__(self, steady: Solution, axis: Axis, mass: float, usual: np.ndarray) -> None:
        """`usual` are the steady state's masses on the axis, and `mass` is their true sum."""
        (own, *_), fields, _ = steady.on_a_grid
        x = own[(own > axis.x[0]) & (own < axis.x[-1])]
        x = x[:: max(1, x.size * steady.agents.count // NODES)]
        beside = [each.at + each.width * np.array([-1, 1]) for each in steady.agents.breaks]
        x = np.unique(np.concatenate([x, axis.pieces.edges, *beside]).clip(*axis.x[[0, -1]]))
        super().__init__(steady, axis, x)
        masses = fields["g"].reshape(own.size, -1) * trapezoid_weights([own])[:, None]
        masses = sharing(x, own.clip(*x[[0, -1]])) @ masses * (mass / masses.sum())
        points, moves = axis.quadrature(x)
        self.gathering = sharing(x, points) @ moves
        self.offsets, self.cells = masses - self.gathering @ usual, trapezoid_weights([x])[:, None]

    def fields(
        self, agents: Agents, change: np.ndarray, masses: np.ndarray
    ) -> dict[str, np.ndarray]:
        """g is the steady state's, plus the change of the masses.

        A front of g is followed by waves. Where they would make it negative, the distribution
        function is held level instead, which keeps the mass near its place.
        """
        totals = (self.offsets + self.gathering @ masses).cumsum(axis=0)
        rising = np.maximum.accumulate(totals) + np.minimum.accumulate(totals[::-1])[::-1]
        own = np.diff((rising / 2).clip(0, totals[-1]), axis=0, prepend=0)
        return self.chosen(agents, change) | {"g": own / self.cells, "exits": own < 0}

    def on_axes(
        self, problem: Problem, fields: Mapping[str, np.ndarray]
    ) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """With an axis for each state that has regimes."""
        axes = [self.x, *problem.regimes.values()]
        return axes, {name: x.reshape([y.size for y in axes]) for name, x in fields.items()}
