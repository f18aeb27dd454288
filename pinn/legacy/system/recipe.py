"""The solution that a `System`'s one network gives."""

from collections.abc import Sequence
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
from ...core.recipe import as_means
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ..base import Retired
from .checks import Checks
from .functions import Functions
from .space import Space

TOLERANCES = {1: 1e-4, 2: 3e-4}
OUTPUT_CELLS = {1: 16_384, 2: 320}


class OneNetworkRecipe(Retired):
    model: System
    form = "system"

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

    def default_size(self) -> Size:
        if len(self.model.states) == 1:
            return Size(2, 14 + 2 * len(self.model.unknowns), 400, 600)
        return Size(3, 16, 2000 // len(self.model.unknowns), 500)

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        numbers = self.functions.guesses
        own = {"begun": 0.0, "closure": 0.0, "narrowest": list(numbers.values())}
        return self.functions.initial(rng, numbers) | own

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
