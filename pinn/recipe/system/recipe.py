"""What a `Run` asks of the recipe, for a system: to train, and to check, evaluate and report."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....audit import SystemCandidate
from ....data import datasets
from ....data.answers import unknowns as results
from ....models import System
from ....models.declared.functions import Term
from ....models.moments import Moment
from ....numerics.density import NoDensity
from ....problem import lower
from ....problem.system.equations import Terms
from ...core import trainer
from ...core.recipe import FAILED
from ...core.settings import Settings
from ...core.unknowns import Unknowns
from ..base import UNTRAINED, PiecewiseRecipe, Training
from . import newton
from .newton import Functions, Jacobian
from .schedule import Schedule, Search, begun

ROUGH_GOAL = 1e-5
"""While an estimate still moves the parameters."""
ADOPTED = 0.05
"""Another run's networks are a start if Newton's first step changes them by less than this."""


class BaseSystemRecipe(PiecewiseRecipe):
    """In any number of states."""

    model: System
    parts: ClassVar[tuple[type, ...]] = Search, Functions
    new_layout: ClassVar[type]
    new_schedule: ClassVar[type[Schedule]]
    tolerances = dict.fromkeys(
        ("equations", "boundary", "conditions", "correction", "kfe", "kfe_boundary"), FAILED
    )

    def __init__(self, model: System, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.layout = self.new_layout(lower(model))
        self.equations = self.layout.equations

    @abstractmethod
    def has_size(self, networks: Any) -> bool:
        """Whether stored networks can be those of this model and these settings."""

    @abstractmethod
    def fresh(self, functions: Functions, rng: np.random.Generator) -> Jacobian:
        """At points that training never saw."""

    @abstractmethod
    def residuals(self, fresh: Any) -> dict[str, float]:
        """Each is the relative error that it could cause."""

    @abstractmethod
    def density_residuals(self, search: Search, rng: np.random.Generator) -> dict[str, float]: ...

    @abstractmethod
    def where_largest(self, fresh: Any) -> str:
        """For a failure."""

    @abstractmethod
    def terms_at(self, networks: Any, shares: Sequence[np.ndarray]) -> Terms:
        """At a list of points of the unit box."""

    @abstractmethod
    def terms_on(self, networks: Any, axes: Sequence[np.ndarray]) -> Terms:
        """On a grid of it."""

    @abstractmethod
    def margins(self, networks: Any) -> results.Margins: ...

    @abstractmethod
    def nodes(self, search: Search) -> list[np.ndarray]:
        """Of a result, on the unit box."""

    @abstractmethod
    def finer_output(self, search: Search) -> tuple[list[np.ndarray], int]:
        """The nodes on which the audit gives its corrected solution, and its density's cells."""

    @abstractmethod
    def stationary(
        self, search: Search, axes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, dict[str, Moment]]:
        """g on the nodes, and the moments by the pieces' own quadrature. There is a density."""

    def fingerprint(self) -> dict[str, float]:
        guesses = {f"guess of {name}": x for name, x in self.equations.guessed_numbers.items()}
        return super().fingerprint() | guesses

    # Training.

    def start(self) -> Search:
        with np.errstate(all="ignore"):
            rng = trainer.stream(self.settings.seed, trainer.INITIAL)
            return begun(self.layout, 0, self.plan, rng)

    def schedule(self, search: Search, training: Training) -> Search:
        if self.passing and self.passing.is_rough:
            goal = max(training.plan.goal, ROUGH_GOAL)
            training = training._replace(plan=training.plan._replace(goal=goal))
        return self.new_schedule(self.layout, search, training).run()

    def learned(self, search: Search) -> dict[str, float]:
        return dict(search.functions.numbers)

    def adopted(self, search: Search, rng: np.random.Generator) -> Search | None:
        if not self.fits(search):
            return None
        is_near = self.passing or newton.correction(self.fresh(search.functions, rng)) < ADOPTED
        return self.reopened(search, rng) if is_near else None

    def reopened(self, search: Search, rng: np.random.Generator) -> Search:
        return Search(search.functions, route=-1)

    def fits(self, search: Search) -> bool:
        networks, numbers, *_ = search.functions
        return self.has_size(networks) and numbers.keys() == self.equations.guessed_numbers.keys()

    # Results.

    def exempt(self, search: Search) -> set[str]:
        has_density = self.model.moments and not isinstance(search.density, str)
        found = set() if has_density else {"kfe", "kfe_boundary"}
        return found if self.model.conditions else found | {"conditions"}

    def missing_density(self, search: Search) -> str | None:
        """Why there is none."""
        if isinstance(search.density, str):
            return search.density
        if search.density and search.density.networks.output.any():
            return None
        return UNTRAINED if self.model.moments else results.NO_MOMENTS

    def check(self, search: Search, rng: np.random.Generator) -> dict[str, float]:
        """`correction` is Newton's next step."""
        fresh = self.fresh(search.functions, rng)
        found = self.residuals(fresh) | {"correction": newton.correction(fresh)}
        return found | ({} if self.missing_density(search) else self.density_residuals(search, rng))

    def advice(self, search: Search) -> str:
        if search.progress.error == np.inf:
            return (
                "No solution was found from the guess, in pseudo-time or by Newton's method. Give "
                "a closer guess for the unknowns. The classical solver tells whether there is one."
            )
        rng = trainer.stream(self.settings.seed, trainer.CHECK)
        return self.where_largest(self.fresh(search.functions, rng))

    def box(self, search: Search) -> dict[str, tuple[float, float]]:
        return self.equations.box(search.functions.numbers)

    def fields(self, search: Search, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        (networks, numbers, *_), box = search.functions, self.box(search).values()
        shares = [((x - a) / (b - a)).clip(0, 1) for x, (a, b) in zip(points, box, strict=True)]
        named = self.equations.named(shares, terms := self.terms_at(networks, shares), numbers)
        found = {name: x for name, x in named.items() if name in self.model.terms}
        terms_on = partial(self.terms_on, networks)
        found |= self.equations.defined_fields(shares, terms, numbers, terms_on)
        return {name: torch.as_tensor(x) for name, x in found.items()}

    def candidate(self, search: Search) -> SystemCandidate:
        networks, numbers, *_ = search.functions

        def values_on(axes: Sequence[np.ndarray]) -> np.ndarray:
            terms = self.terms_on(networks, axes)
            return np.array([terms[Term(name)] for name in self.equations.unknowns])

        return SystemCandidate(values_on, numbers)

    def dataset(self, search: Search) -> xr.Dataset:
        def stationary(axes: Sequence[np.ndarray]) -> tuple[np.ndarray, dict[str, Moment]]:
            if reason := self.missing_density(search):
                raise NoDensity(reason)
            return self.stationary(search, axes)

        networks, numbers, *_ = search.functions
        answer = results.answer(
            self.equations,
            partial(self.terms_on, networks),
            numbers,
            self.nodes(search),
            margins=self.margins(networks),
            stationary=stationary,
        )
        return datasets.assemble(self.model, answer)
