"""Points in a `Diffusion`'s box, and the user's functions on them."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models import Diffusion
from ...models.arrays import Array
from ..core.jets import Jet
from ..core.recipe import Recipe, lattice, to_numpy

LAYER = 0.004
"""The thinnest boundary layer, over a state's range, that inputs and points are made for."""

Points = Sequence[np.ndarray]


def mesh(axes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The points of a tensor grid."""
    return [x.ravel() for x in np.meshgrid(*axes, indexing="ij")]


class Coefficients(NamedTuple):
    """One state's drift and half its variance, with their derivatives in that state."""

    drift: Tensor
    drift_slope: Tensor
    diffusion: Tensor
    diffusion_slope: Tensor
    diffusion_bend: Tensor


class Sites:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.model: Diffusion = recipe.model
        self.box = list(self.model.box.values())
        self.inputs = 4 * len(self.box)

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Half the points are even; the rest crowd toward the ends, where layers form."""
        even, crowded = (
            lattice(count - count // 2, rng, len(self.box)),
            lattice(count // 2, rng, len(self.box)),
        )
        shares = (
            np.append(x, (1 - np.cos(np.pi * y**1.3)) / 2)
            for x, y in zip(even, crowded, strict=True)
        )
        return [low + (high - low) * x for (low, high), x in zip(self.box, shares, strict=True)]

    def edge(self, axis: int, side: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        points = [x[:1] for x in self.draw(2, rng)] if len(self.box) == 1 else self.draw(count, rng)
        points[axis] = np.full_like(points[axis], self.box[axis][side])
        return points

    def features(self, points: Points, order: int = 1) -> list[Jet]:
        """Each state, its log if it is positive, and the logs of its distances to both ends."""
        found = []
        for x, (low, high) in zip(
            self.recipe.states(points, order, len(points) * order), self.box, strict=True
        ):
            share = (x - low) / (high - low)
            if low > 0:
                bent = (x / low).log() * float(2 / np.log(high / low)) - 1
            else:
                bent = (share * 2 - 1) * (share * 2 - 1) * 2 - 1
            found += [
                share * 4 - 2,
                bent,
                *((d + LAYER).log() * 0.25 + 0.3 for d in (share, 1 - share)),
            ]
        return found

    def value_of(self, role: str, points: Points) -> Tensor:
        return self.recipe.tensor(
            self.model.evaluate(role, dict(zip(self.model.states, points, strict=True)))
        )

    def jet_of(self, role: str, points: Points, differentiate: bool) -> Jet:
        value = self.value_of(role, points)
        parts = [
            self._derivatives(role, x, points) if differentiate else [value * 0] * 2
            for x in self.model.states
        ]
        return Jet(value, *map(torch.stack, zip(*parts, strict=True)))

    def has_kink(self, role: str) -> bool:
        """Whether second differences grow as their step shrinks."""
        for axis in range(len(self.box)):
            bends = []
            for count in (1000, 16_000):
                axes = [
                    np.linspace(low, high, count if k == axis else 7)
                    for k, (low, high) in enumerate(self.box)
                ]
                values = to_numpy(self.value_of(role, np.meshgrid(*axes, indexing="ij")))
                bends.append(
                    (np.abs(np.diff(values, 2, axis)).max() - 1e-14 * np.abs(values).max())
                    * count**2
                )
            if bends[1] > 4 * max(bends[0], 0):
                return True
        return False

    def motion(self, points: Points) -> list[tuple[Tensor, Tensor]]:
        """Each state's drift and half its variance."""
        return [
            (
                self.value_of(f"drift['{x}']", points),
                self.value_of(f"volatility['{x}']", points) ** 2 / 2,
            )
            for x in self.model.states
        ]

    def coefficients(self, points: Points) -> list[Coefficients]:
        return [
            Coefficients(
                drift,
                self._derivatives(f"drift['{state}']", state, points)[0],
                diffusion,
                *self._derivatives(f"volatility['{state}']", state, points),
            )
            for state, (drift, diffusion) in zip(
                self.model.states, self.motion(points), strict=True
            )
        ]

    def _derivatives(self, role: str, state: str, points: Points) -> list[Tensor]:
        """Two derivatives of a function; for a volatility, of half the variance."""
        # A function such as sqrt(x) has no derivative on the very end.
        inside = {
            name: x.clip(low + 1e-10 * (high - low), high - 1e-10 * (high - low))
            for x, (name, (low, high)) in zip(points, self.model.box.items(), strict=True)
        }
        if state not in self.model.arguments(role):
            return [self.recipe.tensor(0 * inside[state])] * 2
        # Whatever stops torch, NumPy can still run the function, or will say why not.
        with suppress(Exception), warnings.catch_warnings(action="error"):
            found = self._by_torch(role, state, inside)
            if (found[0] + found[1]).isfinite().all():
                return found
        return list(map(self.recipe.tensor, self._by_differences(role, state, inside)))

    def _by_torch(self, role: str, state: str, points: dict[str, np.ndarray]) -> list[Tensor]:
        tensors = {name: self.recipe.tensor(x).requires_grad_() for name, x in points.items()}
        derivative = partial(torch.autograd.grad, create_graph=True, materialize_grads=True)
        with torch.enable_grad():
            slope = derivative(
                _measured(role, self.model.call(role, tensors)).sum(), tensors[state]
            )[0]
            bend = derivative(slope.sum(), tensors[state])[0] if slope.requires_grad else 0 * slope
        return [slope.detach(), bend.detach()]

    def _by_differences(
        self, role: str, state: str, points: dict[str, np.ndarray]
    ) -> list[np.ndarray]:
        x, (low, high) = points[state], self.model.box[state]
        step = 3e-4 * np.minimum(np.minimum(x - low, high - x) + LAYER * (high - low), high - low)
        centre = x.clip(low + 1.01 * step, high - 1.01 * step)
        below, middle, above = (
            _measured(role, self.model.evaluate(role, points | {state: centre + k * step}))
            for k in (-1, 0, 1)
        )
        bend = (above - 2 * middle + below) / step**2
        return [(above - below) / (2 * step) + (x - centre) * bend, bend]


def _measured(role: str, values: Array) -> Array:
    return values**2 / 2 if role.startswith("volatility") else values
