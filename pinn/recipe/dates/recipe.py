"""What a `Run` asks of the recipe, over time: to train, and to check, evaluate and report."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....data.answers.dates import require_inside
from ....models import InputError, SolveError, Transition
from ....models.contract import TIME
from ....problem import lower
from ....problem.passes import with_a_steady_state
from ...core import trainer
from ...core.recipe import FAILED
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ..agents import checks
from ..agents.output import Solution
from ..agents.recipe import AgentsRecipe, BaseAgentsRecipe
from ..agents.schedule import Course
from ..base import UNTRAINED, PiecewiseRecipe, Training, where_largest
from ..plan import Plan
from . import errors
from .economy import Path, Steady
from .line import Economy
from .line_output import History
from .output import BaseHistory
from .schedule import Journey, Schedule, Sweep
from .slopes import Shares

STEPS, QUICK_STEPS, MORE_STEPS = 60, 24, 1.6
"""In time, before those that are added after news; and their factor in each further turn."""
FOR_ONE_SWEEP = 1.6
"""A density's moments need this factor more. With prices, each sweep would cost too much."""
LOOSER = 10.0
"""Times the goal of a steady state in one state. The steps in time leave larger errors."""
UNSEEN = 1e-7
"""A share of the mass that the networks cannot tell from none."""
NO_START = "There is no stationary density to start from."


class BaseDatesRecipe(PiecewiseRecipe):
    """In any number of states."""

    model: Transition
    parts: ClassVar[tuple[type, ...]] = Journey, Path, Sweep, Shares
    steady_recipe: ClassVar[type[BaseAgentsRecipe]]
    new_history: ClassVar[type[BaseHistory]]
    checked_dates: ClassVar[int]
    """At which residuals are measured."""
    goal_for_errors, least_error = np.inf, 1e-9
    tolerances = AgentsRecipe.tolerances | {
        f"{end}: {name}": x
        for end in ("before", "after")
        for name, x in AgentsRecipe.tolerances.items()
    }

    def __init__(self, model: Transition, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.problem = problem = lower(model)
        assert problem.time and problem.objective
        self.has_terminal = bool(problem.objective.terminal)
        self.may_lack_start = self.has_terminal and not (
            problem.prices or problem.time.has_own_start
        )
        self.ends: dict[str, BaseAgentsRecipe] = {}
        """The steady states that are trained. An economy that ends as it began has only "after"."""
        if not self.has_terminal:
            self.ends["after"] = self.steady_recipe(model.after, settings, unknowns)
        self.returns = model.returns and not self.has_terminal
        self.no_start = problem.time.no_start if self.has_terminal and not problem.prices else None
        if not (self.returns or self.no_start):
            try:
                before = with_a_steady_state(problem.time.before)
                self.ends["before"] = self.steady_recipe(model.before, settings, unknowns, before)
            except InputError as error:
                if not self.may_lack_start:
                    raise
                self.no_start = f"{NO_START} {error}"
        self._economy: tuple[tuple[Any, ...], Any] | None = None
        self._history: tuple[Journey, BaseHistory] | None = None

    @property
    @abstractmethod
    def dated_plan(self) -> Plan:
        """For the networks of the dates."""

    @abstractmethod
    def new_economy(self, journey: Journey, *given: Any) -> Any: ...

    @abstractmethod
    def masses_of(self, steady: Any) -> tuple[Mapping[str, np.ndarray], np.ndarray]:
        """The states at the points of a solution's quadrature, and the mass at each."""

    def prepared(self, journey: Journey, training: Training) -> Journey:
        """For the sweeps, once the steady states are trained. It refuses a start out of range."""
        economy = self.economy(journey)
        if economy.before and economy.has_start:
            (given, masses), points = self.masses_of(economy.before.solution), {}
            for name, box, _, _, ends, *_ in economy.problem.intervals:
                limits = np.where([x.is_cut for x in ends], box, [-np.inf, np.inf])
                points[name] = given[name].clip(*limits)
            require_inside(economy.problem, points, masses, UNSEEN)
        return journey

    @abstractmethod
    def residuals_at(
        self, journey: Journey, path: Path, place: int, rng: np.random.Generator
    ) -> dict[str, float]: ...

    @abstractmethod
    def where_largest(
        self, journey: Journey, path: Path, places: list[int], rng: np.random.Generator
    ) -> str:
        """For a failure."""

    # Training.

    def start(self) -> Journey:
        return Journey(self.no_start or Course())

    def _with_end(self, journey: Journey, end: str, training: Training) -> Journey:
        def report(course: Course, name: str, loss: float) -> None:
            training.report(journey.with_end(end, course), f"{end}: {name}", loss)

        recipe, found = self.ends[end], getattr(journey, end)
        try:
            found = recipe.schedule(found, training._replace(report=report))
            if (
                end == "before"
                and self.may_lack_start
                and not recipe.solution(found).error < recipe.library.lost
            ):
                found = f"{NO_START} Its networks did not converge."
        except (InputError, SolveError) as error:
            if end == "after":
                raise
            if not self.may_lack_start:
                raise type(error)(f"In the steady state of time zero: {error}") from None
            found = f"{NO_START} {error}"
        return journey.with_end(end, found)._replace(ends_done=journey.ends_done + 1)

    def schedule(self, journey: Journey, training: Training) -> Journey:
        for end in list(self.ends)[journey.ends_done :]:
            journey = self._with_end(journey, end, training)
        journey = self.prepared(journey, training := training._replace(plan=self.dated_plan))
        return Schedule(self.economy(journey), journey, training).run()

    def learned(self, journey: Journey) -> dict[str, float]:
        return {}

    def reopened(self, journey: Journey, rng: np.random.Generator) -> Journey:
        return Journey(journey.before, journey.after, journey.ends_done)

    def fits(self, journey: Journey) -> bool:
        courses = {end: getattr(journey, end) for end in self.ends}
        return all(isinstance(x, str) or self.ends[k].fits(x) for k, x in courses.items())

    # Results.

    def _steady(self, journey: Journey, end: str) -> Steady | str:
        if isinstance(course := getattr(journey, end), str):
            return course
        recipe = self.ends[end]
        prices = recipe.prices(course)
        scalars = {**prices, **recipe.scalars(course)}
        return Steady(recipe.solution(course), prices, scalars, recipe.mass_ratio(course))

    def economy(self, journey: Journey) -> Any:
        parts = journey.before, journey.after, journey.layout
        key = *map(id, parts), self.turn, parts
        if not (self._economy and self._economy[0][:-1] == key[:-1]):
            after = None if self.has_terminal else self._steady(journey, "after")
            assert not isinstance(after, str)
            before = after if self.returns and after else self._steady(journey, "before")
            steps = (QUICK_STEPS if self.settings.quick else STEPS) * MORE_STEPS**self.turn
            has_start = isinstance(before, Steady) and before.solution.missing is None
            steps *= FOR_ONE_SWEEP if has_start and not self.problem.prices else 1
            self._economy = (
                key,
                self.new_economy(journey, self.problem, before, after, round(steps)),
            )
        return self._economy[1]

    def _whole(self, journey: Journey) -> Path:
        """The last whole sweep. Without one, the nearest networks stand for the missing ones."""
        economy = self.economy(journey)
        for path in (journey.path, journey.nearby):
            if path and economy.is_whole(path):
                return path
        size, rng = economy.calendar.dates.size, trainer.stream(self.settings.seed, trainer.INITIAL)
        moves = np.zeros(economy.calendar.inner.size * len(economy.usual))
        quotes, values, densities = journey.path or Path(economy.quotes_at(moves))
        values = values or (economy.last_value(self.plan, rng),)
        densities = densities or ((economy.start,) if economy.has_start else ())
        values += values[-1:] * (size - len(values))
        return Path(quotes, values, densities + densities[-1:] * (size - len(densities)))

    def history(self, journey: Journey) -> BaseHistory:
        if not (self._history and self._history[0] is journey):
            self._history = journey, self.new_history(self.economy(journey), self._whole(journey))
        return self._history[1]

    def steady_states(self, journey: Journey) -> list[tuple[BaseAgentsRecipe, Course]]:
        """Those that the path starts from or ends in."""
        used = {x for x in self.ends if x == "after" or self.economy(journey).has_start}
        return [(recipe, getattr(journey, x)) for x, recipe in self.ends.items() if x in used]

    def rougher(self, journey: Journey) -> xr.Dataset | None:
        """The result on fewer dates, with looser goals and nearer cuts, if training has ended.

        Its search for prices starts from those of the `journey`, and smooths them more.
        """
        if journey.remaining == np.inf:
            return None
        own, path = self.economy(journey), self._whole(journey)
        economy, rng = own.rougher(MORE_STEPS), trainer.stream(self.settings.seed, trainer.CORRECT)
        dates = economy.calendar.dates[economy.calendar.inner]
        moves = own.calendar.between(dates) @ (path.quotes - own.quotes.of(own.usual))
        plan = self.dated_plan._replace(goal=self.dated_plan.goal * MORE_STEPS**2)
        start = Journey(journey.before, journey.after, journey.ends_done, shares=journey.shares)
        found = Schedule(economy, start, Training(plan, lambda: rng, lambda *_: None)).run(moves)
        assert found.path
        return datasets.assemble(self.model, self.new_history(economy, found.path).answer())

    def add_other_errors(self, journey: Journey, dataset: xr.Dataset) -> None:
        if self.problem.prices:
            errors.add_horizon(dataset)
            errors.add_uncleared(dataset, journey.remaining)

    def _checked(self, journey: Journey) -> list[int]:
        """The places of some inner dates."""
        inner = self.economy(journey).calendar.inner
        return inner[
            np.unique(np.linspace(0, inner.size - 1, self.checked_dates).astype(int))
        ].tolist()

    def exempt(self, journey: Journey) -> set[str]:
        economy = self.economy(journey)
        found = {x for x in self.tolerances if ":" in x}
        for end, recipe in self.ends.items():
            if not isinstance(course := getattr(journey, end), str):
                found -= {f"{end}: {x}" for x in recipe.tolerances.keys() - recipe.exempt(course)}
        has_density = economy.has_start or economy.missing == UNTRAINED
        found |= set() if has_density else {"kfe", "kfe_boundary"}
        found |= set() if economy.last.objective.exit_value else {"exit"}
        return found if self.problem.prices else found | {"prices"}

    def check(self, journey: Journey, rng: np.random.Generator) -> dict[str, float]:
        """The largest over some dates. `prices` is the move that is left, over their responses."""
        path = self.history(journey).path
        each = [self.residuals_at(journey, path, k, rng) for k in self._checked(journey)]
        found = {name: float(np.max([x[name] for x in each])) for name in each[0]}
        found |= {"prices": journey.remaining} if self.problem.prices else {}
        for end, recipe in self.ends.items():
            if not isinstance(course := getattr(journey, end), str):
                found |= {f"{end}: {k}": x for k, x in recipe.check(course, rng).items()}
        return found

    def advice(self, journey: Journey) -> str:
        if self.problem.prices and not journey.remaining < FAILED:
            return (
                "No path of prices was found that clears the conditions. Try a smaller or a more "
                "gradual change. The classical solver tells whether there is one."
            )
        rng, path = trainer.stream(self.settings.seed, trainer.CHECK), self.history(journey).path
        return self.where_largest(journey, path, self._checked(journey), rng)

    def box(self, journey: Journey) -> dict[str, tuple[float, float]]:
        return dict(self.model.outline.box) | self.economy(journey).problem.box

    def fields(self, journey: Journey, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        named = dict(zip(self.model.outline.states, points, strict=True))
        found = self.history(journey).fields(named[TIME], [named[x] for x in self.problem.states])
        regime = self.model.agents.regime_at(named)
        return {k: torch.as_tensor(x[np.arange(len(x)), regime]) for k, x in found.items()}

    def dataset(self, journey: Journey) -> xr.Dataset:
        return datasets.assemble(self.model, self.history(journey).answer())


class DatesRecipe(BaseDatesRecipe):
    """In one continuous state."""

    parts = *BaseDatesRecipe.parts, *AgentsRecipe.parts
    steady_recipe, new_history = AgentsRecipe, History
    checked_dates = 12

    def default_size(self) -> Size:
        return super().default_size()._replace(steps=20_000)

    @property
    def dated_plan(self) -> Plan:
        return self.plan._replace(goal=LOOSER * self.plan.goal)

    def new_economy(self, journey: Journey, *given: Any) -> Economy:
        return Economy(*given)

    def masses_of(self, steady: Solution) -> tuple[Mapping[str, np.ndarray], np.ndarray]:
        x, masses, *_ = steady.quadrature
        return {self.problem.states[0]: x[:, None]}, masses

    def _looking_forward(self, journey: Journey, path: Path, place: int) -> Solution:
        own, agents = (
            self.history(journey).solutions[place],
            self.economy(journey).dated(path, place),
        )
        return Solution(agents, own.value, own.density or "", own.population)

    def residuals_at(
        self, journey: Journey, path: Path, place: int, rng: np.random.Generator
    ) -> dict[str, float]:
        return checks.residuals(self._looking_forward(journey, path, place), rng)

    def where_largest(
        self, journey: Journey, path: Path, places: list[int], rng: np.random.Generator
    ) -> str:
        dates = self.economy(journey).calendar.dates
        found = {
            f"{name} at t = {dates[k]:.3g}": own
            for k in places
            for name, own in checks.by_equation(
                self._looking_forward(journey, path, k), rng
            ).items()
        }
        return where_largest(found, self.problem.states[0])
