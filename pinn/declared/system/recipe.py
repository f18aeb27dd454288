"""The schedule for a `System`, and the solution that its network gives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ....audit import SystemCandidate
from ....data import datasets
from ....data.answers import unknowns as results
from ....models import System
from ....models.declared.functions import Term
from ....problem import lower
from ....problem.system.equations import Equations
from ....problem.system.survey import marks_of
from ...core.network import Weights
from ...core.recipe import Recipe, as_means, thin_out, to_numpy
from ...core.residuals import Residuals, nothing
from ...core.settings import Settings, Size
from ...core.stages import Stage
from ...core.unknowns import Unknowns
from .checks import SOLVED, Checks
from .functions import Functions
from .rows import Limits, Problem
from .space import Space

PACES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
"""One over each step of false time in the opening."""
ROUNDS, RESTARTS = 12, 3
TOLERANCES = {1: 1e-4, 2: 3e-4}
GOALS = {1: 1e-7, 2: 2e-6}
OUTPUT_CELLS = {1: 16_384, 2: 320}

Change = Callable[[Weights, np.random.Generator], Weights]


def _is_new(weights: Weights) -> bool:
    return not weights["begun"]


def _untrained(change: Change, needed: Callable[[Weights], bool] = lambda weights: True) -> Stage:
    return Stage("check", (), 0, lambda weights, rng: nothing, prepare=change, needed=needed)


class OneNetworkRecipe(Recipe):
    model: System
    form = "system"
    trains_unknowns = False

    def __init__(self, model: System, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.equations = Equations(lower(model))
        self.space = Space(self, self.equations, marks_of(self.equations))
        self.functions = Functions(self.equations, self.space)
        self.checks = Checks(self.functions)
        self.tolerances = dict.fromkeys(
            ("equations", "boundary", "conditions"), TOLERANCES[self.space.count]
        )
        self.tolerances["correction"] = 1e-3

    @property
    def goal(self) -> float:
        return self.aim(GOALS[self.space.count] * (30 if self.settings.quick else 1))

    def default_size(self) -> Size:
        if len(self.model.states) == 1:
            return Size(2, 14 + 2 * len(self.model.unknowns), 400, 600)
        return Size(3, 16, 2000 // len(self.model.unknowns), 500)

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        return self._start(self.functions.guesses, rng)

    def _start(self, numbers: Mapping[str, float], rng: np.random.Generator) -> dict[str, Any]:
        own = {"begun": 0.0, "closure": 0.0, "narrowest": list(numbers.values())}
        return self.functions.initial(rng, numbers) | own

    def _afresh(
        self, numbers: Mapping[str, float], weights: Weights, rng: np.random.Generator
    ) -> Weights:
        """The numbers at which a range closed are kept, since that may be why all starts fail."""
        has_shrunk = self.checks.widths(weights).min() < 0.1
        kept = list(self.learned(weights).values()) if has_shrunk else weights["narrowest"].tolist()
        return self.tensors(self._start(numbers, rng) | {"narrowest": kept})

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        initial = self.tensors(self.initial(rng))
        if weights.keys() != initial.keys() or not self.fits(weights, initial):
            return None
        return weights if self.checks.misfit(weights) < 0.05 else None

    def fingerprint(self) -> dict[str, float]:
        """The weights hold the unknown numbers as changes from their guesses."""
        guesses = {f"guess of {name}": x for name, x in self.functions.guesses.items()}
        return as_means(self.model.fingerprint()) | guesses

    def learned(self, weights: Weights) -> dict[str, float]:
        return self.functions.floats(weights)

    def exempt(self, weights: Weights) -> set[str]:
        return set() if self.model.conditions else {"conditions"}

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        return self.checks.residuals(weights, rng)

    def _problem(self, limits: Limits, weights: Weights, rng: np.random.Generator) -> Residuals:
        """After false time, more of the points go where the residuals are large."""
        if limits.pace:
            inside = self.space.draw(self.size.points, rng)
            return Problem(self.functions, weights, inside, rng, limits).softened(weights)
        many = self.checks.fresh(weights, rng, 4)
        errors = sum(to_numpy(x)[many.is_inside] ** 2 for x in many.relative(weights).values())
        kept, chance = thin_out(np.sqrt(errors), 4, rng)
        inside = [x[many.is_inside][kept] for x in many.place.points]
        return Problem(self.functions, weights, inside, rng, limits, 1 / chance[kept]).softened(
            weights
        )

    def _stage(self, name: str, share: float, resample: int, limits: Limits) -> Stage:
        trainable = ["network", *self.functions.powers * (limits.pace < 0.2)]
        return Stage(
            name,
            trainable + self.functions.number_weights * bool(limits.conditions),
            self.steps(share),
            partial(self._problem, limits),
            resample * self.effort,
            good_enough=self.goal**2 / 3,
            prepare=lambda weights, rng: self.functions.rescaled(
                weights, self.checks.misfit(weights) if limits.pace == PACES[0] else 0
            ),
        )

    def _round(self, turn: int, guarded: bool = False) -> Stage:
        def is_needed(weights: Weights) -> bool:
            if (misfit := self.checks.misfit(weights)) > self.goal:
                return turn < 4 or misfit < 3 * SOLVED
            # Small residuals can leave much to be done, as at a free boundary.
            return self.checks.step(weights).distance() > 20 * self.goal

        stage = self._stage("equations", 0.06, 9, Limits(guarded=guarded))
        return stage._replace(needed=is_needed)

    def _opening(self, guarded: bool, spare: bool) -> list[Stage]:
        """The guess, false time from it with the numbers held, their release, and one round."""
        rough = [Stage("guess", ["network"], self.steps(0.05), self.functions.guess_problem)]
        rough += [self._stage("false time", 0.01, 0, Limits(x, 0, guarded)) for x in PACES]
        for weight in (1e-3, 0.03) if self.model.scalars else ():
            rough.append(self._stage("numbers", 0.05, 3, Limits(0, weight, guarded)))
        stages = [*(x._replace(good_enough=1e-9) for x in rough), self._round(0, guarded)]
        return [
            *(x._replace(needed=_is_new, spare=spare) for x in stages),
            _untrained(lambda weights, rng: weights | {"begun": self.tensor(1.0)}),
        ]

    def stages(self) -> Sequence[Stage]:
        checks, guesses = self.checks, self.functions.guesses
        found = [*self._opening(True, False), self._round(1, True)._replace(spare=True)]
        # Stuck far from a solution, it starts anew: from other numbers, or else across poles.
        for numbers in self.equations.other_numbers()[:RESTARTS] or [guesses]:
            found.append(_untrained(partial(self._afresh, numbers), checks.is_lost))
            found += self._opening(numbers is not guesses, True)
        if self.turn:
            return [self._round(0)] * (ROUNDS // 2)
        return [
            *found,
            self._round(2),
            _untrained(checks.with_best_closure, lambda weights: bool(checks.far_states(weights))),
            *map(self._round, range(3, ROUNDS)),
            _untrained(checks.verified),
        ]

    def candidate(self, weights: Weights) -> SystemCandidate:
        def values_on(axes: Sequence[np.ndarray]) -> np.ndarray:
            terms = self.functions.on_grid(weights, axes)
            return np.array([terms[Term(name)] for name in self.equations.unknowns])

        return SystemCandidate(values_on, self.functions.floats(weights))

    def finer_output(self, weights: Weights) -> tuple[list[np.ndarray], int]:
        """Nodes, and cells for a density of two states, that show the dataset's own quadrature."""
        cells = OUTPUT_CELLS[self.space.count] * (2 if self.space.count == 1 else 1)
        return [x.nodes(cells) for x in self.space.axes], results.PLANE_CELLS * 3 // 2

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return self.equations.box(self.functions.floats(weights))

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        model, numbers, box = self.model, self.functions.floats(weights), self.box(weights).values()
        shares = [((x - a) / (b - a)).clip(0, 1) for x, (a, b) in zip(points, box, strict=True)]
        terms = self.functions.plain(weights, shares)
        named = self.equations.named(shares, terms, numbers)
        found = {k: x for k, x in named.items() if k in model.terms}
        found |= self.equations.defined_fields(shares, terms, numbers)
        return self.tensors(found)

    def dataset(self, weights: Weights) -> xr.Dataset:
        axes = [x.nodes(OUTPUT_CELLS[self.space.count]) for x in self.space.axes]
        on_grid, numbers = partial(self.functions.on_grid, weights), self.functions.floats(weights)
        degenerate = self.space.axes[0].marks.degenerate
        answer = results.answer(self.equations, on_grid, numbers, axes, degenerate=degenerate)
        dataset = datasets.assemble(self.model, answer)
        for caveat in (
            self.checks.pole_caveat,
            self.checks.size_caveat,
            self.checks.open_end_caveat,
        ):
            datasets.warn_in(dataset, caveat(weights))
        return dataset
