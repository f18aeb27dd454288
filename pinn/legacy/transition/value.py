"""v over time: the output that gives it at the horizon, plus a network's, which fades away."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.settings import Size
from ...declared import levels
from ...declared.sites import Points
from ..general.hjb import Hjb
from ..general.space import Motion, Place
from ..general.value import GeneralValue, Reading
from .space import TimeSpace, Timing
from .terminal import Terminal

NAME = "value over time"
SURPLUS_WEIGHT = 10.0
"""With less, a smooth v would sooner sink below the exit value than bend where it meets it. With
much more, training stalls."""


def scale_of(last: GeneralValue, weights: Weights) -> Tensor:
    """For a v that ends in a steady state. On too small a scale, its zeros could not move."""
    v = last.v(weights, last.survey).value
    has_zeros = v.min() < 0 < v.max() and not weights["size"]
    return torch.maximum(weights["scale"], v.abs().mean() * has_zeros)


class TimeValue(GeneralValue):
    crossing = 0.5
    """The share of the loss from staying at which a smooth v is taken to exit."""

    def __init__(
        self,
        last: GeneralValue,
        weights: Weights,
        timing: Timing,
        moving: Callable[[np.ndarray], dict[str, np.ndarray]],
        size: Size,
        scale: Tensor,
    ) -> None:
        """`last` is the value at the horizon; unless that is terminal, it has these `weights`."""
        vars(self).update(vars(last))
        self.last, self.last_weights, self.scale = last, weights, scale
        self.terminal = Terminal(last.space) if timing.is_finite else None
        self.space: TimeSpace = TimeSpace(last.space, timing, moving, self._more_inputs)
        self.model, self.rate = self.space.model, last.rate + timing.is_finite / timing.span
        self.survey = Place(self.space, self.space.draw(500, np.random.default_rng(0)))
        self.regimes = len(self.space.regimes)
        inputs = len(self.survey.inputs) - self.regimes - 1
        self.network = Network(NAME, inputs, self.regimes, size.depth, size.width)

    def _more_inputs(self, space: TimeSpace, points: Points, own: list[Jet]) -> list[Jet]:
        """Any layers' inputs, the fading factor, and the horizon's output in each regime."""
        layers: list[Jet] = []
        if self.terminal:
            v, layers = self.terminal.spread(space, points)
            output = (v / self.scale).asinh()
        else:
            output = self.last.outputs(self.last_weights, own)
            if (ratio := self.last_weights["scale"] / self.scale) != 1:
                inner = output.value.sinh()
                output = (output.chain(inner, output.value.cosh(), inner) * ratio).asinh()
        by_regime = [output.unstack(x) for x in output.stacked().unbind(1)]
        return [*layers, space.timing.left(space.coordinate(space.count, points)), *by_regime]

    def outputs(self, weights: Weights, inputs: list[Jet], tape: Tape = None) -> Jet:
        *features, fading = inputs[: -self.regimes]
        own = self.network(weights, features, tape)
        pairs = zip(own, inputs[-self.regimes :], strict=True)
        return self._stacked([last + fading * x for x, last in pairs])

    def level(self, weights: Weights, place: Place, tape: Tape = None) -> Jet:
        return self.outputs(weights, place.inputs, tape)

    def error_scale(self, weights: Weights, place: Place, v: Jet, motion: Motion) -> Tensor:
        """Near a finite horizon, a residual has little time in which to do harm."""
        size = super().error_scale(weights, place, v, motion)
        if not self.terminal:
            return size
        left = self.tensor(1 + 1e-4 - place.points[-1] / self.space.timing.span)
        return (size + 0.3 * weights["scale"]) / left**0.5

    def _surplus_row(self, v: Jet, reading: Reading) -> Tensor:
        surplus = (v.value - reading.place.exit_value.value) / reading.size
        return surplus * SURPLUS_WEIGHT

    def or_exit(self, gap: Tensor, v: Jet, reading: Reading) -> Tensor:
        return levels.both_hold(gap, self._surplus_row(v, reading)) if self.exits else gap

    def exit_set(self, weights: Weights, reading: Reading) -> Tensor:
        if not self.exits or weights["size"]:
            return super().exit_set(weights, reading)
        # The gap jumps at the boundary from zero to the loss, and a smooth v is halfway there.
        gaps, v = self.operator(reading), reading.v
        gap, loss = gaps(v, v.value), gaps(reading.place.exit_value, v.value)
        return (loss > 1e-6) & (gap > self.crossing * loss) & (self._surplus_row(v, reading) < loss)


class TimeHjb(Hjb):
    def _points(
        self, weights: Weights, rng: np.random.Generator, count: int, reach: float
    ) -> tuple[Place, Tensor]:
        """They may not follow the residuals, since rows at nearby prices are subtracted."""
        place = Place(self.space, self.space.draw(count, rng))
        return place, self.tensor(np.prod(place.shape) ** -0.5)
