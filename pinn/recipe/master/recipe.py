"""What a `Run` asks of the recipe, under aggregate risk: to train, check, evaluate and report."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....data import datasets, long_run, series
from ....data.answers.aggregate import with_history
from ....data.answers.dates import over_time
from ....models import Fluctuations, InputError, NotConverged
from ....models.contract import TIME
from ....numerics.aggregate.economy import USE_FIRST_ORDER, require_form
from ....problem import lower
from ...core import trainer
from ...core.recipe import FAILED
from ...core.settings import Settings
from ...core.unknowns import Unknowns
from ..agents.recipe import AgentsRecipe
from ..agents.schedule import Course
from ..base import PiecewiseRecipe, Training
from ..dates import errors
from ..patches import units
from ..patches.axis import Axis
from . import checks
from .economy import NetworkEconomy
from .output import History
from .pieces import coarser_at_constraints, pieces_for
from .schedule import Cycle, Layers, Layout, Master, Schedule
from .units import drawn_biases

GOAL, QUICK_GOAL = 3e-5, 1e-3
"""For the error that any one piece along the state causes."""
ENOUGH = 3.0
"""Times the goal: a move of the responses, over their ranges, at which no more units are added."""
PARTS = 4
"""Of each step between the dates of a result. A quick run takes half as many."""
LOOSER = 3.0
"""The rougher solution, from which errors are stated, has so many times the goal."""
UNSOLVED = 3.0
"""The error that the last move of v leaves, over that move."""


class MasterRecipe(PiecewiseRecipe):
    model: Fluctuations
    parts = Cycle, Layers, Layout, *AgentsRecipe.parts
    goal_for_errors, least_error, reads_between_dates = np.inf, 1e-9, True
    tolerances = {"master": FAILED} | {
        f"before: {k}": x for k, x in AgentsRecipe.tolerances.items()
    }

    def __init__(self, model: Fluctuations, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        if unknowns:
            raise InputError(
                "Under aggregate risk an estimate uses the first order: use method fd."
            )
        self.problem = lower(model)
        require_form(self.problem)
        self.steady = AgentsRecipe(model.at_rest.after, settings, unknowns)
        self._master: tuple[Layout, Master] | None = None
        self._history: tuple[Layers, History] | None = None

    @property
    def goal(self) -> float:
        return self.aim(QUICK_GOAL if self.settings.quick else GOAL)

    @property
    def steps_in_each(self) -> int:
        return PARTS // (1 + self.settings.quick) << min(self.turn, 2)

    def _layout(self, course: Course, goal: float) -> Layout:
        solution, rng = (
            self.steady.solution(course),
            trainer.stream(self.settings.seed, trainer.INITIAL),
        )
        if solution.missing:
            raise InputError(f"Aggregate risk needs a density. {solution.missing}")
        if not solution.error < self.steady.library.lost:
            raise NotConverged(f"The PINN found no steady state. {self.steady.advice(course)}")
        # The width is that of a patch of two states, where one of them has half as many units.
        count, biases = units.count_for(2 * self.size.width), drawn_biases(rng)
        hidden = units.drawn(self.size.depth, count, rng)
        pieces = pieces_for(solution, units.units_of(hidden, count), goal)
        return Layout(pieces, count, hidden, biases)

    def _rougher_layout(self, course: Course) -> Layout:
        pieces, count, _, biases = self._layout(course, LOOSER * self.goal)
        rng = trainer.stream(self.settings.seed, trainer.CORRECT)
        pieces = coarser_at_constraints(pieces, self.steady.solution(course))
        return Layout(pieces, count - 1, units.drawn(self.size.depth, count - 1, rng), biases)

    def _new_master(self, course: Course, layout: Layout) -> Master:
        steady, solution = self.steady, self.steady.solution(course)
        axis = Axis(
            layout.pieces, units.units_of(layout.hidden, layout.units), solution.agents.breaks
        )
        scalars = {**steady.prices(course), **steady.scalars(course)}
        economy = NetworkEconomy(self.problem, solution, scalars, axis)
        economy.require_prices_at_once()
        return Master(self.problem, economy, layout.biases)

    def master(self, cycle: Cycle) -> Master:
        assert cycle.layout
        if not (self._master and self._master[0] is cycle.layout):
            self._master = cycle.layout, self._new_master(cycle.course, cycle.layout)
        return self._master[1]

    # Training.

    def start(self) -> Cycle:
        return Cycle()

    def schedule(self, cycle: Cycle, training: Training) -> Cycle:
        def report(course: Course, name: str, loss: float) -> None:
            training.report(Cycle(course), f"before: {name}", loss)

        if not cycle.layout:
            course = self.steady.schedule(cycle.course, training._replace(report=report))
            cycle = Cycle(course, self._layout(course, self.goal))
        return Schedule(self.master(cycle), cycle, training, ENOUGH * self.goal).run()

    def learned(self, cycle: Cycle) -> dict[str, float]:
        return {}

    def reopened(self, cycle: Cycle, rng: np.random.Generator) -> Cycle:
        return Cycle(self.steady.reopened(cycle.course, rng))

    def fits(self, cycle: Cycle) -> bool:
        return self.steady.fits(cycle.course)

    # Results.

    def steady_states(self, cycle: Cycle) -> list[tuple[AgentsRecipe, Course]]:
        return [(self.steady, cycle.course)]

    def history(self, cycle: Cycle) -> History:
        assert cycle.layers
        if not (self._history and self._history[0] is cycle.layers):
            self._history = (
                cycle.layers,
                History(self.master(cycle), cycle.layers, self.steps_in_each),
            )
        return self._history[1]

    def _at_rest(self, cycle: Cycle) -> xr.Dataset:
        """For a run that ended before it came to the shocks."""
        own = self.steady.answer(cycle.course)
        dates = np.linspace(0, self.model.length, 3)
        answer = over_time(dates.tolist(), [own] * dates.size)
        answer = with_history(self.problem, answer, answer.series, own.scalars)
        caveat = "Training ended before it came to the shocks, so this is the steady state."
        return datasets.warn_in(datasets.assemble(self.model, answer), caveat)

    def dataset(self, cycle: Cycle) -> xr.Dataset:
        if not cycle.layers:
            return self._at_rest(cycle)
        impulses = {}
        if cycle.linear:
            impulses = History(
                self.master(cycle).tiny(cycle.factor), cycle.linear, self.steps_in_each
            ).impulses()
        dataset = self.history(cycle).dataset(impulses)
        for caveat in self.steady.answer(cycle.course).caveats:
            datasets.warn_in(dataset, f"In the steady state: {caveat}")
        return dataset

    def rougher(self, cycle: Cycle) -> xr.Dataset | None:
        """If training has ended, the result with fewer units of each kind, and longer steps."""
        if not (cycle.layers and cycle.linear and cycle.is_done):
            return None
        economy = self.master(cycle).economy
        master = self._new_master(cycle.course, self._rougher_layout(cycle.course))
        layers = master.with_fewer_units(master.adopted(cycle.layers, economy))
        tiny = master.tiny(LOOSER * cycle.factor)
        linear = tiny.with_fewer_units(tiny.adopted(cycle.linear, economy))
        impulses = History(tiny, linear, self.steps_in_each // 2).impulses()
        return History(master, layers, self.steps_in_each // 2).dataset(impulses)

    def add_other_errors(self, cycle: Cycle, dataset: xr.Dataset) -> None:
        """Those between the dates and of the long-run fits, and Den Haan's."""
        if not cycle.layers:
            return
        history, share = self.history(cycle), UNSOLVED * cycle.layers.left_open
        missed = history.moments[1]
        between = history.between_dates()
        for name in (x for x in history.usual if x in dataset):
            series.add_errors(dataset, name, series.of_gaps(dataset, name, between[name]))
            deviation = float(dataset[f"{name}_std"])
            of_std = missed[f"{name}_std"] + share * deviation
            long_run.add_error(dataset, f"{name}_mean", missed[f"{name}_mean"] + share * deviation)
            long_run.add_error(dataset, f"{name}_std", of_std)
            long_run.add_error(dataset, f"{name}_autocorrelation", 2 * of_std / (deviation or 1.0))
        errors.add_uncleared(dataset, share)
        long_run.add_forecast_errors(dataset, history.forecast_errors())

    def exempt(self, cycle: Cycle) -> set[str]:
        return {f"before: {name}" for name in self.steady.exempt(cycle.course)}

    def check(self, cycle: Cycle, rng: np.random.Generator) -> dict[str, float]:
        found = {f"before: {k}": x for k, x in self.steady.check(cycle.course, rng).items()}
        if cycle.layers:
            try:
                found["master"] = checks.residual(self.master(cycle), cycle.layers, rng)
            except (InputError, NotConverged):
                found["master"] = np.inf
        return found

    def advice(self, cycle: Cycle) -> str:
        if not cycle.layers:
            return self.steady.advice(cycle.course)
        return (
            f"The shocks may be too large for a few features of the distribution. {USE_FIRST_ORDER}"
        )

    def box(self, cycle: Cycle) -> dict[str, tuple[float, float]]:
        own = (
            self.master(cycle).economy.problem.box
            if cycle.layers
            else self.steady.box(cycle.course)
        )
        return dict(self.model.outline.box) | own

    def fields(self, cycle: Cycle, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        named = dict(zip(self.model.outline.states, points, strict=True))
        if not cycle.layers:
            return self.steady.fields(cycle.course, [x for k, x in named.items() if k != TIME])
        found = self.history(cycle).fields(named[TIME], named[self.problem.states[0]])
        regime = self.steady.regime_at(cycle.course, named)
        return {k: torch.as_tensor(x[np.arange(len(x)), regime]) for k, x in found.items()}
