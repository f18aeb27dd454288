"""The recipe for two diffusing states: the value, then the density if there is one."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from torch import Tensor

from ....models.quadrature import trapezoid_weights
from ...core.network import Weights
from ...core.recipe import in_chunks, to_numpy, with_derivatives
from ...core.settings import Settings, Size
from ...core.unknowns import Unknowns
from ...declared.sites import Points, mesh
from ..base import DeclaredRecipe
from ..line.process import Process
from .density import PlaneDensity
from .value import PlaneValue

OUTPUT_NODES = 400


class PlaneRecipe(DeclaredRecipe):
    form = "plane"
    tolerances = {"hjb": 5e-3, "boundary": 5e-3, "kfe": 1e-2}

    def __init__(
        self, processes: Sequence[Process], settings: Settings, unknowns: Unknowns
    ) -> None:
        super().__init__(processes[0].model, settings, unknowns)
        self.processes = processes
        self.value, self.density = PlaneValue(self, processes), PlaneDensity(self, processes)
        self.parts: list[PlaneValue | PlaneDensity] = [self.value]
        self.parts += [] if self.density.missing() else [self.density]

    def default_size(self) -> Size:
        return Size(2, 20, 1400, 200 if self.settings.quick else 400)

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: x for part in self.parts for name, x in part.initial(rng).items()}

    def exempt(self, weights: Weights) -> set[str]:
        return {"kfe"} if self.density.missing() else set()

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        return {name: x for part in self.parts for name, x in part.check(weights, rng).items()}

    def _nodes(self, axis: int) -> np.ndarray:
        """Nodes graded for both equations, and on the ends and the breaks."""
        ours, theirs = self.density.rulers[axis], self.value.sheet.rulers[axis]
        count = OUTPUT_NODES + int(12 * max(x.pieces.folds.sum() for x in (ours, theirs)))
        x = np.sort([*ours.nodes(count), *theirs.nodes(count)])[::2].clip(
            ours.walls[0], ours.walls[1]
        )
        breaks = [each.at for each in self.processes[axis].marks.breaks()]
        return np.unique([*self.sites.box[axis], *ours.walls, *x, *breaks])

    def _g(self, weights: Weights, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """g on the nodes, and the log of the constant that normalises it."""
        logs = self.density.on_grid(weights, axes)
        g = np.exp(logs - logs.max())
        for axis, side in np.ndindex(2, 2):
            if (end := self.processes[axis].marks.ends[side]).degenerate:
                # The step from the end to its wall holds the mass of a power of the distance.
                wall = [x[[1 - 3 * side]] if k == axis else x for k, x in enumerate(axes)]
                drift, diffusion = map(to_numpy, self.sites.motion(mesh(wall))[axis])
                power = drift * (wall[axis] - end.at) / diffusion + 1 - end.order
                g.swapaxes(0, axis)[-side] *= np.maximum(2 / power.clip(1e-3) - 1, 0)
        mass = (g * trapezoid_weights(axes)).sum()
        return g / mass, logs.max() + np.log(mass)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        states, axes = list(self.model.states), [self._nodes(axis) for axis in (0, 1)]
        log_mass = None if self.density.missing() else self._g(weights, axes)[1]

        def compute(chunk: Points) -> dict[str, Tensor]:
            found = with_derivatives("v", self.value.at(weights, chunk, 2), states)
            if log_mass is not None:
                g = (self.density.log_g(weights, chunk, 2) - log_mass).exp()
                found |= with_derivatives("g", g, states)
            return found | {"exits": self.tensor(0 * chunk[0]) > 0}

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        axes, missing = [self._nodes(axis) for axis in (0, 1)], self.density.missing()
        v = in_chunks(lambda part: {"v": self.value.at(weights, part, 0).value}, mesh(axes))["v"]
        found = {"v": self.with_given_ends(axes, to_numpy(v).reshape(axes[0].size, -1))}
        found["exits"] = np.zeros(found["v"].shape, bool)
        if not missing:
            found["g"] = self._g(weights, axes)[0]
        return self.assemble(axes, found, [], missing)
