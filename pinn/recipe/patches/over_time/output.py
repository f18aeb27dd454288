"""The networks of all dates, read at any times and points, and on the grid of a result."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...dates.output import BaseHistory
from .. import nodes
from ..grid import Places
from ..output import Solution
from .economy import PatchEconomy

MOST_NODES, SURVEYED = 24_000, 8
"""At each date, in all regimes together. They are placed for the solutions of so many dates."""


class PatchHistory(BaseHistory):
    economy: PatchEconomy
    parts = 3

    def with_own_v(self, place: int) -> Solution:
        """A period's last date has the policy of the date before, but a v of its own."""
        own = self.solutions[place]
        if place not in self.calendar.lasts:
            return own
        networks = own.networks._replace(
            v=self.economy.v_at(self.path, place), stops=own.hjb.is_forced
        )
        return Solution(own.hjb, networks, own.missing)

    def at(self, place: int, x: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        found = self.solutions[place].at(x)
        if place in self.calendar.lasts:
            found["v"] = self.with_own_v(place).at(x, with_controls=False)["v"]
        return {name: own.reshape(len(own), -1) for name, own in found.items()}

    @cached_property
    def axes(self) -> list[np.ndarray]:
        places = np.unique(np.linspace(0, len(self.solutions) - 2, SURVEYED).round()).astype(int)
        return nodes.placed([self.solutions[k] for k in places], MOST_NODES)

    @cached_property
    def _places(self) -> Places:
        return Places(self.economy.operators.grid, self.axes, is_product=True)

    @cached_property
    def _gathering(self) -> list[csr_array]:
        return nodes.gathering(self.economy.operators.grid, self.axes)

    def on_the_nodes(self, place: int) -> dict[str, np.ndarray]:
        found = self.solutions[place].fields(self._places)
        if place in self.calendar.lasts:
            found["v"] = self.with_own_v(place).fields(self._places, with_controls=False)["v"]
        return {
            name: found[name] for name in ("v", *self.indicators, *self.economy.problem.choices)
        }

    def masses(self, place: int) -> np.ndarray:
        masses = nodes.masses_at(self.solutions[place], self.axes, self._gathering)
        return nodes.not_negative(masses, self.axes)
