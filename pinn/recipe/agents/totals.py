"""What the schedule reads of a solution, in any number of states."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ....models.contract import Answer
from ....problem import Problem
from ....problem.prices import Prices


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
    def totals(self) -> dict[str, float]: ...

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

    @abstractmethod
    def answer(self, prices: Prices, scalars: Mapping[str, float], mass_ratio: float) -> Answer:
        """At prices that differ from the agents' own at most in the number of entrants."""

    def size_of(self, name: str) -> float:
        """What a change of a total is relative to. A mean near zero has the size of its spread."""
        size = abs(self.totals[name])
        if name in self.problem.outputs.atoms:
            return self.totals["mass"]
        spreads = {f"mean_{x.name}": np.ptp(x.focus) / 100 for x in self.problem.intervals}
        return max(size, spreads.get(name, 0.0)) or 1.0
