"""The recipe for a model of the user's own: first the value, then the density if there is one."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from torch import Tensor

from ....data.datasets import warn_in
from ....models import Diffusion
from ....models.exits import exit_thresholds
from ....models.moments import moment_role
from ....models.quadrature import trapezoid_weights
from ....problem.landmarks import landmarks_of
from ....problem.lowering import as_declared
from ...core.network import Weights
from ...core.recipe import in_chunks, to_numpy, with_derivatives
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ...declared.levels import BLURRED
from ...declared.sites import Points, mesh
from ..base import DeclaredRecipe
from . import limits
from .density import DiffusionDensity
from .value import DiffusionValue

OUTPUT_NODES = {1: 32_769, 2: 400}


class BoxRecipe(DeclaredRecipe):
    tolerances = {"hjb": 2e-3, "boundary": 2e-3, "kfe": 1e-2, "kfe_boundary": 1e-2}
    tolerances |= {"kfe_marginal": 2e-2}

    def __init__(self, model: Diffusion, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        self.value = DiffusionValue(self.sites)
        self.density = DiffusionDensity(self.value)
        self.axes = [
            np.linspace(low, high, OUTPUT_NODES[len(model.states)]) for low, high in self.sites.box
        ]
        for axis, marks in enumerate(landmarks_of(as_declared(model)) if model.moments else ()):
            roles = marks.features.keys() & map(moment_role, model.moments)
            places = [each.at for role in roles for each in marks.breaks(role)]
            self.axes[axis] = np.union1d(self.axes[axis], places)

    def default_size(self) -> Size:
        size = Size(2, 16, 500, 500) if len(self.model.states) == 1 else Size(2, 20, 1200, 220)
        return size._replace(steps=size.steps // 2) if self.settings.quick else size

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        networks = (self.value.network, self.value.level_network, self.density.network)
        return {"size": 0.0} | {net.name: net.initial(rng, 0.1, 0.5) for net in networks}

    def exempt(self, weights: Weights) -> set[str]:
        if self.density.missing(weights):
            return {"kfe", "kfe_boundary", "kfe_marginal"}
        return {"kfe_marginal"} if self.density.entry else set()

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        return self.value.check(weights, rng) | (
            {} if self.density.missing(weights) else self.density.check(weights, rng)
        )

    def _log_mass(self, weights: Weights) -> Tensor:
        def compute(chunk: Points) -> dict[str, Tensor]:
            return {"log g": self.density.output(weights, self.sites.features(chunk, 0)).value}

        sizes = self.tensor(trapezoid_weights(self.axes).ravel())
        return (in_chunks(compute, mesh(self.axes))["log g"] + sizes.log()).logsumexp(0)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        states, has_density = list(self.model.states), self.density.missing(weights) is None
        log_mass = self._log_mass(weights) if has_density and not self.density.entry else None

        def compute(chunk: Points) -> dict[str, Tensor]:
            v, exits = self.value.at(weights, chunk)
            found = with_derivatives("v", v, states) | {"exits": exits}
            if has_density:
                output = self.density.output(weights, self.sites.features(chunk))
                g = (
                    output.positive_part() * ~exits
                    if log_mass is None
                    else (output - log_mass).exp()
                )
                found |= with_derivatives("g", g, states)
            return found

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        points, shape = mesh(self.axes), [nodes.size for nodes in self.axes]
        found = {k: to_numpy(x).reshape(shape) for k, x in self.fields(weights, points).items()}
        found["v"] = self.with_given_ends(self.axes, found["v"])
        thresholds = []
        if self.model.exit_value is not None and len(self.axes) == 1:
            surplus = found["v"] - self.model.on_grid("exit_value", self.axes)
            thresholds = exit_thresholds(self.axes[0], surplus, found["exits"])
        dataset = self.assemble(self.axes, found, thresholds, self.density.missing(weights))
        warn_in(dataset, limits.caveat(self.model, "g" in found))
        return warn_in(dataset, BLURRED if found["exits"].any() and not weights["size"] else None)
