"""What a `Run` asks of the recipe, for a system: to train, and to check, evaluate and report."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....audit import SystemCandidate
from ....data import datasets
from ....data.answers import unknowns as results
from ....models import System
from ....models.moments import Moment
from ....numerics.density import NoDensity
from ....problem import lower
from ....problem.system.equations import Terms
from ...core import trainer
from ...core.settings import Settings
from ...core.unknowns import Unknowns
from .. import density, nodes
from ..base import FAILED, UNTRAINED, PiecewiseRecipe, Training, where_largest
from ..density import Density
from ..networks import Networks
from ..rows import by_piece
from . import checks, newton, population
from .layout import Line
from .newton import Functions
from .schedule import Schedule, Search, begun

FINEST_DIGIT = 9
"""The audit places its own nodes beside a singular end, as near as its scheme can be believed."""
ADOPTED = 0.05
"""Another run's networks are a start if Newton's first step changes them by less than this."""


class SystemRecipe(PiecewiseRecipe):
    model: System
    parts = Search, Functions
    tolerances = dict.fromkeys(
        ("equations", "boundary", "conditions", "correction", "kfe", "kfe_boundary"), FAILED
    )

    def __init__(self, model: System, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.line = Line(lower(model))
        self.equations = self.line.equations

    def fingerprint(self) -> dict[str, float]:
        guesses = {f"guess of {name}": x for name, x in self.equations.guessed_numbers.items()}
        return super().fingerprint() | guesses

    # Training.

    def start(self) -> Search:
        with np.errstate(all="ignore"):
            rng = trainer.stream(self.settings.seed, trainer.INITIAL)
            return begun(self.line, 0, self.plan, rng)

    def schedule(self, search: Search, training: Training) -> Search:
        return Schedule(self.line, search, training).run()

    def learned(self, search: Search) -> dict[str, float]:
        return dict(search.functions.numbers)

    def adopted(self, search: Search, rng: np.random.Generator) -> Search | None:
        if not self.fits(search):
            return None
        is_near = checks.residuals(self.line, search.functions, rng)["correction"] < ADOPTED
        return self.reopened(search, rng) if is_near else None

    def reopened(self, search: Search, rng: np.random.Generator) -> Search:
        return Search(search.functions, route=-1)

    def fits(self, search: Search) -> bool:
        networks, numbers, *_ = search.functions
        has_size = networks.has_size(len(self.line.unknowns), self.size.width)
        return has_size and numbers.keys() == self.equations.guessed_numbers.keys()

    # Results.

    def exempt(self, search: Search) -> set[str]:
        has_density = self.model.moments and not isinstance(search.density, str)
        found = set() if has_density else {"kfe", "kfe_boundary"}
        return found if self.model.conditions else found | {"conditions"}

    def _density(self, search: Search) -> Density | str:
        if isinstance(search.density, str) or (
            search.density and search.density.networks.output.any()
        ):
            return search.density
        return UNTRAINED if self.model.moments else results.NO_MOMENTS

    def check(self, search: Search, rng: np.random.Generator) -> dict[str, float]:
        found = checks.residuals(self.line, search.functions, rng)
        if isinstance(g := self._density(search), Density):
            own = population.population_of(self.line, search.functions)
            inside, *edges = density.forward_equation(own, g, checks.POINTS, rng).rows()
            found["kfe"] = float(by_piece([inside], g.networks).sum())
            found["kfe_boundary"] = float(by_piece(edges, g.networks).sum())
        return found

    def advice(self, search: Search) -> str:
        if search.progress.error == np.inf:
            return (
                "No solution was found from the guess, by steps back in time or by Newton's. Give "
                "a closer guess for the unknowns. The classical solver tells whether there is one."
            )
        rng, networks = trainer.stream(self.settings.seed, trainer.CHECK), search.functions.networks
        fresh = newton.linearised(self.line, search.functions, checks.POINTS, rng)
        ((state, (low, high)),) = self.box(search).items()
        edges = low + (high - low) * networks.pieces.edges
        errors = by_piece(fresh.rows(fresh.at), networks)
        return where_largest({"the equations": (errors, edges)}, state)

    def box(self, search: Search) -> dict[str, tuple[float, float]]:
        return self.equations.box(search.functions.numbers)

    def _terms_on(self, networks: Networks, axes: Sequence[np.ndarray]) -> Terms:
        return self.line.terms(networks.at(axes[0]))

    def fields(self, search: Search, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        (networks, numbers, *_), ((low, high),) = search.functions, self.box(search).values()
        shares = [((points[0] - low) / (high - low)).clip(0, 1)]
        named = self.equations.named(shares, terms := self._terms_on(networks, shares), numbers)
        found = {name: x for name, x in named.items() if name in self.model.terms}
        found |= self.equations.defined_fields(shares, terms, numbers)
        return {name: torch.as_tensor(x) for name, x in found.items()}

    def candidate(self, search: Search) -> SystemCandidate:
        networks, numbers, *_ = search.functions
        return SystemCandidate(lambda axes: networks.at(axes[0])[0].T, numbers)

    def _nodes(self, search: Search) -> np.ndarray:
        """As many as the curvature of the functions, and of any density, calls for."""
        networks, g = search.functions.networks, self._density(search)
        sample = nodes.survey(g.networks if isinstance(g, Density) else networks, self.line.breaks)
        u, lengths = np.abs(sample.values(networks)), sample.lengths[..., None]
        demands = np.maximum(u[2] * lengths**2 / u[0].max(axis=(0, 1)), lengths.clip(0, 1))
        if not isinstance(g, Density):
            return nodes.graded(sample, demands)
        demands = np.maximum(demands, nodes.of_density(sample, sample.values(g.networks)[..., :1]))
        return nodes.graded(sample, demands, g.cells)

    def finer_output(self, search: Search) -> tuple[list[np.ndarray], int]:
        """The nodes on which the audit gives its corrected solution."""
        x = np.unique(self._nodes(search).round(FINEST_DIGIT))
        return [np.union1d(x, (x[1:] + x[:-1]) / 2)], results.PLANE_CELLS

    def _stationary(
        self, search: Search, axes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, dict[str, Moment]]:
        """g on the nodes, and the moments by Gauss's rule on the pieces."""
        if isinstance(g := self._density(search), str):
            raise NoDensity(g)
        sample, (networks, numbers, *_) = (
            nodes.quadrature(g.networks, self.line.breaks),
            search.functions,
        )
        x = sample.x[:, 1:-1].ravel()
        masses = (sample.weights * sample.values(g.networks)[0, ..., 0])[:, 1:-1].ravel().clip(0)
        values = g.networks.at(axes[0])[0, :, :1].clip(0)
        values = nodes.with_cells(g, axes[0], values, x, masses[:, None])[:, 0]
        terms = self._terms_on(networks, [x])
        moments = results.moments_at(self.equations, x, terms, numbers, masses / masses.sum())
        return values / masses.sum(), moments

    def dataset(self, search: Search) -> xr.Dataset:
        networks, numbers, *_ = search.functions
        answer = results.answer(
            self.equations,
            partial(self._terms_on, networks),
            numbers,
            [self._nodes(search)],
            margins=[self.line.margins(networks.pieces)],
            stationary=partial(self._stationary, search),
        )
        return datasets.assemble(self.model, answer)
