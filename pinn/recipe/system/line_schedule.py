"""The rounds of a system in one state: finer pieces, and then the density."""

import numpy as np

from .. import density
from ..density import Density
from ..networks import Networks
from ..plan import splits_of
from ..rows import by_piece
from . import population
from .layout import DEEPER, Line
from .linearised import Linearised, linearised
from .newton import Functions
from .schedule import Schedule

LEAST_POWER = 0.5
"""The error that a straight piece causes is taken to fall at least like this power of its width."""


class LineSchedule(Schedule):
    layout: Line

    def linearised(
        self, functions: Functions, rng: np.random.Generator | None = None
    ) -> Linearised:
        return linearised(self.layout, functions, self.plan.points, rng)

    def refined(
        self, fresh: Linearised, with_conditions: bool = True
    ) -> tuple[float, Networks | None]:
        search, line, functions = self.search, self.layout, self.search.functions
        errors = np.nan_to_num(by_piece(fresh.rows(fresh.at), functions.networks), nan=1, posinf=1)
        rises = line.rises(fresh.at.u[0] / fresh.usual)
        if before := search.best:
            rises = rises.clip(None, fresh.distance(before) * DEEPER**LEAST_POWER)
        pieces, goal = fresh.sample.pieces, self.plan.goal
        splits = splits_of(pieces, errors * ~fresh.at.straight.any(1), fresh.sample.is_corner, goal)
        finer = line.deepened(pieces.with_edges(splits), rises > max(goal, errors.max()))
        networks = functions.networks.on(finer) if finer.size > pieces.size else None
        return float(max(errors.max(), *rises)), networks

    def first_density(self) -> Density | str:
        return population.first_density(
            self.layout, self.search.functions, self.plan, self.random()
        )

    def density_step(self, g: Density) -> tuple[Density | str, float]:
        own = population.population_of(self.layout, self.search.functions)
        return density.step(own, g, self.plan, self.random())
