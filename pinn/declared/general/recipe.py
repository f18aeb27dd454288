"""The schedule of the general recipe, and the solution that its networks give."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....models import Diffusion, InputError
from ....models.declared import results
from ....models.declared.landmarks import Landmarks
from ....models.declared.moments import Beside
from ....models.exits import exit_thresholds, named_thresholds
from ....models.quadrature import trapezoid_weights
from ....models.sharing import sharing
from ...core.network import Weights
from ...core.recipe import CHUNK, Stage, in_chunks, to_numpy
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from .. import levels
from ..base import DeclaredRecipe
from ..sites import Points, mesh
from . import choices, output
from .density import GeneralDensity
from .space import Place, Space
from .value import GeneralValue

ROUNDS = 8
REACHES = (0.0, 3.0, 3.0, 30.0, None)


class GeneralRecipe(DeclaredRecipe):
    form = "general"

    def __init__(self, model: Diffusion, marks: Sequence[Landmarks], settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.space = Space(self, marks)
        self.value = GeneralValue(self.space)
        self.density = GeneralDensity(self.value, self._tensors(self._start(np.random.default_rng(0))))
        one = len(marks) == 1
        self.tolerances = {"hjb": 1e-3, "boundary": 3e-3, "kfe": 5e-3} if one else {"hjb": 5e-3, "boundary": 2e-2, "kfe": 5e-2}
        self.goals = {"value": 2e-6, "density": 5e-5} if one else {"value": 3e-5, "density": 2e-3}

    def default_size(self) -> Size:
        return Size(2, 16, 400, 800) if len(self.model.box) == 1 else Size(3, 18, 1500, 600)

    def fingerprint(self) -> dict[str, float]:
        return {f"mean {role}": x for role, x in self.model.fingerprint().items()}

    def _tensors(self, arrays: dict[str, np.ndarray | float]) -> Weights:
        return {name: self.tensor(x) for name, x in arrays.items()}

    def _start(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        scale, networks = self.value.first_scale, (self.value.network, self.value.level_network)
        found = {"scale": scale, "floor": 0.1 * scale, "size": 0.0, "log_mass": 0.0, "begun": 0.0}
        even = np.linspace(0, 1, 41)
        quantiles = {f"quantiles_{k}": np.array([x.place(even), even]) for k, x in enumerate(self.space.gradings)}
        return found | quantiles | {net.name: net.initial(rng, 0.01, 0.5) for net in networks}

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        return self._start(rng) | {"density": self.density.network.initial(rng, 0.1, 0.5)}

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        return weights if self.fits(weights, self._tensors(self.initial(rng))) else None

    def _is_unsettled(self, part: str, turn: int, weights: Weights) -> bool:
        rng = np.random.default_rng(0)
        if part == "density":
            if self.density.missing(weights):
                return False
            found = self.density.check(weights, rng)
        elif bool(weights["size"]) != (part == "level"):
            return False
        else:
            found = self.value.check(weights, rng, 4000)
        if turn >= (1 if self.is_hurried else ROUNDS):
            return any(not x <= self.tolerances[name] / 2 for name, x in found.items())
        goal = self.goals.get(part, self.goals["value"]) * (30 if self.is_hurried else 1)
        return not next(iter(found.values())) <= goal or not max(found.values()) <= 30 * goal

    def stages(self) -> Sequence[Stage]:
        value, points = self.value, self.size.points
        opening = [
            Stage(
                "value", ["value"], self.steps(0.025), partial(value.problem, count=points // 2, reach=reach), self.effort,
                damping_floor=0.01,
                prepare=lambda weights, rng: value.rescaled(weights),
                needed=lambda weights: not weights["begun"],
            )
            for reach in REACHES
        ]
        if value.has_level:
            opening.append(
                Stage(
                    "exit boundary", ["level"], self.steps(0.04), value.level_problem,
                    finish=value.with_level, needed=lambda weights: not weights["begun"] and self._exits(weights),
                )
            )
        rounds = [
            Stage(
                "value", [name], self.steps(0.04), partial(value.problem, count=points * (1 + (turn > 3))), self.effort,
                damping_floor=0.03 * (1 + turn),
                finish=lambda weights: value.with_floor(weights) | {"begun": self.tensor(1.0)},
                needed=partial(self._is_unsettled, name, turn), spare=turn > 2,
            )
            for turn in range(ROUNDS)
            for name in ("value", "level")[: 1 + value.has_level]
        ]
        rounds += [
            Stage(
                "density", ["density"], self.steps(0.025), self.density.problem, 5 * self.effort,
                prepare=self.density.refreshed, needed=partial(self._is_unsettled, "density", turn), spare=turn > 2,
            )
            for turn in range(ROUNDS)
        ]
        return [*opening, *rounds]

    def _exits(self, weights: Weights) -> bool:
        return bool(self.value.exit_set(weights, self.value.read(weights, self.value.survey)).any())

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        found = self.value.check(weights, rng)
        return found if self.density.missing(weights) else found | self.density.check(weights, rng)

    def totals(self, weights: Weights, corrected: bool = True) -> dict[str, float]:
        found = output.without_density(self.density, weights)
        if self.density.missing(weights):
            return found
        return found | self.density.totals(weights, np.random.default_rng(1), corrected)

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return dict(self.model.outline.box)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        return in_chunks(partial(output.at_points, self.density, weights), points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        dataset = datasets.assemble(self.model, output.answer(self.density, weights))
        is_blurred = dataset["exits"].any() and not weights["size"]
        return datasets.warn_in(dataset, levels.BLURRED if is_blurred else None)
