"""The stationary density of a `Diffusion`, and the rows that train it.

Without entry the network gives log g, up to a constant, and the equations are divided by g. With
entry it gives g itself, and is trained only where the process goes on.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ....models import Value
from ....models.exits import NOBODY_STAYS, ONE_POINT, ONLY_ENTRY, ONLY_EXIT
from ....models.quadrature import trapezoid_weights
from ....problem.scan import sample_points
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Residuals, Rows, mean_square_rows
from ...declared.sites import Coefficients, Points, mesh
from ..hull import hull
from .value import Block, DiffusionValue


def _flux(c: Coefficients, g: Jet, axis: int) -> Tensor:
    return (c.drift - c.diffusion_slope) * g.value - c.diffusion * g.first[axis]


def _inflow(c: Coefficients, g: Jet, axis: int) -> Tensor:
    return (
        (c.diffusion_bend - c.drift_slope) * g.value
        + (2 * c.diffusion_slope - c.drift) * g.first[axis]
        + c.diffusion * g.second[axis]
    )


class DiffusionDensity:
    def __init__(self, value: DiffusionValue) -> None:
        self.value, self.sites, self.model = value, value.sites, value.model
        size, self.spans = self.sites.recipe.size, [high - low for low, high in self.sites.box]
        self.network = Network("density", self.sites.inputs, 1, size.depth, size.width)
        self.survey = self.sites.draw(4000, np.random.default_rng(0))
        rates = [
            (c.drift.abs() / span + 8 * c.diffusion / span**2).mean()
            for c, span in zip(self.sites.coefficients(self.survey), self.spans, strict=True)
        ]
        self.rate = float(sum(rates)) or 1.0
        self.entry = (
            0.0
            if self.model.entry is None
            else float(self.sites.value_of("entry", self.survey).mean())
        )

    def missing(self, weights: Weights) -> str | None:
        """Why there is no stationary density, or None if there may be one."""
        exits = self.value.exits(weights, self.survey)
        leaves = self.model.absorbs or exits.any()
        if self.entry and not to_numpy(self.sites.value_of("entry", self.survey))[~exits].any():
            return NOBODY_STAYS
        if self.entry:
            return None if leaves else ONLY_ENTRY
        if leaves or self.model.escapes:
            return ONLY_EXIT if leaves else self.model.escapes
        return (
            None
            if any(diffusion.any() for _, diffusion in self.sites.motion(self.survey))
            else ONE_POINT
        )

    def output(self, weights: Weights, features: list[Jet], tape: Tape = None) -> Jet:
        return self.network(weights, features, tape)[0] * (
            self.entry / self.rate if self.entry else 4.0
        )

    def _g(self, weights: Weights, features: list[Jet], tape: Tape) -> Jet:
        """g; or without entry, g over its own value at each point."""
        output = self.output(weights, features, tape)
        ones = torch.ones_like(output.value)
        return output if self.entry else output.chain(ones, ones, ones)

    def _block(
        self,
        weights: Weights,
        points: Points,
        equation: Callable[[list[Coefficients], Jet], Tensor],
    ) -> Block:
        features, coefficients = self.sites.features(points), self.sites.coefficients(points)
        scale: Tensor | float = self.entry
        if not self.entry:
            peak = self.output(weights, self.sites.features(self.survey, 0)).value.max()
            # Thin tails count for less, but never for nothing: mass could hide there.
            scale = self.rate / (
                0.03 + ((self.output(weights, features).value - peak).clamp(max=0) / 2).exp()
            )
        return lambda trial, tape: equation(coefficients, self._g(trial, features, tape)) / scale

    def _staying(self, weights: Weights, points: Points) -> Points:
        stays = ~self.value.exits(weights, points)
        return [x[stays] for x in points]

    def _vanishes(self, weights: Weights, points: Points, axis: int, outward: int) -> Block:
        """g = 0 where the process stops, unless it only drifts there."""

        def equation(c: list[Coefficients], g: Jet) -> Tensor:
            return (
                3 * self.rate * g.value * ((c[axis].diffusion > 0) | (outward * c[axis].drift < 0))
            )

        return self._block(weights, points, equation)

    def _exit_boundary(
        self, weights: Weights, rng: np.random.Generator, axis: int, outward: int, count: int
    ) -> Points:
        """Points at which a move along one axis, in one direction, leads into the exit set."""
        inside = self._staying(weights, self.sites.draw(count, rng))
        step = np.full_like(inside[axis], outward * self.spans[axis] / 10)

        def moved() -> Points:
            return [
                (x + step).clip(*self.sites.box[k]) if k == axis else x
                for k, x in enumerate(inside)
            ]

        crosses = self.value.exits(weights, moved())
        inside, step = [x[crosses] for x in inside], step[crosses]
        for _ in range(16 if crosses.any() else 0):
            step = step / 2
            stays = ~self.value.exits(weights, moved())
            inside = [np.where(stays, new, old) for new, old in zip(moved(), inside, strict=True)]
        return inside

    def _blocks(self, weights: Weights, rng: np.random.Generator, count: int) -> dict[str, Block]:
        inside = self._staying(weights, self.sites.draw(count, rng))
        entry = self.sites.value_of("entry", inside) if self.entry else 0.0

        def no_flux(points: Points, axis: int) -> Block:
            return self._block(
                weights, points, lambda c, g: 3 * _flux(c[axis], g, axis) / self.spans[axis]
            )

        if len(self.spans) == 1 and not self.entry:
            return {"kfe": no_flux(inside, 0)}
        blocks = {
            "kfe": self._block(
                weights,
                inside,
                lambda c, g: (
                    entry + torch.stack([_inflow(x, g, k) for k, x in enumerate(c)]).sum(0)
                ),
            )
        }
        for axis, state in enumerate(self.model.states):
            for side, outward in enumerate((-1, 1)):
                edge = self._staying(weights, self.sites.edge(axis, side, max(count // 16, 8), rng))
                absorbs = isinstance(self.model.end(state, side), Value)
                if edge[0].size:
                    blocks[f"end {axis} {side}"] = (
                        self._vanishes(weights, edge, axis, outward)
                        if absorbs
                        else no_flux(edge, axis)
                    )
                if self.entry and self.model.exit_value is not None:
                    boundary = self._exit_boundary(weights, rng, axis, outward, count)
                    if boundary[0].size:
                        blocks[f"exit {axis} {side}"] = self._vanishes(
                            weights, boundary, axis, outward
                        )
        return blocks

    def problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        blocks = self._blocks(weights, rng, count)
        return lambda trial, tape: Rows(
            {name: mean_square_rows(block(trial, tape)) for name, block in blocks.items()}
        )

    def _marginal_error(self, weights: Weights) -> float:
        """The error in the log of a marginal density that the flux across it adds up to.

        There should be none, and one too small for the other checks can move a tail or a well.
        """
        axes = [sample_points(low, high, 120) for low, high in self.sites.box]
        points, shape = mesh(axes), [x.size for x in axes]
        features, coefficients = self.sites.features(points), self.sites.coefficients(points)
        logs = to_numpy(self.output(weights, features).value).reshape(shape)
        logs, g = logs + np.log(trapezoid_weights(axes)), self._g(weights, features, None)
        found = [0.0]
        for axis, (x, c) in enumerate(zip(axes, coefficients, strict=True)):
            masses, flux, diffusion = (
                each.reshape(shape).swapaxes(0, axis).reshape(x.size, -1)
                for each in (logs, to_numpy(_flux(c, g, axis)), to_numpy(c.diffusion))
            )
            shares, steps = softmax(masses, 1), np.gradient(x)
            if (mobility := (diffusion * shares).sum(axis=1)).all():
                lengths = np.minimum(x - x[0], x[-1] - x) + np.ptp(x) / x.size**2
                levels = hull(x, masses.max(axis=1) + np.log(lengths / steps), lengths)
                errors = np.abs((flux * shares).sum(axis=1)) / mobility * steps
                found.append(errors @ np.exp((levels - levels.max()) / 2))
        return float(np.max(found))

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Mean sizes of the residuals, over the flow of entrants, or over the rate of mixing."""
        sizes = {
            name: float(np.abs(to_numpy(block(weights, None))).mean())
            for name, block in self._blocks(weights, rng, 20_000).items()
        }
        found = {"kfe": sizes.pop("kfe"), "kfe_boundary": max(sizes.values(), default=0.0)}
        return found if self.entry else found | {"kfe_marginal": self._marginal_error(weights)}
