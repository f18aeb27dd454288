"""What the schedule reads of a solution, in any number of states."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....audit import mpcs_of
from ....data.answers import agents as results
from ....data.answers.tails import Summed
from ....models.contract import Answer
from ....problem import Problem
from ....problem.prices import Prices, statistics_read


class OnGrid(NamedTuple):
    """The networks on the nodes of a result."""

    axes: list[np.ndarray]
    fields: dict[str, np.ndarray]
    body: np.ndarray | float
    """Weights that leave the density's tails out."""


class BaseSolution(ABC):
    problem: Problem
    missing: str | None
    """Why there is no density."""

    @property
    @abstractmethod
    def error(self) -> float:
        """The largest that any piece could cause, when that was last measured."""

    @property
    @abstractmethod
    def integrals(self) -> dict[str, float]:
        """The scalars that a quadrature gives."""

    @property
    @abstractmethod
    def tails(self) -> Summed:
        """What the series of the density's tails show."""

    @property
    @abstractmethod
    def on_a_grid(self) -> OnGrid: ...

    @cached_property
    def statistics(self) -> dict[str, float]:
        """They need the distribution in order, and so come from the grid of a result."""
        if not (self.problem.outputs.statistics and "mass" in self.integrals):
            return {}
        answer = results.under_g(self.problem, *self.on_a_grid[:2], self.integrals)
        found = results.statistics_of(self.problem, answer, self.tails.of_variables)
        found |= mpcs_of(self.problem, answer) if self.problem.outputs.mpcs else {}
        return found | {name: x for name, x in self.tails.infinite().items() if name in found}

    @property
    def totals(self) -> dict[str, float]:
        """All that the conditions may take."""
        return self.integrals | (self.statistics if statistics_read(self.problem) else {})

    @property
    @abstractmethod
    def density_names(self) -> list[str]:
        """The fields that are in proportion to the mass."""

    @abstractmethod
    def on_the_focus(self) -> dict[str, np.ndarray]:
        """v and the controls, at some points that depend on the focus alone."""

    @abstractmethod
    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Points along one state, and a row of masses at each; if there is a density."""

    def answer(self, prices: Prices, scalars: Mapping[str, float], mass_ratio: float) -> Answer:
        """At prices that differ from the agents' own at most in the number of entrants."""
        axes, fields, body = self.on_a_grid
        fields = fields | ({"g": fields["g"] * mass_ratio} if "g" in fields else {})
        scalars = {**prices, **scalars}
        return results.answer(self.problem.at(prices), axes, fields, scalars, self.missing, body)

    def size_of(self, name: str) -> float:
        """What a change of a total is relative to. A mean near zero has the size of its spread."""
        size = abs(self.integrals[name])
        if name in self.problem.outputs.atoms:
            return self.integrals["mass"]
        spreads = {f"mean_{x.name}": np.ptp(x.focus) / 100 for x in self.problem.intervals}
        return max(size, spreads.get(name, 0.0)) or 1.0
