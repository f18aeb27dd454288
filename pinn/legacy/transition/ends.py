"""The steady states at both ends of time, each trained by the general recipe."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....data.answers.dates import require_inside
from ....models import Diffusion, Equilibrium, Transition
from ....problem import lower
from ....problem.landmarks import landmarks_of
from ....problem.lowering import as_declared
from ...core.network import Weights
from ...core.recipe import Correct, to_numpy
from ...core.settings import Settings
from ...core.unknowns import Unknowns
from ..clearing import ClearingRecipe
from ..general.density import Masses
from ..general.population import population
from ..general.recipe import GeneralRecipe
from .balance import Start

BEFORE, AFTER = "before: ", "after: "
UNSEEN = 1e-5
"""A share of the mass that a network cannot tell from none."""


def general(agents: Diffusion, settings: Settings, is_priced: bool) -> GeneralRecipe:
    return GeneralRecipe(
        agents, landmarks_of(as_declared(agents), not is_priced), settings, Unknowns()
    )


class SteadyState:
    """While it trains, its weights have their plain names. After that they have a prefix."""

    def __init__(self, model: Diffusion | Equilibrium, settings: Settings, prefix: str) -> None:
        self.prefix, self.has_prices = prefix, isinstance(model, Equilibrium)
        self.recipe: Any
        if isinstance(model, Equilibrium):
            self.recipe = ClearingRecipe(
                model, settings, Unknowns(), lambda x: general(x, settings, True)
            )
        else:
            self.recipe = general(model, settings, False)
        self.tolerances = {prefix + name: x for name, x in self.recipe.tolerances.items()}

    def own(self, weights: Weights) -> Weights:
        return {
            k.removeprefix(self.prefix): x for k, x in weights.items() if k.startswith(self.prefix)
        }

    def stored(self, own: Weights) -> Weights:
        return {self.prefix + name: x for name, x in own.items()}

    def agents(self, weights: Weights) -> GeneralRecipe:
        return self.recipe.inner(self.own(weights)) if self.has_prices else self.recipe

    def prices(self, weights: Weights) -> dict[str, float]:
        return self.recipe.prices(self.own(weights)) if self.has_prices else {}

    def crowding(self, weights: Weights) -> float:
        """The mass, over that which the networks give."""
        prices = self.prices(weights)
        return self.recipe.market.mass_ratio(prices) if prices else 1.0

    def residuals(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        return {self.prefix + k: x for k, x in self.recipe.check(self.own(weights), rng).items()}

    def exempt(self, weights: Weights) -> set[str]:
        return {self.prefix + name for name in self.recipe.exempt(self.own(weights))}

    def has_converged(self, weights: Weights) -> bool:
        own = self.own(weights)
        return not self.recipe.unmet(own, self.recipe.check(own, np.random.default_rng(0)))

    def missing_density(self, weights: Weights) -> str | None:
        return self.agents(weights).density.missing(self.own(weights))

    def scalars(self, weights: Weights) -> dict[str, float]:
        totals, prices = self.agents(weights).totals(self.own(weights)), self.prices(weights)
        return prices | self.recipe.market.scaled(prices, totals) if prices else totals

    def corrected(self, weights: Weights, correct: Correct) -> Weights | None:
        found = self.recipe.corrected(self.own(weights), correct)
        return found and weights | self.stored(found)

    def start(
        self, weights: Weights, model: Transition, axes: Sequence[np.ndarray] | None = None
    ) -> Start:
        """Its distribution as that of time zero: on fine points, or in every cell of some axes."""
        density, own = self.agents(weights).density, self.own(weights)
        count, boxes = density.space.count, density.model.box.values()
        if axes is None:
            knots = density.knots(own, density.cells(5 if count == 1 else 2), None)
        else:
            knots = [np.union1d(x.clip(*ends), ends) for x, ends in zip(axes, boxes, strict=True)]
        masses = Masses(density, population(density.value, own, knots, 5 - count - bool(axes)))
        parts = np.hstack(masses.parted(to_numpy(masses(own))))
        points = list(np.hstack([np.array(x.place.points) for x in masses.cohorts]))
        parts *= 1 / parts.sum() if density.model.entry is None else self.crowding(weights)
        require_inside(
            lower(model), dict(zip(density.model.box, points, strict=True)), parts, UNSEEN
        )
        pairs = zip(points, model.agents.box.values(), strict=True)
        return Start([x.clip(*ends) for x, ends in pairs], parts)
