"""The networks of an `Equilibrium`: those of its agents, at the prices of their last training."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...data.answers import agents as results
from ...models import Diffusion, Equilibrium, InputError
from ...numerics.roots import newton_step, spread_out
from ...problem import lower
from ...problem.lowering import as_declared
from ...problem.prices import Market, Prices, Totals
from ..core.network import Weights
from ..core.recipe import Correct, as_means, to_numpy
from ..core.settings import Settings, Size
from ..core.unknowns import Unknowns
from ..recipe.agents.prices import TRIES
from .base import DeclaredRecipe, Retired

OWN = ("prices", "position", "slopes", "table", "is_fine", "is_done", "is_tried", "start")
KEPT = "kept "


class ClearingRecipe(Retired):
    model: Equilibrium

    def __init__(
        self,
        model: Equilibrium,
        settings: Settings,
        unknowns: Unknowns,
        make: Callable[[Diffusion], DeclaredRecipe],
    ) -> None:
        self.market, self.make, self.agents = Market(lower(model)), make, model.agents
        self.names = list(model.scope.variables)
        self._latest: tuple[Prices, DeclaredRecipe] | None = None
        self.first_prices, self.first = self._first()
        super().__init__(model, settings, unknowns)
        self.form = f"{self.first.form} with prices"
        self.tolerances = self.first.tolerances | {
            "prices": 2e-3 if len(model.agents.box) == 1 else 2e-2
        }

    def _first(self) -> tuple[Prices, DeclaredRecipe]:
        failures = []
        for position in islice(spread_out(len(self.market.names)), TRIES):
            try:
                prices = self.market.to_solve(self.market.prices(position))
                return prices, self._at(prices)
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def default_size(self) -> Size:
        return self.first.size

    def _at(self, prices: Prices) -> DeclaredRecipe:
        if self._latest is None or self._latest[0] != prices:
            self._latest = prices, self.make(self.agents.at(prices))
        return self._latest[1]

    def trained_at(self, weights: Weights) -> Prices:
        return dict(zip(self.market.names, weights["prices"].tolist(), strict=True))

    def inner(self, weights: Weights) -> DeclaredRecipe:
        return self._at(self.trained_at(weights))

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        size = len(self.first_prices)
        own = {
            "prices": list(self.first_prices.values()),
            "position": np.full(size, np.nan),
            "start": np.full(size, np.nan),
            "slopes": np.zeros((size, size)),
        }
        flags = {"is_fine": 0.0, "is_done": 0.0, "is_tried": 0.0}
        return self.first.initial(rng) | own | flags | {"table": np.zeros((0, len(self.names)))}

    def _step(self, weights: Weights, totals: Totals) -> np.ndarray:
        """Newton's, for the position."""
        gaps = self.market.gaps(self.prices(weights), totals)
        return newton_step(to_numpy(weights["slopes"]), gaps)

    def corrected(self, weights: Weights, correct: Correct) -> Weights | None:
        """The agents, then the prices, and then the agents at those."""
        if not (weights["is_done"] and (found := self.inner(weights).corrected(weights, correct))):
            return None
        position = to_numpy(weights["position"]) + self._step(
            found, self.inner(found).totals(found)
        )
        if not np.isfinite(position).all():
            return None
        prices = list(self.market.to_solve(self.market.prices(position)).values())
        found |= {"position": self.tensor(position), "prices": self.tensor(prices)}
        return self.inner(found).corrected(found, correct)

    def sharper_scalars(self, weights: Weights, dataset: xr.Dataset) -> dict[str, float]:
        found = self.inner(weights).sharper_scalars(weights, dataset)
        return self.market.scaled(self.prices(weights), found)

    def atoms(self, weights: Weights) -> dict[str, np.ndarray]:
        ratio = self.market.mass_ratio(self.prices(weights))
        return {name: ratio * x for name, x in self.inner(weights).atoms(weights).items()}

    def fits(self, weights: Weights, initial: Weights) -> bool:
        inner = self.inner(weights)
        fresh = self.tensors(inner.initial(np.random.default_rng(0)))
        return weights.keys() >= {*OWN} and inner.fits(self._networks(weights), fresh)

    @staticmethod
    def _networks(weights: Weights, prefix: str = "") -> Weights:
        own = [x for x in weights if x not in OWN and not x.startswith(KEPT)]
        return {name: weights[prefix + name] for name in own if prefix + name in weights}

    def prices(self, weights: Weights) -> Prices:
        if not weights["is_done"]:
            return self.trained_at(weights)
        return self.market.prices(to_numpy(weights["position"]))

    def exempt(self, weights: Weights) -> set[str]:
        return self.inner(weights).exempt(weights)

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """`prices` is the relative move that the networks' own totals still call for."""
        inner, move = self.inner(weights), np.inf
        if weights["is_done"]:
            step = self._step(weights, inner.totals(weights, corrected=False))
            move = self.market.relative(to_numpy(weights["position"]), step)
        return inner.check(weights, rng) | {"prices": move}

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return self.inner(weights).box(weights)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        found, factor = (
            self.inner(weights).fields(weights, points),
            self.market.mass_ratio(self.prices(weights)),
        )
        densities = {"g", *(f"g{name[1:]}" for name in self.model.agents.derivatives)}
        return {name: x * factor if name in densities else x for name, x in found.items()}

    def dataset(self, weights: Weights) -> xr.Dataset:
        prices, unit = self.prices(weights), self.inner(weights).dataset(weights)
        agents = self.model.agents.at(prices)
        axes, fields, scalars = datasets.answer_of(
            unit.assign_attrs(states=" ".join(agents.dimensions))
        )[:3]
        fields = {
            name: x * self.market.mass_ratio(prices) if name == "g" else x
            for name, x in fields.items()
        }
        scalars, missing = (
            prices | self.market.scaled(prices, scalars),
            unit.attrs.get("missing_density"),
        )
        answer = results.answer(as_declared(agents), list(axes.values()), fields, scalars, missing)
        return datasets.assemble(
            self.model, answer._replace(caveats=datasets.recorded(unit, "warnings"))
        )
