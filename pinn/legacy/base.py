"""What the retired recipes share."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ...data import datasets, distances
from ...data.answers import agents as results
from ...models import Diffusion, Value
from ...models.exits import named_thresholds
from ...models.moments import Beside
from ...models.quadrature import trapezoid_weights
from ...problem.lowering import as_declared
from ..core.network import Weights
from ..core.recipe import Recipe, as_means
from ..core.settings import Settings
from ..core.stages import Stage
from ..core.unknowns import Unknowns
from ..declared.sites import Sites


class Retired(Recipe):
    """A recipe that no longer trains."""

    trains_unknowns = False

    def stages(self) -> Sequence[Stage]:
        return ()

    def learned(self, weights: Weights) -> dict[str, float]:
        return {}


class DeclaredRecipe(Retired):
    model: Diffusion

    def __init__(self, model: Diffusion, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.sites = Sites(self)

    def totals(self, weights: Weights, corrected: bool = True) -> dict[str, float]:
        """The scalars. If allowed, a recipe may correct them for the residuals that are left."""
        return datasets.scalars_of(self.dataset(weights))

    def sharper_scalars(self, weights: Weights, dataset: xr.Dataset) -> dict[str, float]:
        """Extrapolated from the trapezoid rule on all the nodes, and on every other one."""
        fine, coarse = (
            self.model.implied_scalars(datasets.answer_of(x), {})[0]
            for x in (dataset, distances.thinned(dataset))
        )
        return {name: float(dataset[name]) + (x - coarse[name]) / 3 for name, x in fine.items()}

    def fingerprint(self) -> dict[str, float]:
        """The functions' averages stand for them when a checkpoint is matched to a model."""
        roles = [role for role in self.model.functions() if not role.startswith("boundaries")]
        survey = self.sites.draw(4000, np.random.default_rng(0))
        found = {role: self.sites.value_of(role, survey) for role in roles}
        for axis, state in enumerate(self.model.states):
            for side in (0, 1):
                role, kind = self.model.end_role(state, side), type(self.model.end(state, side))
                edge = self.sites.edge(axis, side, 50, np.random.default_rng(0))
                found[f"{kind.__name__} at {role}"] = self.sites.value_of(role, edge)
        return as_means({role: float(f"{x.mean():.9g}") for role, x in found.items()})

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return dict(self.model.box)

    def with_given_ends(self, axes: Sequence[np.ndarray], v: np.ndarray) -> np.ndarray:
        """An end that the process never reaches holds its given value alone, as on a grid."""
        for axis, state in enumerate(self.model.states):
            for side in (x for x in (0, 1) if isinstance(self.model.end(state, x), Value)):
                wall = [x[[-side]] if k == axis else x for k, x in enumerate(axes)]
                given = self.model.on_grid(self.model.end_role(state, side), wall)
                v.swapaxes(0, axis)[-side] = given.squeeze(axis)
        return v

    def assemble(
        self,
        axes: Sequence[np.ndarray],
        fields: Mapping[str, np.ndarray],
        thresholds: Sequence[float],
        missing_density: str | None,
    ) -> xr.Dataset:
        problem, scalars = as_declared(self.model), named_thresholds(thresholds)
        if "g" in fields:
            masses = fields["g"] * trapezoid_weights(axes)
            scalars |= results.totals(problem, Beside(results.named(problem, axes)), masses, fields)
        scalars |= results.entrant_value(results.entrants(problem, axes), fields["v"])
        answer = results.answer(problem, axes, fields, scalars, missing_density)
        return datasets.assemble(self.model, answer)
