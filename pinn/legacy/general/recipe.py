"""The solution that the networks of the general recipe give."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....models import Diffusion
from ....problem.landmarks import Landmarks
from ...core.network import Weights
from ...core.recipe import Correct, as_means, in_chunks
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ...declared import levels
from ..base import DeclaredRecipe
from ..box import limits
from . import output
from .density import GeneralDensity
from .hjb import Hjb
from .space import Space
from .value import GeneralValue


class GeneralRecipe(DeclaredRecipe):
    form = "general"

    def __init__(
        self, model: Diffusion, marks: Sequence[Landmarks], settings: Settings, unknowns: Unknowns
    ) -> None:
        super().__init__(model, settings, unknowns)
        self.space = Space(self, marks)
        self.value = GeneralValue(self.space)
        self.hjb = Hjb(self.value)
        self.density = GeneralDensity(
            self.value, self.tensors(self._start(np.random.default_rng(0)))
        )
        one = len(marks) == 1
        self.tolerances = (
            {"hjb": 2e-4 if model.controls else 1e-3, "boundary": 3e-3, "kfe": 5e-3}
            if one
            else {"hjb": 5e-3, "boundary": 2e-2, "kfe": 5e-2}
        )

    def default_size(self) -> Size:
        return Size(2, 16, 400, 800) if len(self.model.box) == 1 else Size(3, 18, 1500, 600)

    def fingerprint(self) -> dict[str, float]:
        if self.model.is_plain:
            return super().fingerprint()
        return as_means(self.model.fingerprint())

    def _start(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        scale, networks = self.value.first_scale, (self.value.network, self.value.level_network)
        found = {"scale": scale, "floor": 0.1 * scale, "size": 0.0, "log_mass": 0.0, "begun": 0.0}
        found |= {"value_reached": 0.0, "density_reached": 0.0}
        even = np.linspace(0, 1, 41)
        quantiles = {
            f"quantiles_{k}": np.array([x.place(even), even])
            for k, x in enumerate(self.space.gradings)
        }
        return found | quantiles | {net.name: net.initial(rng, 0.01, 0.5) for net in networks}

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        return self._start(rng) | {"density": self.density.network.initial(rng, 0.1, 0.5)}

    def corrected(self, weights: Weights, correct: Correct) -> Weights:
        problem = partial(self.hjb.problem, count=3 * self.default_size().points)
        weights = correct(weights, ["level" if weights["size"] else "value"], problem)
        if self.density.missing(weights):
            return weights
        effort = 3 * self.default_size().points / self.size.points
        return correct(weights, ["density"], partial(self.density.problem, effort=effort))

    def exempt(self, weights: Weights) -> set[str]:
        return {"kfe"} if self.density.missing(weights) else set()

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        found = self.hjb.check(weights, rng)
        return found if self.density.missing(weights) else found | self.density.check(weights, rng)

    def totals(self, weights: Weights, corrected: bool = True) -> dict[str, float]:
        found = output.without_density(self.density, weights)
        if self.density.missing(weights):
            return found
        return found | self.density.totals(weights, np.random.default_rng(1), corrected)

    def sharper_scalars(self, weights: Weights, dataset: xr.Dataset) -> dict[str, float]:
        found, is_scaled = self.totals(weights), self.model.entry is not None
        own = [x for x in found if is_scaled or x in self.model.outline.moments]
        return {name: found[name] for name in own}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return dict(self.model.outline.box)

    def atoms(self, weights: Weights) -> dict[str, np.ndarray]:
        return {} if self.density.missing(weights) else output.atoms(self.density, weights)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        return in_chunks(partial(output.at_points, self.density, weights), points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        dataset = datasets.assemble(self.model, output.answer(self.density, weights))
        if self.model.is_plain:
            datasets.warn_in(dataset, limits.caveat(self.model, "g" in dataset))
        is_blurred = dataset["exits"].any() and not weights["size"]
        return datasets.warn_in(dataset, levels.BLURRED if is_blurred else None)
