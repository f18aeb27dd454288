"""The recipe for a system of one state."""

from collections.abc import Sequence

import numpy as np

from ....data.answers import unknowns as results
from ....models.moments import Moment
from ....problem.system.equations import Terms
from .. import density, nodes
from ..base import where_largest
from ..networks import Networks
from ..rows import by_piece
from . import population
from .layout import Line
from .line_schedule import LineSchedule
from .linearised import Linearised, linearised
from .newton import Functions
from .recipe import BaseSystemRecipe
from .schedule import Search

POINTS = 64
"""Fresh ones, on each piece."""
FINEST_DIGIT = 9
"""The audit places its own nodes beside a singular end, as near as its scheme can be believed."""


class SystemRecipe(BaseSystemRecipe):
    layout: Line
    new_layout, new_schedule = Line, LineSchedule

    def has_size(self, networks: Networks) -> bool:
        return networks.has_size(len(self.layout.unknowns), self.size.width)

    def fresh(self, functions: Functions, rng: np.random.Generator) -> Linearised:
        return linearised(self.layout, functions, POINTS, rng)

    def residuals(self, fresh: Linearised) -> dict[str, float]:
        inside, *edges = fresh.rows(at := fresh.at)
        parts = {"equations": [inside], "boundary": edges, "conditions": fresh.conditions(at)}
        return {name: float(by_piece(x, at.networks).sum()) for name, x in parts.items() if x}

    def density_residuals(self, search: Search, rng: np.random.Generator) -> dict[str, float]:
        own, g = population.population_of(self.layout, search.functions), search.density
        inside, *edges = density.forward_equation(own, g, POINTS, rng).rows()
        parts = {"kfe": [inside], "kfe_boundary": edges}
        return {name: float(by_piece(x, g.networks).sum()) for name, x in parts.items()}

    def where_largest(self, fresh: Linearised) -> str:
        networks, ((state, (low, high)),) = (
            fresh.at.networks,
            self.equations.box(fresh.at.numbers).items(),
        )
        edges = low + (high - low) * networks.pieces.edges
        errors = by_piece(fresh.rows(fresh.at), networks)
        return where_largest({"the equations": (errors, edges)}, state)

    def terms_at(self, networks: Networks, shares: Sequence[np.ndarray]) -> Terms:
        return self.layout.terms(networks.at(shares[0]))

    def terms_on(self, networks: Networks, axes: Sequence[np.ndarray]) -> Terms:
        return self.terms_at(networks, axes)

    def margins(self, networks: Networks) -> results.Margins:
        return [self.layout.margins(networks.pieces)]

    def nodes(self, search: Search) -> list[np.ndarray]:
        """As many as the curvature of the functions, and of any density, calls for."""
        networks, g = search.functions.networks, search.density
        has_density = not self.missing_density(search)
        sample = nodes.survey(g.networks if has_density else networks, self.layout.breaks)
        u, lengths = np.abs(sample.values(networks)), sample.lengths[..., None]
        demands = np.maximum(u[2] * lengths**2 / u[0].max(axis=(0, 1)), lengths.clip(0, 1))
        if not has_density:
            return [nodes.graded(sample, demands)]
        demands = np.maximum(demands, nodes.of_density(sample, sample.values(g.networks)[..., :1]))
        return [nodes.graded(sample, demands, g.cells)]

    def finer_output(self, search: Search) -> tuple[list[np.ndarray], int]:
        x = np.unique(self.nodes(search)[0].round(FINEST_DIGIT))
        return [np.union1d(x, (x[1:] + x[:-1]) / 2)], results.PLANE_CELLS

    def stationary(
        self, search: Search, axes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, dict[str, Moment]]:
        g, (networks, numbers, *_) = search.density, search.functions
        sample = nodes.quadrature(g.networks, self.layout.breaks)
        x = sample.x[:, 1:-1].ravel()
        masses = (sample.weights * sample.values(g.networks)[0, ..., 0])[:, 1:-1].ravel().clip(0)
        values = g.networks.at(axes[0])[0, :, :1].clip(0)
        values = nodes.with_cells(g, axes[0], values, x, masses[:, None])[:, 0]
        terms = self.terms_at(networks, [x])
        moments = results.moments_at(self.equations, [x], terms, numbers, masses / masses.sum())
        return values / masses.sum(), moments
