"""What a `Run` asks of the recipe: to train, and then to check, evaluate and report."""

import time
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...models import Diffusion, Equilibrium, InputError
from ...numerics.roots import newton_step, spread_out
from ...problem import lower
from ...problem.prices import Market, Prices
from ..core import trainer
from ..core.recipe import BaseRecipe, as_means
from ..core.settings import Settings, Size
from ..core.unknowns import Unknowns
from . import checks, density, storage
from .output import Solution
from .plan import Plan
from .prices import TRIES
from .schedule import Course, Fit, Library, Schedule

GOAL, QUICK_GOAL, LEAST_GOAL = 1e-9, 1e-6, 1e-11
"""For the error that any one piece causes. Controls and prices lose some digits of it."""
SPARE_POINTS = 12
"""On each piece, beyond one for each unit."""
USUAL_STEPS = 60
"""For the progress bar."""
UNTRAINED = "Training ended before it came to the density."


class _Paused(Exception):
    pass


class PiecewiseRecipe(BaseRecipe):
    form, trains_unknowns = "pieces", False
    tolerances = dict.fromkeys(("hjb", "boundary", "exit", "kfe", "kfe_boundary", "prices"), 0.1)

    def __init__(
        self, model: Diffusion | Equilibrium, settings: Settings, unknowns: Unknowns
    ) -> None:
        super().__init__(model, settings, unknowns)
        self.problem = lower(model)
        self.library, self.market = (
            Library(self.problem),
            Market(self.problem) if self.problem.prices else None,
        )

    def default_size(self) -> Size:
        return Size(1, 20, 512, 5000)

    @property
    def plan(self) -> Plan:
        depth, width, points, _, optimizer = self.size
        goal = max(self.aim(QUICK_GOAL if self.settings.quick else GOAL), LEAST_GOAL)
        return Plan(depth, width, max(points // 16, width + SPARE_POINTS), optimizer, goal)

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    # Training.

    def start(self) -> Course:
        return Course()

    def train(self, state: trainer.State, after_step: trainer.AfterStep) -> str:
        began = time.perf_counter()

        def report(course: Course, name: str, loss: float) -> None:
            nonlocal began
            state.weights, state.total_steps, state.step = (
                course,
                state.total_steps + 1,
                state.step + 1,
            )
            state.seconds += time.perf_counter() - began
            trainer.log(state, {"loss": loss} | self.learned(course))
            pause, began = (
                after_step(name, state.step / (state.step + USUAL_STEPS)),
                time.perf_counter(),
            )
            if state.step >= self.size.steps:
                state.stop_reason = "step_budget"
            if pause or state.stop_reason:
                raise _Paused(state.stop_reason or pause)

        def random() -> np.random.Generator:
            return trainer.stream(self.settings.seed, trainer.POINTS, state.total_steps)

        if not state.stop_reason:
            try:
                with np.errstate(all="ignore"):
                    state.weights = Schedule(
                        self.library, self.plan, state.weights, random, report
                    ).run()
            except _Paused as pause:
                return str(pause)
            state.stop_reason = "stalled"
        return state.stop_reason

    def learned(self, course: Course) -> dict[str, float]:
        scaling = self.market.scaling if self.market else ()
        return {name: x for name, x in self._fit(course).prices.items() if name not in scaling}

    def adopted(self, course: Course, rng: np.random.Generator) -> Course | None:
        """v starts from the other run's if their ranges are the same, and prices in any case."""
        fit, found = self._fit(course), Course(start=course.root)
        edges = fit.value.networks.pieces.edges[[0, -1]]
        if tuple(edges) != self.library.agents(fit.prices, fit.folds).interval.box:
            return found
        warm = self.library.carried_over(fit, fit.prices, keeps_splits=False)
        return found._replace(fit=warm, trial=course.trial, is_rough=bool(self.market))

    def reopened(self, course: Course, rng: np.random.Generator) -> Course:
        return Course(start=course.root, trial=course.trial)

    def stored(self, course: Course) -> Any:
        return storage.stored(course)

    def restored(self, stored: Any) -> Course:
        course = storage.restored(stored)
        if not isinstance(course, Course):
            raise ValueError
        if course.fit:
            networks = course.fit.value.networks
            if networks.output.shape != (
                networks.pieces.size,
                self.library.agents(course.fit.prices).count,
                self.size.width + 2,
            ):
                raise ValueError
        return course

    # Results.

    def _first_fit(self) -> Fit:
        """For a run that has taken no step."""
        rng, failures = trainer.stream(self.settings.seed, trainer.POINTS, 0), []
        for position in islice(spread_out(max(len(self.problem.prices), 1)), TRIES):
            try:
                at = self.market.to_solve(self.market.prices(position)) if self.market else {}
                return self.library.first_fit(at, 0, self.plan, rng)
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def _fit(self, course: Course) -> Fit:
        """While the cuts are moved, the last trial that is complete."""
        return course.nearer or course.fit or self._first_fit()

    def solution(self, course: Course) -> Solution:
        fit = self._fit(course)
        if fit.density is None or (
            isinstance(fit.density, density.Density) and not fit.density.networks.output.any()
        ):
            fit = fit._replace(density=UNTRAINED)
        return self.library.solution(fit)

    def trained_at(self, course: Course) -> Prices:
        return self._fit(course).prices

    def prices(self, course: Course) -> Prices:
        if self.market and course.root:
            return self.market.prices(course.root.position)
        return self.trained_at(course)

    def _mass_ratio(self, course: Course) -> float:
        return self.market.mass_ratio(self.prices(course)) if self.market else 1.0

    def exempt(self, course: Course) -> set[str]:
        solution = self.solution(course)
        found = {"prices"} - {"prices" if self.market else ""}
        found |= set() if solution.agents.objective.exit_value else {"exit"}
        return found | (
            {"kfe", "kfe_boundary"} if solution.missing not in (None, UNTRAINED) else set()
        )

    def check(self, course: Course, rng: np.random.Generator) -> dict[str, float]:
        """`prices` is the relative move that the networks' own totals still call for."""
        found = checks.residuals(solution := self.solution(course), rng)
        if self.market:
            found["prices"] = np.inf
            if root := course.root:
                gaps = self.market.gaps(self.prices(course), solution.totals)
                found["prices"] = self.market.relative(
                    root.position, newton_step(root.slopes, gaps)
                )
        return found

    def box(self, course: Course) -> dict[str, tuple[float, float]]:
        return dict(self.problem.outline.box) | self.solution(course).problem.box

    def on_line(self, course: Course, x: np.ndarray) -> dict[str, np.ndarray]:
        """The fields at these values of the continuous state, in every regime."""
        solution, ratio = self.solution(course), self._mass_ratio(course)
        densities = solution.density_names
        return {k: own * ratio if k in densities else own for k, own in solution.fields(x).items()}

    def fields(self, course: Course, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        named, agents = (
            dict(zip(self.problem.outline.states, points, strict=True)),
            self.solution(course).agents,
        )
        x, back = np.unique(named[agents.interval.name], return_inverse=True)
        own = self.model.agents.at(self.trained_at(course)) if self.market else self.model
        regime = own.regime_at(named)
        return {
            name: torch.as_tensor(each[back, regime])
            for name, each in self.on_line(course, x).items()
        }

    def atoms(self, course: Course) -> dict[str, np.ndarray]:
        ratio = self._mass_ratio(course)
        return {name: ratio * x for name, x in self.solution(course).atoms().items()}

    def dataset(self, course: Course) -> xr.Dataset:
        solution, prices = self.solution(course), self.prices(course)
        scalars = self.market.scaled(prices, solution.totals) if self.market else solution.totals
        answer = solution.answer(prices, scalars, self._mass_ratio(course))
        return datasets.assemble(self.model, answer)
