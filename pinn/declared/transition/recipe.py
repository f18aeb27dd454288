"""The schedule of a `Transition`: its steady states, then v, the density and prices in turn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....models import InputError, Transition
from ....numerics.clock import Clock
from ....problem import lower
from ....problem.landmarks import timeline_of
from ....problem.prices import Quotes
from ...core.network import Weights
from ...core.recipe import Correct, Recipe, as_means, in_chunks, to_numpy
from ...core.residuals import nothing
from ...core.settings import Settings, Size
from ...core.stages import Stage
from ...core.unknowns import Unknowns
from ...recipe.dates.errors import add_horizon
from .. import levels
from ..general.recipe import REACHES
from . import density, errors, output, value
from .clearing import Gaps
from .economy import Economy
from .ends import AFTER, BEFORE
from .given import Ends, Given
from .paths import PricePath

ROUNDS, RETRIES = 12, 2
CELLS, FINER = 12, 1.5
"""Of the splines in time, and the factor by which a correction has more."""
CLOSE = {1: 5e-3, 2: 2e-2}
"""A move of the prices, over their responses, at which they are left as they are."""
PHASE = "phase"
"""How many of the steady states have been trained, and one more once the path has begun."""
FROM_THE_HORIZON = ("scale", "floor", "size", "log_mass")


class TransitionRecipe(Recipe):
    model: Transition
    form, trains_unknowns, finds_prices, least_error = "over time", False, True, 1e-7

    def __init__(self, model: Transition, settings: Settings, unknowns: Unknowns) -> None:
        if (count := len(model.agents.box)) > 2:
            raise InputError(
                "The PINN follows a Transition in at most two continuous states. Solve this one "
                "classically."
            )
        super().__init__(model, settings, unknowns)
        self.count, problem = count, lower(model)
        self.clock, self.quotes = Clock(timeline_of(problem)), Quotes(problem, True)
        self.ends = Ends(model, self.clock, settings, self.size)
        self.steady = self.ends.all
        self.tolerances = (
            {"hjb": 3e-3, "boundary": 5e-3, "kfe": 1e-2, "prices": 2e-2}
            if count == 1
            else {"hjb": 1e-2, "boundary": 3e-2, "kfe": 5e-2, "prices": 1e-1}
        )
        for end in self.steady:
            self.tolerances |= end.tolerances
        self._given: tuple[list[Tensor], Given] | None = None
        self._economy: tuple[Tensor, Economy] | None = None

    def default_size(self) -> Size:
        return Size(2, 20, 1500, 300) if len(self.model.agents.box) == 1 else Size(3, 18, 3000, 300)

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        return (self.steady[0].recipe.initial(rng) if self.steady else {}) | {PHASE: 0.0}

    def fits(self, weights: Weights, initial: Weights) -> bool:
        ready = self._ready(weights)
        return ready[value.NAME].numel() == self.economy(ready).value.network.size

    @staticmethod
    def _active(weights: Weights) -> Weights:
        return {
            k: x for k, x in weights.items() if k != PHASE and not k.startswith((BEFORE, AFTER))
        }

    def _next_phase(self, weights: Weights, rng: np.random.Generator) -> Weights:
        phase, active = int(weights[PHASE]), self._active(weights)
        found = {k: x for k, x in weights.items() if k not in active}
        found |= self.steady[phase].stored(active) if self.steady else {}
        if phase + 1 >= len(self.steady):
            return self._begun(found | self.tensors({PHASE: 1.0 + len(self.steady)}), rng)
        recipe = self.steady[phase + 1].recipe
        is_alike = type(recipe) is type(self.steady[phase].recipe) and self.model.is_alike
        start = (is_alike and recipe.adopted(active, rng)) or self.tensors(recipe.initial(rng))
        return found | start | self.tensors({PHASE: phase + 1.0})

    def _ready(self, weights: Weights) -> Weights:
        """A run that was cut short takes its steady states as they are."""
        while weights[PHASE] <= len(self.steady):
            weights = self._next_phase(weights, np.random.default_rng(0))
        return weights

    def given(self, weights: Weights) -> Given:
        stored = [x for name, x in weights.items() if name.startswith((BEFORE, AFTER))]
        if not (self._given and list(map(id, self._given[0])) == list(map(id, stored))):
            self._given, self._economy = (stored, self.ends.given(weights)), None
        return self._given[1]

    def economy(self, weights: Weights) -> Economy:
        given, coefficients = self.given(weights), weights["coefficients"]
        if not (self._economy and self._economy[0] is coefficients):
            path = PricePath(self.clock, self.quotes, int(weights["cells"]))
            self._economy = coefficients, Economy(given, path, to_numpy(coefficients), weights)
        return self._economy[1]

    def _begun(self, weights: Weights, rng: np.random.Generator) -> Weights:
        given, path = self.given(weights), PricePath(self.clock, self.quotes, CELLS)
        usual = np.tile(self.quotes.of(self.ends.usual_prices(weights)), (path.size, 1))
        found = {
            k: x for k, x in given.last.items() if k.startswith((*FROM_THE_HORIZON, "quantiles"))
        }
        if self.ends.after:
            found["scale"] = value.scale_of(given.host.value, given.last)
        if given.start and not given.last_density:
            found["log_mass"] = self.tensor(np.log(given.start.masses.sum()))
        own = {"coefficients": usual, "cells": float(CELLS), "slopes": np.zeros((0, 0))}
        found |= weights | self.tensors(own | {"move": np.inf if usual.size else 0.0})
        economy = self.economy(found)
        found[value.NAME] = self.tensor(economy.value.network.initial(rng, 1e-3, 0.5))
        own_density = economy.moved(np.zeros(1), found).density.own
        self._economy = None
        return found | {density.NAME: self.tensor(own_density.initial(rng, 1e-2, 0.5))}

    def _cleared(self, weights: Weights, rng: np.random.Generator) -> Weights:
        gaps, last = Gaps(economy := self.economy(weights), weights, rng), float(weights["move"])
        if not np.isfinite(gaps.values).all():
            return weights
        if not weights["slopes"].numel() or gaps.step(to_numpy(weights["slopes"]))[1] > max(
            0.4 * last, 0.02
        ):
            weights = weights | {"slopes": self.tensor(np.nan_to_num(gaps.slopes()))}
        step, move = gaps.step(to_numpy(weights["slopes"]))
        most = np.maximum(self.quotes.spans / 10, 0.7 * np.abs(economy.coefficients).max(axis=0))
        reach = np.abs(step).max(axis=0) / np.where(self.quotes.in_logs, 1.5, most)
        coefficients = economy.coefficients + step / max(reach.max(), 1)
        return weights | self.tensors({"coefficients": coefficients, "move": move})

    def _change(
        self, change: Callable[..., Weights], needed: Callable[[Weights], bool], name: str
    ) -> Stage:
        return Stage(name, (), 0, lambda weights, rng: nothing, prepare=change, needed=needed)

    def _hjb(self, weights: Weights, rng: np.random.Generator, reach: float | None = None) -> Any:
        return self.economy(weights).hjb.problem(weights, rng, self.size.points, reach)

    def _opening(self, needed: Callable[[Weights], bool], spare: bool = False) -> list[Stage]:
        """A terminal value may be far from v, so the controls are set free by degrees."""
        return [
            Stage(
                "value",
                [value.NAME],
                self.steps(0.06),
                partial(self._hjb, reach=reach),
                self.effort,
                damping_floor=0.01,
                needed=needed,
                spare=spare,
            )
            for reach in REACHES[1:-1]
            if self.model.agents.controls and not self.ends.after
        ]

    def _training(
        self, share: float, needed: Callable[[Weights], bool], spare: bool = False
    ) -> list[Stage]:
        def kfe(weights: Weights, rng: np.random.Generator) -> Any:
            return self.economy(weights).density.problem(weights, rng)

        share *= 0.4 if self.settings.quick else 1
        return [
            Stage(
                "value",
                [value.NAME],
                self.steps(share),
                self._hjb,
                2 * self.effort,
                damping_floor=0.03,
                needed=needed,
                spare=spare,
            ),
            Stage(
                "density",
                [density.NAME],
                self.steps(share / 3),
                kfe,
                5 * self.effort,
                prepare=lambda weights, rng: self.economy(weights).density.refreshed(weights, rng),
                needed=lambda weights: needed(weights) and bool(self.given(weights).start),
                spare=spare,
            ),
        ]

    def stages(self) -> Sequence[Stage]:
        def is_phase(phase: int, weights: Weights) -> bool:
            return bool(weights[PHASE] == phase)

        def always(weights: Weights) -> bool:
            return True

        def is_open(weights: Weights) -> bool:
            return bool(
                weights["move"] > self.aim(CLOSE[self.count] * (5 if self.settings.quick else 1))
            )

        found: list[Stage] = []
        for phase, end in enumerate(self.steady or [None]):
            found += end.stages(partial(is_phase, phase), self._active) if end else []
            found.append(self._change(self._next_phase, partial(is_phase, phase), "start"))
        share = 0.15 if self.model.prices else 0.5
        found += self._opening(always) + self._training(share, always)
        for turn in range(ROUNDS * bool(self.model.prices)):
            found.append(self._change(self._cleared, is_open, "prices"))
            found += self._training(0.1, is_open, turn > 3)
        found += self._training(share, always)
        for _ in range(RETRIES):
            found += self._opening(partial(self._is_near_miss, ["hjb"], np.inf), True)
            found += self._training(
                share,
                partial(
                    self._is_near_miss,
                    ["hjb", "boundary", "kfe"],
                    5 if self.model.prices else np.inf,
                ),
                True,
            )
        return found

    def _is_near_miss(self, names: Sequence[str], most: float, weights: Weights) -> bool:
        """Whether one of these residuals is above its tolerance, and none `most` times that."""
        found = self.economy(weights).residuals(weights, np.random.default_rng(0))
        return 1 < max(found.get(x, 0) / self.tolerances[x] for x in names) < most

    def reopened(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return weights | self.tensors({"move": np.inf if self.model.prices else 0.0})

    def _trained(self, weights: Weights, correct: Correct) -> Weights:
        economy = self.economy(weights)
        weights = correct(
            weights, [value.NAME], partial(economy.hjb.problem, count=2 * self.size.points)
        )
        if not economy.given.start:
            return weights
        return correct(weights, [density.NAME], partial(economy.density.problem, effort=1.3))

    def corrected(self, weights: Weights, correct: Correct) -> Weights | None:
        """The steady states, the networks, the prices on more splines, and the networks again."""
        if weights[PHASE] <= len(self.steady):
            return None
        for end in self.ends.in_use(self.given(weights)):
            if not (found := end.corrected(weights, correct)):
                return None
            weights = found
        old, path = self.economy(weights), PricePath(self.clock, self.quotes, int(FINER * CELLS))
        dates = self.clock.dates(self.clock.steps(400))
        dates = (dates[1:] + dates[:-1]) / 2
        fitted = np.linalg.lstsq(path.basis(dates), old.path.basis(dates) @ old.coefficients)[0]
        weights = weights | self.tensors({"coefficients": fitted, "cells": FINER * CELLS})
        weights = self._trained(weights, correct)
        if not self.model.prices:
            return weights
        gaps = Gaps(self.economy(weights), weights, np.random.default_rng(0))
        if not np.isfinite(gaps.values.sum() + (slopes := gaps.slopes()).sum()):
            return None
        step = gaps.step(slopes, caution=0.5)[0]
        return self._trained(weights | {"coefficients": self.tensor(fitted + step)}, correct)

    def add_other_errors(self, weights: Weights, dataset: xr.Dataset) -> None:
        weights = self._ready(weights)
        if dataset["exits"].any() and not weights["size"]:
            errors.add_blur(self.economy(weights), weights, dataset)
        if self.model.prices:
            add_horizon(dataset)

    def learned(self, weights: Weights) -> dict[str, float]:
        return {}

    def exempt(self, weights: Weights) -> set[str]:
        given = self.economy(weights := self._ready(weights)).given
        found = {*["kfe"] * (not given.start), *["prices"] * (not self.model.prices)}
        for end in self.steady:
            found |= end.exempt(weights) if end in self.ends.in_use(given) else {*end.tolerances}
        return found

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """`prices` is the move that the conditions still call for, over the prices' responses."""
        economy = self.economy(weights := self._ready(weights))
        found = economy.residuals(weights, rng)
        if self.model.prices:
            found["prices"] = np.inf
            if (
                weights["slopes"].numel()
                and np.isfinite((gaps := Gaps(economy, weights, rng)).values).all()
            ):
                found["prices"] = gaps.step(to_numpy(weights["slopes"]))[1]
        for end in self.ends.in_use(economy.given):
            found |= end.residuals(weights, rng)
        return found

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return dict(self.model.outline.box)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        economy = self.economy(weights := self._ready(weights))
        return in_chunks(partial(output.at_points, economy, weights), points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        economy = self.economy(weights := self._ready(weights))
        ends = {"before": self.ends.before, "after": self.ends.after}
        steady = {
            name: end.scalars(weights)
            for name, end in ends.items()
            if end and end in self.ends.in_use(economy.given)
        }
        dataset = datasets.assemble(
            self.model, output.answer(economy, weights, steady, self.ends.before)
        )
        is_blurred = dataset["exits"].any() and not weights["size"] and economy.given.start
        return datasets.warn_in(dataset, levels.BLURRED if is_blurred else None)
