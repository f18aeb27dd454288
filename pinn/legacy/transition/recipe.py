"""The networks of a `Transition`: its steady states, v and g over time, and the prices."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....models import Transition
from ....numerics.clock import Clock
from ....problem import lower
from ....problem.landmarks import timeline_of
from ....problem.prices import Quotes
from ...core.network import Weights
from ...core.recipe import Correct, as_means, in_chunks, to_numpy
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ...declared import levels
from ...recipe.dates.errors import add_horizon
from ..base import Retired
from . import density, errors, output, value
from .clearing import Gaps
from .economy import Economy
from .ends import AFTER, BEFORE
from .given import Ends, Given
from .paths import PricePath

CELLS, FINER = 12, 1.5
"""Of the splines in time, and the factor by which a correction has more."""
PHASE = "phase"
"""How many of the steady states have been trained, and one more once the path has begun."""
FROM_THE_HORIZON = ("scale", "floor", "size", "log_mass")


class TransitionRecipe(Retired):
    model: Transition
    form, least_error = "over time", 1e-7

    def __init__(self, model: Transition, settings: Settings, unknowns: Unknowns) -> None:
        count = len(model.agents.box)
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
        return found | self.tensors(recipe.initial(rng) | {PHASE: phase + 1.0})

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
