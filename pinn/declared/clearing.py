"""The recipe for an `Equilibrium`: the agents' networks train at one set of prices after another.

The search for the prices is the one that the classical solver uses. It is replayed from a table of
the trainings so far, which is part of the weights, until it asks for prices that are not in it.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...data.answers import agents as results
from ...models import Diffusion, Equilibrium, InputError
from ...numerics.roots import Root, newton_step, spread_out
from ...problem import lower
from ...problem.lowering import as_declared
from ...problem.prices import Market, Prices, Totals
from ..core.network import Weights
from ..core.recipe import Correct, Recipe, as_means, to_numpy
from ..core.settings import Settings, Size
from ..core.stages import Stage
from ..core.unknowns import Unknowns
from ..recipe.agents.prices import NEAR, TRIES, UNSOLVED, closer_root, rough_root
from .base import DeclaredRecipe

TURNS = 60
LIKELY_TURNS = 12
CLOSE = {1: 2e-6, 2: 5e-5}
"""To a root, as a share of the ranges, by the number of states."""
OWN = ("prices", "position", "slopes", "table", "is_fine", "is_done", "is_tried", "start")
KEPT = "kept "


class _Wanted(Exception):
    def __init__(self, prices: Prices, is_fine: bool) -> None:
        self.prices, self.is_fine = prices, is_fine


class ClearingRecipe(Recipe):
    model: Equilibrium
    trains_unknowns, finds_prices = False, True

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
        recipe = self._at(self.trained_at(weights))
        recipe.hurry(self.settings.quick or not weights["is_fine"])
        recipe.turn = self.turn * bool(weights["is_fine"])
        return recipe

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

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        """The search begins at the other run's prices, with its slopes and its networks."""
        if not weights["is_done"]:
            return None
        own = self.tensors(self.initial(rng))
        kept = {KEPT + name: x for name, x in self._networks(weights).items()}
        return own | kept | {"start": weights["position"], "slopes": weights["slopes"]}

    def reopened(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return self.adopted(self.inner(weights).reopened(weights, rng), rng) or weights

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

    def _search(self, weights: Weights) -> Root:
        """Raises `_Wanted` at the first prices for which the table has no row."""
        rows, last = iter(to_numpy(weights["table"])), list[Prices]()

        def solver(is_fine: bool) -> Callable[[Prices], Totals | str]:
            def solve(prices: Prices) -> Totals | str:
                if (row := next(rows, None)) is None:
                    raise _Wanted(prices, is_fine)
                last[:] = [prices]
                found = {name: x for name, x in zip(self.names, row, strict=True) if np.isfinite(x)}
                return found or UNSOLVED

            return solve

        position, closer = to_numpy(weights["start"]), solver(True)
        start = Root(position, to_numpy(weights["slopes"]), 0 * position)
        root = rough_root(
            self.market, solver(False), start if np.isfinite(position).all() else None
        )
        tolerance = self.aim(CLOSE[len(self.model.agents.box)])
        root = closer_root(self.market, closer, root, tolerance, 100 * NEAR, 5)
        if (needed := self.market.to_solve(self.market.prices(root.position))) != last[0]:
            closer(needed)
        return root

    def _recorded(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """With a row for the last training; and its networks kept, if it did well."""
        inner, networks = self.inner(weights), self._networks(weights)
        residuals = inner.check(networks, rng)
        is_good = all(x <= 10 * inner.tolerances[name] for name, x in residuals.items())
        totals = inner.totals(networks) if is_good else {}
        table = np.vstack(
            [to_numpy(weights["table"]), [totals.get(name, np.nan) for name in self.names]]
        )
        kept = {KEPT + name: x for name, x in networks.items()} if "mass" in totals else {}
        return weights | kept | {"table": self.tensor(table)}

    def _next_turn(self, weights: Weights, rng: np.random.Generator) -> Weights:
        if weights["is_tried"]:
            weights = self._recorded(weights, rng)
        while True:
            try:
                root = self._search(weights)
            except _Wanted as wanted:
                try:
                    return self._moved(weights, wanted, rng)
                except InputError:
                    # The model has no meaning at these prices.
                    table = np.vstack(
                        [to_numpy(weights["table"]), np.full(len(self.names), np.nan)]
                    )
                    weights = weights | {"table": self.tensor(table)}
                    continue
            # A price that only scales the mass can take its last step without a training.
            free = np.isin(self.market.names, self.market.scaling)
            found = {
                "position": root.position + free * root.remaining,
                "slopes": root.slopes,
                "is_done": 1.0,
            }
            return weights | self.tensors(found)

    def _moved(self, weights: Weights, wanted: _Wanted, rng: np.random.Generator) -> Weights:
        inner, kept = self._at(wanted.prices), self._networks(weights, KEPT)
        networks = (kept and inner.adopted(kept, rng)) or self.tensors(inner.initial(rng))
        own = {
            "prices": list(wanted.prices.values()),
            "is_fine": float(wanted.is_fine),
            "is_tried": 1.0,
        }
        return weights | networks | self.tensors(own)

    def _delegated(self, number: int, template: Stage, spare: bool) -> Stage:
        """One of the agents' stages, at whatever prices the weights hold when its turn comes."""

        def call(part: str) -> Callable[..., Any]:
            def run(weights: Weights, *more: Any) -> Any:
                found = getattr(self.inner(weights).stages()[number], part)(weights, *more)
                return weights | found if isinstance(found, dict) else found

            return run

        needed = call("needed")
        return template._replace(
            problem=call("problem"),
            prepare=template.prepare and call("prepare"),
            finish=template.finish and call("finish"),
            needed=lambda weights: not weights["is_done"] and needed(weights),
            spare=spare or template.spare,
        )

    def stages(self) -> Sequence[Stage]:
        templates = self.first.stages()
        search = Stage(
            "prices",
            (),
            0,
            templates[0].problem,
            prepare=self._next_turn,
            needed=lambda at: not at["is_done"],
        )
        found = []
        for turn in range(TURNS):
            found += [
                search,
                *(self._delegated(k, x, turn >= LIKELY_TURNS) for k, x in enumerate(templates)),
            ]
        return found

    def prices(self, weights: Weights) -> Prices:
        if not weights["is_done"]:
            return self.trained_at(weights)
        return self.market.prices(to_numpy(weights["position"]))

    def learned(self, weights: Weights) -> dict[str, float]:
        return {
            name: x
            for name, x in self.trained_at(weights).items()
            if name not in self.market.scaling
        }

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
