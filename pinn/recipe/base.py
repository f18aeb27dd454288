"""What the recipe does alike for every kind of model: its plan, its steps and its storage."""

import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...problem import lower
from ..core import trainer
from ..core.recipe import BaseRecipe, as_means
from ..core.settings import Size
from . import storage
from .density import Density
from .forward import Cells
from .networks import Networks
from .pieces import Pieces
from .plan import Plan, Progress

GOAL, QUICK_GOAL, LEAST_GOAL = 1e-9, 1e-6, 1e-11
"""For the error that any one piece causes. Controls and prices lose some digits of it."""
GOAL_WITH_DRAWS = 1e-7
"""The pieces of a draw's law leave about so much, and splitting would not remove it."""
SPARE_POINTS = 12
"""On each piece, beyond one for each unit."""
USUAL_PIECES, USUAL_STEPS = 16, 60
"""The option `points` is for so many pieces, and the progress bar for so many steps."""
UNTRAINED = "Training ended before it came to the density."


class Training(NamedTuple):
    """What a schedule is given."""

    plan: Plan
    random: Callable[[], np.random.Generator]
    """Its numbers depend on the count of the steps alone."""
    report: Callable[[Any, str, float], None]
    """Is told of each step: the new state, the function's name and the loss. It may raise."""


class _Paused(Exception):
    pass


class PiecewiseRecipe(BaseRecipe):
    """Its weights are the whole state of its schedule, which goes on from wherever that stands."""

    form, trains_unknowns = "pieces", False
    goal_for_errors = 1e-6
    parts: ClassVar[tuple[type, ...]]
    """The classes of that state, the outermost first."""

    def default_size(self) -> Size:
        return Size(1, 20, 512, 5000)

    @cached_property
    def has_draws(self) -> bool:
        return any(x.draws for x in lower(self.model).process.landing)

    @property
    def plan(self) -> Plan:
        depth, width, points, _, optimizer = self.size
        usual = GOAL_WITH_DRAWS if self.has_draws else GOAL
        goal = max(self.aim(QUICK_GOAL if self.settings.quick else usual), LEAST_GOAL)
        return Plan(
            depth, width, max(points // USUAL_PIECES, width + SPARE_POINTS), optimizer, goal
        )

    @property
    def noise(self) -> float:
        return self.plan.goal

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    @abstractmethod
    def schedule(self, weights: Any, training: Training) -> Any:
        """The final weights."""

    @abstractmethod
    def fits(self, weights: Any) -> bool:
        """Whether stored weights have the sizes of this model and these settings."""

    def train(self, state: trainer.State, after_step: trainer.AfterStep) -> str:
        began = time.perf_counter()

        def report(weights: Any, name: str, loss: float) -> None:
            nonlocal began
            state.weights = weights
            state.total_steps, state.step = state.total_steps + 1, state.step + 1
            state.seconds += time.perf_counter() - began
            trainer.log(state, {"loss": loss} | self.learned(weights))
            if state.step >= self.size.steps:
                state.stop_reason = "step_budget"
            pause = after_step(name, state.step / (state.step + USUAL_STEPS))
            if pause or state.stop_reason:
                raise _Paused(state.stop_reason or pause)
            began = time.perf_counter()

        def random() -> np.random.Generator:
            return trainer.stream(self.settings.seed, trainer.POINTS, state.total_steps)

        if not state.stop_reason:
            try:
                with np.errstate(all="ignore"):
                    state.weights = self.schedule(
                        state.weights, Training(self.plan, random, report)
                    )
            except _Paused as pause:
                return str(pause)
            state.stop_reason = "stalled"
        return state.stop_reason

    def stored(self, weights: Any) -> Any:
        return storage.stored(weights)

    def restored(self, stored: Any) -> Any:
        shared = Networks, Pieces, Density, Cells, Progress
        weights = storage.restored(stored, (*self.parts, *shared))
        if not (isinstance(weights, self.parts[0]) and self.fits(weights)):
            raise ValueError
        return weights


def where_largest(errors: Mapping[str, tuple[np.ndarray, np.ndarray]], state: str) -> str:
    """For a failure. Each equation has the error on each piece, and the edges of the pieces."""
    finite = {name: np.nan_to_num(x, nan=np.inf) for name, (x, _) in errors.items()}
    name = max(finite, key=lambda x: finite[x].max())
    k, edges = int(finite[name].argmax()), errors[name][1]
    return (
        f"The residuals of {name} are largest for {state} between {edges[k]:.6g} and "
        f"{edges[k + 1]:.6g}. Try another seed or a larger width, and compare with the classical "
        "solver there."
    )
