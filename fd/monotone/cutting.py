"""Cutting infinite ranges far enough out, and stating what the cuts cost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import InputError, NotConverged, SolveError
from ...models.declared.cuts import escape
from ...problem import Problem
from ...problem.lowering import with_cuts_at
from . import walls
from .grids import Grids
from .level import Level

DEEPENINGS = 3
"""The most times that the cuts are moved further out."""
ENOUGH = 0.1
"""The share of the tolerance that a cut may cost."""
UNSETTLED = 0.1
"""A change this large says that there is nothing to converge to."""
REST_OF_THE_WAY = 2.0
"""The cost of a cut, over the change when it is moved out once."""


class Cuts(NamedTuple):
    grids: Grids
    costs: dict[str, float]
    """Relative, by field and scalar."""
    depth: float = 1.0
    """How far out the cuts are, over the usual."""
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
        least = largest if self.grids.clearing else 0.0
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
    if cuts.costs.get("g", 0) <= UNSETTLED or cuts.grids.clearing:
        return cuts
    own = {name: cuts.costs[name] for name in ("v", *cuts.grids.problem.controls)}
    return cuts._replace(costs=own, missing_density=reason)


def require_settled(change: float) -> None:
    if change > UNSETTLED:
        raise NotConverged(
            f"v does not settle as the infinite range is cut further out: it still changes by "
            f"{change:.2g} of its size. It may be infinite, if the payoff outgrows the discount."
        )


def cuts_for(problem: Problem, tolerance: float | None) -> list[Cuts]:
    """First the box whose cuts hardly matter, or cost least. Then nearer ones that would serve."""
    if not problem.cut_ends:
        return [Cuts(Grids(problem), {})]
    tried: list[Cuts] = []
    for depth in walls.DEEPER ** np.arange(1 + DEEPENINGS):
        try:
            grids = Grids(with_cuts_at(problem, depth) if tried else problem)
            costs = walls.cost_of_cuts(grids.pilot, grids.marks)
        except (InputError, SolveError):
            if not tried:
                raise
            break  # The functions may overflow further out.
        tried.append(Cuts(grids, costs, depth))
        if max(costs.values()) <= (enough := ENOUGH * (tolerance or grids.plan.tolerance)):
            break
    states = dict.fromkeys(problem.states[axis] for axis, *_ in problem.cut_ends)
    cheapest = tried.index(min(tried, key=Cuts.worst))
    tried = [_settled(x, escape(" or ".join(states))) for x in tried]
    if (best := tried[cheapest]).missing_density:
        best = min(tried, key=lambda x: max(x.costs["v"], enough))
    require_settled(best.costs["v"])
    return [best, *(x for x in reversed(tried[: tried.index(best)]) if x.worst() < UNSETTLED)]
