"""The invariant density of two diffusing states, and the rows that train it.

The flux is written as the curl of a stream function that vanishes on the walls, so no mass is made
or lost whatever the weights. What is left is one equation of first order for each state, whose
residual is an error in the slope of log g. A second-order equation would let a flux too small to
see shift the mass of a whole tail or well.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.special import softmax
from torch import Tensor

from ....models.exits import ONE_POINT, ONLY_EXIT
from ...core.jets import Jet
from ...core.network import Tape, Weights
from ...core.recipe import in_chunks, to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from ...declared.sites import Points, mesh
from ..base import DeclaredRecipe
from ..hull import hull
from ..line.gauge import envelope
from ..line.process import Process
from .ruler import Ruler, Sheet

TABLE = 120
GAIN = 6.0


class PlaneDensity:
    def __init__(self, recipe: DeclaredRecipe, processes: Sequence[Process]) -> None:
        self.recipe, self.sites, self.processes = recipe, recipe.sites, processes
        self.rulers = [
            Ruler(process, "entry", [process.inset(side, 1e-6) for side in (0, 1)])
            for process in processes
        ]
        self.sheet = Sheet(recipe, "density", self.rulers, 2)
        self.table = [ruler.nodes(TABLE) for ruler in self.rulers]
        survey = self.sheet.draw(2000, np.random.default_rng(0))
        pairs = zip(self.sites.motion(survey), self._bubbles(survey), strict=True)
        first, second = ((diffusion / x.value**2).median() for (_, diffusion), x in pairs)
        self.rate = float(first * second) ** 0.5

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """g starts about flat, or all its mass would sit where a volatility vanishes."""
        points = mesh(self.table)
        features = [to_numpy(x.value) for x in self.sheet.features(points, 0)]
        logs = self._log_diffusion(0, points, 0) + self._log_diffusion(1, points, 0)
        found, slopes = (
            self.sheet.initial(rng),
            envelope(np.transpose(features), to_numpy(logs.value)),
        )
        found[self.sheet.linear.name][: len(features)] = slopes[:-1] / GAIN
        return found

    def missing(self) -> str | None:
        """Why there is no stationary density, or None if there is one."""
        if any(process.absorbs(side) for process in self.processes for side in (0, 1)):
            return ONLY_EXIT
        ends = (end for process in self.processes for end in process.marks.ends)
        return (
            ONE_POINT
            if any(end.mass_power < 1e-3 for end in ends)
            else self.processes[0].model.escapes
        )

    def _bubbles(self, points: Points) -> list[Jet]:
        """For each state, about the distance to its nearer end."""
        pairs = zip(self.recipe.states(points), self.sites.box, strict=True)
        return [(x - low) * (high - x) * (1 / (high - low)) for x, (low, high) in pairs]

    def _log_diffusion(self, axis: int, points: Points, order: int) -> Jet:
        """With this many derivatives, by differences."""

        def moved(along: int, step: np.ndarray | float) -> Tensor:
            at = [x + step * (k == along) for k, x in enumerate(points)]
            at = [x.clip(*box) for x, box in zip(at, self.sites.box, strict=True)]
            return (self.sites.value_of(self.processes[axis].motion[1], at) ** 2 / 2).log()

        value = moved(0, 0.0)
        first, second = value.new_zeros(2, 2, len(value))
        for k, (ruler, x) in enumerate(zip(self.rulers, points, strict=True) if order else ()):
            inside = np.minimum(x - self.sites.box[k][0], self.sites.box[k][1] - x)
            step = 1e-4 * ruler.length(x)
            below, above = (moved(k, sign * step) - value for sign in (-1, 1))
            steps, whole = self.recipe.tensor(step), self.recipe.tensor(inside >= step)
            first[k] = (above - below) / self.recipe.tensor(step + np.minimum(step, inside))
            second[k] = (above + below) / steps**2 * whole
        return Jet(value, first[: 2 * min(order, 1)], second[: 2 * (order // 2)])

    def log_g(self, weights: Weights, points: Points, order: int) -> Jet:
        """Up to a constant. The network gives the log of g times both diffusions."""
        points = self.sheet.held(points)
        found = self.sheet(weights, self.sheet.features(points, order))[0] * GAIN
        return found - self._log_diffusion(0, points, order) - self._log_diffusion(1, points, order)

    def on_grid(self, weights: Weights, axes: Sequence[np.ndarray]) -> np.ndarray:
        found = in_chunks(lambda part: {"": self.log_g(weights, part, 0).value}, mesh(axes))
        return to_numpy(found[""]).reshape(axes[0].size, -1)

    def _equations(self, points: Points) -> tuple[Callable[[Weights, Tape], Tensor], Tensor]:
        """Along each state: the error in the slope of log g, and how steep the drift makes that."""
        features, bubbles = self.sheet.features(points, 1), self._bubbles(points)
        drift, diffusion = map(torch.stack, zip(*self.sites.motion(points), strict=True))
        logs = [self._log_diffusion(axis, points, 1) for axis in (0, 1)]
        both, factor = logs[0] + logs[1], bubbles[0] * bubbles[1] * self.rate
        own = torch.stack([logs[axis].first[axis] for axis in (0, 1)])

        def errors(weights: Weights, tape: Tape) -> Tensor:
            level, stream = self.sheet(weights, features, tape)
            slopes, stream = level.first * GAIN - both.first, stream * factor
            along_x, along_y = stream.first + stream.value * slopes
            return (drift - torch.stack([along_y, -along_x])) / diffusion - own - slopes

        return errors, (drift / diffusion).abs()

    def _levels(self, weights: Weights, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """How much each node matters, in logs; and so along each state."""
        pairs = zip(self.rulers, axes, strict=True)
        lengths = [ruler.length(x) for ruler, x in pairs]
        levels = self.on_grid(weights, axes) + np.log(np.outer(*lengths))
        profiles = [levels.max(axis=1 - axis) for axis in (0, 1)]
        hulls = list(map(hull, axes, profiles, lengths))
        levels += np.add.outer(*(x - y for x, y in zip(hulls, profiles, strict=True)))
        return [levels - levels.max(), *(x - x.max() for x in hulls)]

    def _conditionals(self, weights: Weights, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each state, the distribution of the other on the nodes."""
        masses = self.on_grid(weights, axes) + np.log(np.outer(*map(np.gradient, axes)))
        return [softmax(masses, 1 - axis) for axis in (0, 1)]

    def _mobility(self, weights: Weights, axes: Sequence[np.ndarray], points: Points) -> Tensor:
        """Each state's diffusion at the points, over its mean across the other state."""
        found, conditionals = [], self._conditionals(weights, axes)
        for axis, (_, diffusion) in enumerate(self.sites.motion(points)):
            table = self.sites.model.on_grid(self.processes[axis].motion[1], axes) ** 2 / 2
            means = (table * conditionals[axis]).sum(axis=1 - axis)
            found.append(diffusion / self.recipe.tensor(np.interp(points[axis], axes[axis], means)))
        return torch.stack(found)

    def problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        points, levels = self.sheet.draw(count, rng), self._levels(weights, self.table)[0]
        errors, steepness = self._equations(points)
        pairs = zip(self.rulers, points, strict=True)
        lengths = self.recipe.tensor(np.array([ruler.length(x) for ruler, x in pairs]))
        inside = [x.clip(table[0], table[-1]) for x, table in zip(points, self.table, strict=True)]
        matters = np.exp(RegularGridInterpolator(self.table, levels / 3)(np.transpose(inside)))
        # Thin tails count for less, but never for nothing: mass could hide there.
        scale = self.recipe.tensor(matters).maximum(0.03 / (1 + steepness * lengths))

        lengths = lengths * self._mobility(weights, self.table, points).clamp(max=1)

        def rows(trial: Weights, tape: Tape) -> Rows:
            found = (errors(trial, tape) * lengths).asinh() * scale
            return Rows({f"kfe {axis}": mean_square_rows(found[axis]) for axis in (0, 1)})

        return rows

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The error in the log of a marginal density that fresh residuals could add up to."""
        axes = [ruler.nodes(TABLE, rng) for ruler in self.rulers]
        errors = self._equations(points := mesh(axes))[0](weights, None)
        errors = errors * self._mobility(weights, axes, points)
        found, levels = [], self._levels(weights, axes)[1:]
        for axis, shares in enumerate(self._conditionals(weights, axes)):
            # Errors that cancel across the other state change only how that one is spread.
            terms = to_numpy(errors[axis]).reshape(shares.shape) * shares
            sizes = np.abs(terms.sum(axis=1 - axis)) + np.abs(terms).sum(axis=1 - axis) / 4
            found.append((sizes * np.gradient(axes[axis])) @ np.exp(levels[axis] / 2))
        return {"kfe": float(np.max(found))}
