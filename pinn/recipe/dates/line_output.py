"""The networks of all dates in one continuous state, at any points and on the grid of a result."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ....models.quadrature import gauss_rule
from ....numerics.projection import sharing
from ..agents.exit_set import Exits
from ..agents.output import Solution
from ..agents.value import Value
from ..sample import Sample
from ..system.layout import fitted
from .line import Economy
from .output import BaseHistory

NODES, SURVEYED = 1600, 12
"""Along the state, in all regimes together. They are placed for the solutions of so many dates."""


class History(BaseHistory):
    economy: Economy
    parts = 6

    def _fields(self, place: int, x: np.ndarray) -> dict[str, np.ndarray]:
        """At one of training's dates, without g."""
        own = self.solutions[place]
        found = Solution(own.agents, own.value, "").fields(x)
        if place in self.calendar.lasts:
            found["v"] = self.economy.later(self.path, place).with_floor(x)[0]
        return found

    def value_at(self, place: int) -> Value:
        """At one of training's dates. A terminal value is fitted on the pieces before it."""
        own = self.solutions[place]
        if place not in self.calendar.lasts:
            return own.value
        if (later := self.economy.later(self.path, place)).value:
            return later.value
        networks = own.value.networks._replace(roots=(False, False))
        sample = Sample(networks, own.agents.breaks, 2 * networks.width)
        is_straight = np.zeros(networks.output.shape[:2], bool)
        networks = fitted(sample, later.with_floor(sample.beside.ravel())[0], is_straight)
        return own.value._replace(networks=networks, exits=Exits.none())

    def _density(self, place: int, x: np.ndarray) -> np.ndarray:
        """Without any atom."""
        before = self.economy.before
        assert before
        place -= place in self.calendar.firsts[1:]
        own = self.solutions[place] if place else before.solution
        low, high = own.agents.interval.box
        g = own.fields(x.clip(low, high))["g"] * ((x >= low) & (x <= high))[:, None]
        return g if place else g * before.mass_ratio

    def at(self, place: int, x: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        found = self._fields(place, *x)
        return found | ({"g": self._density(place, *x)} if self.economy.has_start else {})

    @property
    def axes(self) -> list[np.ndarray]:
        return [self._nodes]

    def on_the_nodes(self, place: int) -> dict[str, np.ndarray]:
        return self._fields(place, self._nodes)

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Every so many of those that some dates would have by themselves, and each break."""
        economy, last = self.economy, self.economy.last
        places = np.unique(np.linspace(1, len(self.solutions) - 2, SURVEYED).round()).astype(int)
        x = np.sort(np.concatenate([self.solutions[k].nodes() for k in places]))
        x = x[:: max(1, x.size * last.count // NODES)]
        beside = [each.at + each.width * np.array([-1, 0, 1]) for each in last.breaks]
        if economy.before:
            beside.append(np.array(economy.before.solution.agents.interval.box))
        return np.unique(np.concatenate([x, last.interval.box, *beside]).clip(*last.interval.box))

    def masses(self, place: int) -> np.ndarray:
        networks, count = self.path.densities[place].networks, self.economy.last.count
        low, high = networks.pieces.edges[[0, -1]]
        x, weights = gauss_rule(np.union1d(self._nodes.clip(low, high), networks.pieces.edges), 2)
        masses, atoms = weights[:, None] * networks.at(x)[0, :, :count], np.zeros((2, count))
        # The network of a cell on an end spreads an atom over that cell.
        inner, edges = self.calendar.inner, networks.pieces.edges
        held = self.solutions[inner[np.abs(inner - place).argmin()]].quadrature.held
        for side, is_inside in enumerate((x < edges[1], x > edges[-2])):
            atoms[side] = held[side] * masses[is_inside].sum(axis=0)
            masses[is_inside] *= 1 - held[side]
        points = np.append(x, [low, high]).clip(*self._nodes[[0, -1]])
        return sharing(self._nodes, points) @ np.vstack([masses, atoms])
