"""Cutting infinite ranges far enough out, and stating what the cuts cost."""

from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from ...data import datasets
from ...models import Diffusion, Equilibrium, InputError, NotConverged, SolveError
from ...models.declared.cuts import escape
from ...models.declared.equilibrium import agents_of
from . import walls
from .ladder import Ladder
from .level import Level

DEEPENINGS = 3
UNSETTLED = 0.1
"""A change this large says that there is nothing to converge to."""
REST_OF_THE_WAY = 2.0
"""The cost of a cut, over the change when it is moved out once."""


class Cuts(NamedTuple):
    ladder: Ladder
    costs: dict[str, float]
    """Relative, by field and scalar."""
    missing_density: str | None = None

    def worst(self) -> float:
        return max(self.costs.values())

    def screened(self, level: Level) -> Level:
        """Without a density that only the cut holds in."""
        if not self.missing_density:
            return level
        totals = {k: x for k, x in level.totals.items() if k == "entrant_value"}
        return replace(level, masses=None, totals=totals, missing_density=self.missing_density)

    def add_costs(self, dataset: xr.Dataset) -> None:
        if not self.costs:
            return
        scalars, largest = datasets.scalars_of(dataset), self.worst()
        # Through the prices, every change reaches everything.
        least = largest if self.ladder.clearing else 0.0
        for name, variable in dataset.data_vars.variables.items():
            own = self.costs.get("g" if name == "g_c" else str(name), largest)
            cost = REST_OF_THE_WAY * max(own, least)
            if name in scalars:
                variable.attrs["uncertainty"] += cost * datasets.size_of(
                    dataset, str(name), scalars[str(name)]
                )
            else:
                variable.attrs["relative_uncertainty"] += cost


def _settled(cuts: Cuts, reason: str) -> Cuts:
    """Without the density, if the cuts decide it and no price needs it."""
    if cuts.costs.get("g", 0) <= UNSETTLED or cuts.ladder.clearing:
        return cuts
    own = {name: cuts.costs[name] for name in ("v", *cuts.ladder.model.controls)}
    return Cuts(cuts.ladder, own, reason)


def require_settled(change: float) -> None:
    if change > UNSETTLED:
        raise NotConverged(
            f"v does not settle as the infinite range is cut further out: it still changes by "
            f"{change:.2g} of its size. It may be infinite, if the payoff outgrows the discount."
        )


def ladders_for(model: Diffusion | Equilibrium, tolerance: float | None) -> list[Cuts]:
    """First the box whose cuts hardly matter, or cost least. Then nearer ones that would serve."""
    if not (ends := agents_of(model).cut_ends):
        return [Cuts(Ladder(model), {})]
    tried: list[Cuts] = []
    for _ in range(1 + DEEPENINGS):
        try:
            pilot = (ladder := Ladder(model)).pilot
            costs = walls.cost_of_cuts(pilot, ladder.marks, pilot.dataset(model))
        except (InputError, SolveError):
            if not tried:
                raise
            break  # The functions may overflow further out.
        tried.append(Cuts(ladder, costs))
        if max(costs.values()) <= (enough := (tolerance or ladder.plan.tolerance) / 10):
            break
        model = model.cut_at(walls.DEEPER * ladder.model.cut_depth)
    cheapest = tried.index(min(tried, key=Cuts.worst))
    tried = [_settled(x, escape(" or ".join(dict(ends)))) for x in tried]
    if (best := tried[cheapest]).missing_density:
        best = min(tried, key=lambda x: max(x.costs["v"], enough))
    require_settled(best.costs["v"])
    return [best, *(x for x in reversed(tried[: tried.index(best)]) if x.worst() < UNSETTLED)]
