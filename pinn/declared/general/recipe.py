"""The schedule of the general recipe, and the solution that its networks give."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ....data import datasets
from ....models import Diffusion, Slope
from ....problem.landmarks import Landmarks
from ...core.network import Weights
from ...core.recipe import Correct, as_means, in_chunks
from ...core.residuals import nothing
from ...core.settings import Settings, Size
from ...core.stages import Stage
from ...core.unknowns import Unknowns
from .. import levels
from ..base import DeclaredRecipe
from ..box import limits
from . import choices, output
from .density import GeneralDensity
from .hjb import Hjb
from .space import Place, Space
from .value import GeneralValue

ROUNDS = 8
NEAR = {False: 0.05, True: 2e-3}
"""A residual from which training may go on with no opening, by whether there are controls."""
REACHES = (0.0, 3.0, 3.0, 30.0, None)
"""Of the controls in the opening's stages: held, then ever freer."""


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
        self.goals = {"value": 2e-6, "density": 5e-5} if one else {"value": 3e-5, "density": 2e-3}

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

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        """From far off, v could end on another solution of the HJB, so the opening is repeated."""
        if not self.fits(weights, self.tensors(self.initial(rng))):
            return None
        is_near = self.hjb.check(weights, rng, 2000)["hjb"] < NEAR[bool(self.model.controls)]
        if is_near and bool(weights["size"]) == self.value.has_level:
            return weights
        return weights | self.tensors(
            dict.fromkeys(("begun", "size", "value_reached", "density_reached"), 0.0)
        )

    def _residuals(self, part: str, weights: Weights) -> dict[str, float]:
        rng = np.random.default_rng(0)
        return (
            self.density.check(weights, rng)
            if part == "density"
            else self.hjb.check(weights, rng, 4000)
        )

    def _reached(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        parts = [x for x in self.goals if x == "value" or not self.density.missing(weights)]
        return {f"{x}_reached": next(iter(self._residuals(x, weights).values())) for x in parts}

    def _with_sound_controls(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Only a v that solves the HJB can show a wrong rule, or that there is no maximum."""
        model, space = self.model, self.space
        if not self._misses("value", weights, 1)[0]:
            places = {None: space.draw(200, rng)} | {
                end: space.wall(model.dimensions.index(end[0]), end[1], 20, rng)
                for end in model.ends
                if isinstance(model.end(*end), Slope) and not model.constrains(*end)
            }
            for end, points in places.items():
                place = Place(space, points)
                choices.require_maximum(place, self.value.v(weights, place), space.farthest, end)
        return {}

    def _misses(self, part: str, weights: Weights, share: float) -> tuple[bool, bool]:
        """Whether a part's residuals miss this share of their tolerances, and whether its goal."""
        found = self._residuals(part, weights)
        part = "density" if part == "density" else "value"
        # What a whole schedule reached at the last prices is all that can be asked at these.
        goal = max(
            self.aim(self.goals[part] * (30 if self.is_hurried else 1)),
            1.3 * float(weights[f"{part}_reached"]),
        )
        main, *others = found.values()
        return (
            any(not x <= share * self.tolerances[name] for name, x in found.items()),
            not (main <= goal and max(others, default=0) <= 30 * goal),
        )

    def _is_hopeless(self, part: str, turn: int, weights: Weights) -> bool:
        """Whether v is still so far off that neither more of it nor a density is worth the time."""
        return (part == "density" or turn > 1) and self._misses("value", weights, 30)[0]

    def _is_unsettled(self, part: str, turn: int, weights: Weights) -> bool:
        if (
            self.density.missing(weights)
            if part == "density"
            else bool(weights["size"]) != (part == "level")
        ):
            return False
        if self.is_hurried and (turn >= ROUNDS // 2 or self._is_hopeless(part, turn, weights)):
            return False
        return self._misses(part, weights, 0.5)[turn < (1 if self.is_hurried else ROUNDS)]

    def _opening(self, needed: Callable[[Weights], bool]) -> list[Stage]:
        value, count = self.value, self.size.points // 2
        found = [
            Stage(
                "value",
                ["value"],
                self.steps(0.025),
                partial(self.hjb.problem, count=count, reach=reach),
                self.effort,
                damping_floor=0.01,
                good_enough=1e-7,
                prepare=lambda weights, rng: value.rescaled(weights),
                needed=needed,
            )
            for reach in REACHES
        ]
        refit = Stage(
            "exit boundary",
            ["level"],
            self.steps(0.04),
            value.level_problem,
            finish=value.with_level,
            needed=lambda weights: needed(weights) and self._exits(weights),
        )
        return [
            *found,
            *[refit] * value.has_level,
            self._change(needed, lambda weights, rng: {"begun": 1.0}),
        ]

    def _change(
        self,
        needed: Callable[[Weights], bool],
        new: Callable[[Weights, np.random.Generator], dict[str, Any]],
    ) -> Stage:
        """A stage that only sets some weights."""
        return Stage(
            "value",
            (),
            0,
            lambda weights, rng: nothing,
            needed=needed,
            prepare=lambda weights, rng: weights | self.tensors(new(weights, rng)),
        )

    def _value_rounds(self, turns: range) -> list[Stage]:
        return [
            Stage(
                "value",
                [name],
                self.steps(0.04),
                partial(self.hjb.problem, count=self.size.points * (1 + (turn > 4))),
                self.effort,
                damping_floor=0.03 * (1 + turn),
                finish=self.value.with_floor,
                needed=partial(self._is_unsettled, name, turn),
                spare=turn > 2,
            )
            for turn in turns
            for name in ("value", "level")[: 1 + self.value.has_level]
        ]

    def stages(self) -> Sequence[Stage]:
        opening = self._opening(lambda weights: not weights["begun"])
        # Where v has stuck on its way to another solution, it starts once more from new weights.
        afresh = self._change(
            lambda weights: bool(self.model.controls) and self._misses("value", weights, 0.7)[0],
            lambda weights, rng: self._start(rng),
        )
        density = [
            Stage(
                "density",
                ["density"],
                self.steps(0.025),
                # With too few test functions, a network of two states would fit those alone.
                partial(self.density.problem, effort=1 + (turn > 3) * (self.space.count - 1)),
                (3 - (turn > 3)) * self.effort,
                damping_floor=0.03 * turn**2 * (self.space.count > 1),
                prepare=self.density.refreshed,
                needed=partial(self._is_unsettled, "density", turn),
                spare=turn > 2,
            )
            for turn in range(ROUNDS)
        ]
        checked = self._change(lambda weights: bool(self.model.controls), self._with_sound_controls)
        last = self._change(
            lambda weights: not (self.is_hurried or weights["value_reached"]), self._reached
        )
        again = [stage._replace(spare=True) for stage in (afresh, *opening)]
        return [
            *opening,
            *self._value_rounds(range(2)),
            *again,
            *self._value_rounds(range(2, ROUNDS)),
            checked,
            *density,
            last,
        ]

    def reopened(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return weights | self.tensors({"value_reached": 0.0, "density_reached": 0.0})

    def corrected(self, weights: Weights, correct: Correct) -> Weights:
        problem = partial(self.hjb.problem, count=3 * self.default_size().points)
        weights = correct(weights, ["level" if weights["size"] else "value"], problem)
        if self.density.missing(weights):
            return weights
        effort = 3 * self.default_size().points / self.size.points
        return correct(weights, ["density"], partial(self.density.problem, effort=effort))

    def _exits(self, weights: Weights) -> bool:
        return bool(self.value.exit_set(weights, self.value.read(weights, self.value.survey)).any())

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

    def v_at(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return self.space.named(self.value.v(weights, Place(self.space, points)))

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
