"""The recipe for a system of two states."""

from collections.abc import Sequence

import numpy as np

from .....data.answers import unknowns as results
from .....models.moments import Moment
from .....models.quadrature import trapezoid_weights
from .....problem.system.equations import Terms
from ....core.settings import Size
from ...plan import Plan
from ...system.layout import HAIR
from ...system.newton import Functions
from ...system.recipe import BaseSystemRecipe
from ...system.schedule import Search
from .. import checks, nodes, units
from ..grid import CHUNK, Grid
from ..recipe import PatchRecipe, default_size, plan_for
from . import population
from .layout import Layers, Plane
from .linearised import Linearised, Residuals
from .population import Masses
from .schedule import PlaneSchedule

TIGHTER = 0.1
"""Times the goal for agents. Definitions read the derivatives, which lose a digit or two."""
OF_THE_DENSITY = 0.01
"""Its weight in placing the nodes. The functions count on the whole box, and not only under it."""
MOST_NODES = 120_000
"""Of a result, which has a field for each definition."""


class PlaneRecipe(BaseSystemRecipe):
    layout: Plane
    form, goal_for_errors, least_error = PatchRecipe.form, np.inf, PatchRecipe.least_error
    parts = *BaseSystemRecipe.parts, Layers, Masses
    new_layout, new_schedule = Plane, PlaneSchedule

    def default_size(self) -> Size:
        return default_size(self.settings.quick)

    @property
    def plan(self) -> Plan:
        found = plan_for(self.size, self.settings.quick, self.turn)
        return found._replace(goal=TIGHTER * found.goal)

    def has_size(self, networks: Layers) -> bool:
        sizes = (units.count_for(self.size.width) * x.size for x in networks.pieces)
        return networks.output.shape == (len(self.layout.unknowns), *sizes)

    def fresh(self, functions: Functions, rng: np.random.Generator) -> Linearised:
        """At the points of Lobatto's rule of the next order, on the same patches."""
        networks = functions.networks
        networks = self.layout.on(
            networks, networks.pieces, checks.fresh_units(networks.units, rng)
        )
        return Linearised(Residuals(self.layout, networks, functions.numbers), 0, functions.closure)

    def _at_points(self, fresh: Linearised) -> checks.Fresh:
        grid, rows = fresh.grid, np.abs(fresh.relative_rows()[: fresh.size.size])
        errors = rows.reshape(fresh.size.shape).max(axis=0) * grid.weights
        parts = {"equations": errors * ~grid.is_edge, "boundary": errors * grid.is_edge}
        return checks.Fresh(grid, parts)

    def residuals(self, fresh: Linearised) -> dict[str, float]:
        found, gaps = self._at_points(fresh).totals(), fresh.relative_rows()[fresh.size.size :]
        return found | ({"conditions": float(np.abs(gaps).max())} if gaps.size else {})

    def density_residuals(self, search: Search, rng: np.random.Generator) -> dict[str, float]:
        return population.residuals(self.layout, search.functions, search.density, rng)

    def where_largest(self, fresh: Linearised) -> str:
        box = self.equations.box(fresh.at.numbers)
        return self._at_points(fresh).where_largest(list(box), list(box.values()))

    def terms_at(self, networks: Layers, shares: Sequence[np.ndarray]) -> Terms:
        starts = range(0, max(shares[0].size, 1), CHUNK)
        chunks = ([x[k : k + CHUNK] for x in shares] for k in starts)
        parts = [self.layout.terms(networks, x, is_product=False) for x in chunks]
        return {term: np.concatenate([x[term] for x in parts]) for term in parts[0]}

    def terms_on(self, networks: Layers, axes: Sequence[np.ndarray]) -> Terms:
        return self.layout.terms(networks, axes, is_product=True)

    def margins(self, networks: Layers) -> results.Margins:
        given = {place[:2] for place in self.equations.on_ends}
        return [[HAIR * ((axis, side) in given) for side in (0, 1)] for axis in (0, 1)]

    def _grid(self, networks: Layers) -> Grid:
        return self.layout.grid(networks.pieces, networks.units)

    def nodes(self, search: Search) -> list[np.ndarray]:
        networks, has_density = search.functions.networks, not self.missing_density(search)
        if has_density:
            networks = self.layout.on(networks, search.density.networks.pieces)
        grid, demands = self._grid(networks), []
        for axis in range(len(grid.axes)):
            sized = (x / (np.sqrt(np.vdot(grid.weights, x**2)) or 1.0) for x in networks.output)
            found = [nodes.off_the_chord(grid, axis, x, grid.weights) for x in sized]
            if has_density:
                found.append(
                    OF_THE_DENSITY * nodes.of_masses(grid, axis, search.density.networks.output[0])
                )
            demands.append(np.max(found, axis=0))
        return nodes.graded(grid, demands, MOST_NODES)

    def finer_output(self, search: Search) -> tuple[list[np.ndarray], int]:
        return self.nodes(search), results.PLANE_CELLS * 3 // 2

    def stationary(
        self, search: Search, axes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, dict[str, Moment]]:
        (networks, numbers, *_), (masses,) = search.functions, search.density.networks.output
        grid, margins = self._grid(search.density.networks), self.margins(networks)
        x = [own.beside.clip(a, 1 - b) for own, (a, b) in zip(grid.axes, margins, strict=True)]
        terms = self.terms_on(networks, x)
        moments = results.moments_at(self.equations, np.ix_(*x), terms, numbers, masses)
        on_nodes = nodes.not_negative(
            nodes.gathered(masses, axes, nodes.gathering(grid, axes)), axes
        )
        return on_nodes / on_nodes.sum() / trapezoid_weights(axes), moments
