"""What a `Run` asks of the recipe, over time in two continuous states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....core import trainer
from ....core.settings import Size
from ...base import Training
from ...dates.economy import Path
from ...dates.recipe import BaseDatesRecipe
from ...dates.schedule import Journey
from ...plan import Plan
from .. import checks
from ..output import Solution
from ..recipe import PatchRecipe, default_size, plan_for
from . import layout
from .economy import Layout, PatchEconomy
from .output import PatchHistory

LOOSER = 3.0
"""Times the goal of a steady state."""
OF_THE_POINTS = {False: 0.25, True: 0.15}
"""The share of a steady state's that the dates may have, by whether there are prices."""


class PatchDatesRecipe(BaseDatesRecipe):
    form, steady_recipe = PatchRecipe.form, PatchRecipe
    parts = *BaseDatesRecipe.parts, *PatchRecipe.parts, Layout
    new_history = PatchHistory
    checked_dates = 3

    def default_size(self) -> Size:
        return default_size(self.settings.quick)._replace(steps=20_000)

    @property
    def plan(self) -> Plan:
        return plan_for(self.size, self.settings.quick, self.turn)

    @property
    def dated_plan(self) -> Plan:
        points = round(self.plan.points * OF_THE_POINTS[bool(self.problem.prices)])
        return self.plan._replace(goal=LOOSER * self.plan.goal, points=points)

    def new_economy(self, journey: Journey, *given: Any) -> PatchEconomy:
        found, rng = PatchEconomy(*given), trainer.stream(self.settings.seed, trainer.INITIAL)
        return found.on(journey.layout or layout.first(found, self.plan, rng))

    def masses_of(self, steady: Solution) -> tuple[Mapping[str, np.ndarray], np.ndarray]:
        return steady.hjb.nodes, np.asarray(steady.masses)

    def prepared(self, journey: Journey, training: Training) -> Journey:
        economy = self.economy(journey := super().prepared(journey, training))
        while not (journey.layout and journey.layout.is_done):
            found, error = layout.improved(economy, journey.layout or economy.layout, training)
            training.report(journey := journey._replace(layout=found), "patches", error**2)
        return journey

    def _at_fresh_points(
        self, journey: Journey, path: Path, place: int, rng: np.random.Generator
    ) -> checks.Fresh:
        economy = self.economy(journey)
        own, hjb = economy.solution(path, place), economy.dated(path, place)
        step = economy.earlier(path, place) if economy.has_start else None
        return checks.at_fresh_points(Solution(hjb, own.networks, own.missing), rng, step)

    def residuals_at(
        self, journey: Journey, path: Path, place: int, rng: np.random.Generator
    ) -> dict[str, float]:
        return self._at_fresh_points(journey, path, place, rng).totals()

    def where_largest(
        self, journey: Journey, path: Path, places: list[int], rng: np.random.Generator
    ) -> str:
        found = {k: self._at_fresh_points(journey, path, k, rng) for k in places}
        place = max(found, key=lambda k: max(found[k].totals().values()))
        date = self.economy(journey).calendar.dates[place]
        return f"At t = {date:.3g}: {found[place].where_largest(self.problem.states)}"
