"""v in every regime: a smooth network's output, or with exit, the square of a level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....models import Value
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...declared import levels
from . import choices
from .space import Motion, Place, Space


class Reading(NamedTuple):
    """The network at a place, as it was when the points were drawn."""

    place: Place
    v: Jet
    motion: Motion
    size: Tensor
    """What an error in v is relative to."""
    reach: float
    """Of the controls, which follow v. If it is zero, they are held."""


class GeneralValue:
    def __init__(self, space: Space) -> None:
        self.space, self.model, self.tensor = space, space.model, space.tensor
        self.survey, size = (
            Place(space, space.draw(1000, np.random.default_rng(0))),
            space.recipe.size,
        )
        self.network, self.level_network = (
            Network(name, len(self.survey.inputs), len(space.regimes), size.depth, size.width)
            for name in ("value", "level")
        )
        self.exits = self.model.exit_value is not None
        self.has_level = self.exits and not any(
            x.marks.breaks("exit_value") or "exit_value" in x.marks.oblique for x in space.gradings
        )
        motion = choices.feasible(self.survey)
        mixing = sum(np.abs(x) / g.span for x, g in zip(motion.drift, space.gradings, strict=True))
        mixing += sum(
            8 * x / space.gradings[k].span ** 2 for (k, j), x in motion.diffusion.items() if k == j
        )
        self.rate = float(np.abs(motion.discount + motion.death).mean() or np.mean(mixing) or 1.0)
        sizes = [motion.payoff / self.rate, *self._given()]
        self.first_scale = max(float(np.abs(x).mean()) for x in sizes) or 1.0

    def _given(self) -> list[np.ndarray]:
        """The sizes of v that the exit value and the ends call for."""
        found = [self.survey.function("exit_value")] if self.exits else []
        for state, side in self.model.ends:
            axis = self.model.dimensions.index(state)
            place = Place(self.space, self.space.wall(axis, side, 20, np.random.default_rng(0)))
            given = place.function(self.model.end_role(state, side), v=np.zeros(place.shape))
            stops = isinstance(self.model.end(state, side), Value)
            found.append(given * (1 if stops else self.space.gradings[axis].span))
        return found

    @staticmethod
    def _stacked(jets: list[Jet]) -> Jet:
        return jets[0].unstack(torch.stack([jet.stacked() for jet in jets], 1))

    def outputs(self, weights: Weights, inputs: list[Jet], tape: Tape = None) -> Jet:
        network = self.level_network if weights["size"] else self.network
        return self._stacked(network(weights, inputs, tape))

    def level(self, weights: Weights, place: Place, tape: Tape = None) -> Jet:
        return self._stacked(self.level_network(weights, place.inputs, tape))

    def from_outputs(self, weights: Weights, place: Place, output: Jet) -> Jet:
        if weights["size"]:
            return output.positive_part() * output * weights["size"] + place.exit_value
        # Through sinh, the error is relative where v spans decades.
        value = output.value.sinh() * weights["scale"]
        return output.chain(value, output.value.cosh() * weights["scale"], value)

    def v(self, weights: Weights, place: Place) -> Jet:
        return self.from_outputs(weights, place, self.outputs(weights, place.inputs))

    def read(self, weights: Weights, place: Place, reach: float | None = None) -> Reading:
        """With a reach of zero, under the first feasible policy."""
        v, reach = self.v(weights, place), self.space.farthest if reach is None else reach
        motion = choices.inside(place, v, reach) if reach else choices.feasible(place)
        return Reading(place, v, motion, self.error_scale(weights, place, v, motion), reach)

    def error_scale(self, weights: Weights, place: Place, v: Jet, motion: Motion) -> Tensor:
        flows = self.tensor(np.abs(motion.payoff)) * (0.1 / self.rate)
        # Built on the exit value, v can be no more exact than a share of that.
        return (
            v.value.abs()
            + flows
            + weights["floor"]
            + (place.exit_value.value.abs() * 0.2 if self.exits else 0)
        )

    def with_floor(self, weights: Weights) -> Weights:
        """Where v is far below its mean size, or zero, its errors count against a share of that."""
        sizes = self.v(weights, self.survey).value.abs()
        floor = torch.maximum(0.3 * sizes.median(), 0.003 * sizes.mean())
        # With controls, the first scale may be far from that of v.
        least = (
            1e-6 * weights["scale"]
            if self.model.controls and not self.exits
            else 0.01 * self.first_scale
        )
        return weights | {"floor": floor + least}

    def operator(self, reading: Reading) -> Callable[[Jet, Tensor], Tensor]:
        """discount v - payoff - A v, over its size; from a jet, and v in the regimes jumped to."""
        motion, scale = reading.motion, self.rate * reading.size
        weights = {axes: -x for axes, x in motion.factors().items()}
        weights[()] = motion.discount + motion.death + motion.switches.sum(axis=1)
        factors = {axes: self.tensor(x) / scale for axes, x in weights.items()}
        payoff, switches = (
            self.tensor(motion.payoff) / scale,
            self.tensor(motion.switches) / scale[:, None],
        )

        def gaps(v: Jet, others: Tensor) -> Tensor:
            derivatives = self.space.derivatives(v)
            found = sum((x * derivatives[axes] for axes, x in factors.items()), -payoff)
            return found - (switches * others).sum(1) if len(others) > 1 else found

        return gaps

    def or_exit(self, gap: Tensor, v: Jet, reading: Reading) -> Tensor:
        if not self.exits:
            return gap
        return levels.both_hold(gap, (v.value - reading.place.exit_value.value) / reading.size)

    def residual(self, reading: Reading) -> Tensor:
        return self.or_exit(self.operator(reading)(reading.v, reading.v.value), reading.v, reading)

    def exit_set(self, weights: Weights, reading: Reading) -> Tensor:
        if not self.exits:
            return torch.zeros_like(reading.size, dtype=torch.bool)
        if weights["size"]:
            return self.level(weights, reading.place).value <= 0
        surplus = (reading.v.value - reading.place.exit_value.value) / reading.size
        return surplus < self.operator(reading)(reading.v, reading.v.value)

    def _surplus(self, weights: Weights, place: Place) -> Tensor:
        return (self.v(weights, place).value - place.exit_value.value).clamp(min=0)

    def with_level(self, weights: Weights) -> Weights:
        return weights | {
            "size": self._surplus(weights, self.survey).max() + 1e-9 * weights["scale"]
        }
