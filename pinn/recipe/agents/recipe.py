"""What a `Run` asks of the recipe, for agents: to train, and to check, evaluate and report."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....data.answers import agents as results
from ....models import Diffusion, Equilibrium, InputError
from ....models.contract import Answer
from ....numerics.roots import Root, newton_step, spread_out
from ....problem import Problem, lower
from ....problem.prices import Market, Prices, Totals
from ...core import trainer
from ...core.recipe import FAILED
from ...core.settings import Settings
from ...core.unknowns import Unknowns
from .. import density
from ..base import UNTRAINED, PiecewiseRecipe, Training, where_largest
from ..pieces import Pieces
from . import checks
from .choices import Policy
from .exit_set import Exits
from .jumps import with_enough_pieces
from .library import Fit, Library, LineLibrary
from .prices import TRIES
from .schedule import Course, Outcome, Schedule
from .value import Value


class BaseAgentsRecipe(PiecewiseRecipe):
    """In any number of states."""

    parts: ClassVar[tuple[type, ...]] = Course, Fit, Outcome, Root
    new_library: ClassVar[type[Library]]
    tolerances = dict.fromkeys(("hjb", "boundary", "exit", "kfe", "kfe_boundary", "prices"), FAILED)

    def __init__(
        self,
        model: Diffusion | Equilibrium,
        settings: Settings,
        unknowns: Unknowns,
        problem: Problem | None = None,
    ) -> None:
        super().__init__(model, settings, unknowns)
        self.problem = with_enough_pieces(problem or lower(model))
        self.library = self.new_library(self.problem)
        self.market = Market(self.problem) if self.problem.prices else None

    @abstractmethod
    def pieces_of(self, fit: Fit) -> Sequence[Pieces]:
        """Those of v, along each state."""

    @abstractmethod
    def residuals(self, course: Course, rng: np.random.Generator) -> dict[str, float]:
        """Of the agents' own equations, on fresh points."""

    # Training.

    def start(self) -> Course:
        return Course()

    def schedule(self, course: Course, training: Training) -> Course:
        schedule = Schedule(self.library, course, training)
        return schedule.in_passing(*self.passing) if self.passing else schedule.run()

    def learned(self, course: Course) -> dict[str, float]:
        scaling = self.market.scaling if self.market else ()
        return {name: x for name, x in self._fit(course).prices.items() if name not in scaling}

    def adopted(self, course: Course, rng: np.random.Generator) -> Course | None:
        """v starts from the other run's if their ranges are the same, and prices in any case."""
        fit, found = self._fit(course), Course(start=course.root)
        is_rough, position = self.passing or (bool(self.market), None)
        at = fit.prices
        if self.market and position is not None:
            at = self.market.to_solve(self.market.prices(position))
        box = self.library.agents(at, fit.folds).problem.box
        if [tuple(x.edges[[0, -1]]) for x in self.pieces_of(fit)] != list(box.values()):
            return found
        # Between two steps of an estimate at its full goal, the parameters hardly move.
        is_near = bool(self.passing) and course.has_cuts_placed and not is_rough
        warm = self.library.carried_over(fit, at, keeps_splits=is_near)
        return found._replace(
            fit=warm, trial=course.trial, is_rough=is_rough, has_cuts_placed=is_near
        )

    def standing(self, course: Course) -> tuple[Mapping[str, float], np.ndarray, np.ndarray]:
        solution, prices = self.solution(course), self.prices(course)
        scalars = results.completed(self.problem.at(prices), {**prices, **self.scalars(course)})
        scalars = scalars if solution.error < self.library.lost else {}
        if not (self.market and course.root):
            return scalars, np.zeros(0), np.zeros(0)
        return scalars, course.root.position, self.market.gaps(prices, solution.totals)

    def near_root(self, course: Course, root: Root) -> Course:
        return course._replace(start=root, is_near=True)

    def reopened(self, course: Course, rng: np.random.Generator) -> Course:
        """On the same pieces and cuts, at first, and from the same prices."""
        fit = self._fit(course)
        warm = self.library.carried_over(fit, fit.prices, keeps_splits=True)
        if fit.density == self.library.escape:
            # It took two places of the cuts to see this.
            warm = warm._replace(density=fit.density)
        return Course(
            warm,
            trial=course.trial,
            has_cuts_placed=True,
            start=course.root,
            is_near=bool(course.root),
        )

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

    def solution(self, course: Course) -> Any:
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

    def mass_ratio(self, course: Course) -> float:
        return self.market.mass_ratio(self.prices(course)) if self.market else 1.0

    def exempt(self, course: Course) -> set[str]:
        solution = self.solution(course)
        found = {"prices"} - {"prices" if self.market else ""}
        found |= (
            set()
            if self.problem.process.impulses or solution.agents.objective.exit_value
            else {"exit"}
        )
        return found | (
            {"kfe", "kfe_boundary"} if solution.missing not in (None, UNTRAINED) else set()
        )

    def check(self, course: Course, rng: np.random.Generator) -> dict[str, float]:
        """`prices` is the relative move that the networks' own totals still call for."""
        found = self.residuals(course, rng)
        if self.market:
            found["prices"] = np.inf
            if root := course.root:
                gaps = self.market.gaps(self.prices(course), self.solution(course).totals)
                found["prices"] = self.market.relative(
                    root.position, newton_step(root.slopes, gaps)
                )
        return found

    def box(self, course: Course) -> dict[str, tuple[float, float]]:
        return dict(self.problem.outline.box) | self.solution(course).problem.box

    def scaled(self, course: Course, fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With the density at its true mass."""
        densities, ratio = self.solution(course).density_names, self.mass_ratio(course)
        return {name: x * ratio if name in densities else x for name, x in fields.items()}

    def regime_at(self, course: Course, points: Mapping[str, np.ndarray]) -> np.ndarray:
        own = self.model.agents.at(self.trained_at(course)) if self.market else self.model
        return own.regime_at(points)

    def scalars(self, course: Course) -> Totals:
        totals = (solution := self.solution(course)).integrals | solution.statistics
        return self.market.scaled(self.prices(course), totals) if self.market else totals

    def answer(self, course: Course) -> Answer:
        own = self.prices(course), self.scalars(course), self.mass_ratio(course)
        return self.solution(course).answer(*own)

    def dataset(self, course: Course) -> xr.Dataset:
        return datasets.assemble(self.model, self.answer(course))


class AgentsRecipe(BaseAgentsRecipe):
    """In one continuous state."""

    parts = *BaseAgentsRecipe.parts, Value, Policy, Exits
    new_library = LineLibrary

    def pieces_of(self, fit: Fit) -> Sequence[Pieces]:
        return [fit.value.networks.pieces]

    def fits(self, course: Course) -> bool:
        count = self.library.agents((fit := self._fit(course)).prices).count
        return fit.value.networks.has_size(count, self.size.width)

    def residuals(self, course: Course, rng: np.random.Generator) -> dict[str, float]:
        return checks.residuals(self.solution(course), rng)

    def advice(self, course: Course) -> str:
        rng = trainer.stream(self.settings.seed, trainer.CHECK)
        return where_largest(checks.by_equation(self.solution(course), rng), self.problem.states[0])

    def fields(self, course: Course, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        named = dict(zip(self.problem.outline.states, points, strict=True))
        x, back = np.unique(named[self.problem.states[0]], return_inverse=True)
        found, regime = self.solution(course).fields(x), self.regime_at(course, named)
        return {k: torch.as_tensor(x[back, regime]) for k, x in self.scaled(course, found).items()}

    def joints(self, course: Course) -> dict[str, list[float]]:
        solution = self.solution(course)
        breaks = [x.at for x in solution.agents.breaks]
        return {self.problem.states[0]: breaks + solution.all_thresholds()}

    def atoms(self, course: Course) -> dict[str, np.ndarray]:
        ratio = self.mass_ratio(course)
        return {name: ratio * x for name, x in self.solution(course).atoms().items()}
