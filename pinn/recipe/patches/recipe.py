"""What a `Run` asks of the recipe, for agents in two continuous states."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....data import distances
from ...core import trainer
from ...core.settings import Size
from ..agents.library import Fit
from ..agents.recipe import BaseAgentsRecipe
from ..agents.schedule import Course
from ..pieces import Pieces
from ..plan import Plan
from . import checks, nodes, units
from .library import PatchLibrary
from .networks import Patchwork, Thinning

GOAL, QUICK_GOAL = 1e-5, 1e-4
"""For the error that any one piece causes."""
MORE_POINTS = 1.6
"""In each further turn."""


def default_size(is_quick: bool) -> Size:
    return Size(1, 36, 10_000 if is_quick else 64_000, 5000)


def plan_for(size: Size, is_quick: bool, turn: int) -> Plan:
    """Its `points` are the most in all."""
    goal = (QUICK_GOAL if is_quick else GOAL) / 10**turn
    return Plan(
        size.depth, size.width, round(size.points * MORE_POINTS**turn), size.optimizer, goal
    )


class PatchRecipe(BaseAgentsRecipe):
    form, goal_for_errors, least_error = "patches", np.inf, 1e-9
    parts = *BaseAgentsRecipe.parts, Patchwork, Thinning
    new_library = PatchLibrary

    def default_size(self) -> Size:
        return default_size(self.settings.quick)

    @property
    def plan(self) -> Plan:
        return plan_for(self.size, self.settings.quick, self.turn)

    def pieces_of(self, fit: Fit) -> Sequence[Pieces]:
        return fit.value.pieces

    def fits(self, course: Course) -> bool:
        networks = (fit := self._fit(course)).value
        count, regimes = units.count_for(self.size.width), self.library.agents(fit.prices).regimes
        return networks.v.shape == (*(count * x.size for x in networks.pieces), *regimes)

    def residuals(self, course: Course, rng: np.random.Generator) -> dict[str, float]:
        return checks.at_fresh_points(self.solution(course), rng).totals()

    def add_other_errors(self, course: Course, dataset: xr.Dataset) -> None:
        """The audit reads the networks. A result's g_c is summed from its nodes, and differs."""
        if "g_c" in dataset:
            x = [dataset[name].to_numpy() for name in self.problem.states]
            own = self.problem.dimensions, nodes.distribution(self.solution(course), x)
            (gap,) = distances.field_distances(dataset, [dataset.assign(g_c=own)])["g_c"]
            dataset["g_c"].attrs["relative_uncertainty"] += gap

    def advice(self, course: Course) -> str:
        rng = trainer.stream(self.settings.seed, trainer.CHECK)
        return checks.at_fresh_points(self.solution(course), rng).where_largest(self.problem.states)

    def joints(self, course: Course) -> dict[str, list[float]]:
        pairs = zip(self.problem.states, self.solution(course).agents.breaks, strict=True)
        return {state: [x.at for x in breaks] for state, breaks in pairs}

    def on_axes(self, course: Course, *axes: np.ndarray) -> dict[str, np.ndarray]:
        """The fields and the atoms, on a product of values of the continuous states."""
        return self.scaled(course, self.solution(course).on(axes))

    def fields(self, course: Course, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        named = dict(zip(self.problem.outline.states, points, strict=True))
        found = self.scaled(
            course, self.solution(course).at([named[x] for x in self.problem.states])
        )
        regime = self.regime_at(course, named)
        return {
            name: torch.as_tensor(x.reshape(regime.size, -1)[np.arange(regime.size), regime])
            for name, x in found.items()
        }
