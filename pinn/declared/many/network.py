"""The network for many states. Its cost is linear in their number.

A function is carried as its parts along a first axis: the value, each first derivative, and then
either the second derivatives that the equations take or, in training, only their weighted sum.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...core.network import LayerCall, Tape, Weights, with_changes
from ..scattered.derivatives import Derivatives, Pairs
from .inputs import Frame

LAYERS = ("states", "hidden", "last", "additive")
LINEAR = LAYERS[2:]
MULTIPLE = ("multiple",)
"""Of the payoff, with a constant: a first guess at v, to which the layers add."""


class Parts:
    """The layout of the parts, and the rules of calculus on them."""

    def __init__(
        self, states: int, pairs: Pairs, order: int, sums: Tensor | None, like: Tensor
    ) -> None:
        """`sums` has the weight of each second derivative, shaped (pairs, points)."""
        self.states, self.sums, self.tensor = states * bool(order), sums, like.new_tensor
        self.one, self.other = np.array(pairs if order > 1 else [], int).reshape(-1, 2).T
        self.own = np.flatnonzero(self.one == self.other)
        if sums is not None:
            self.squares = sums.new_zeros(states, sums.shape[1], 1)
            self.squares[self.one[self.own], :, 0] = sums[self.own]

    def split(self, parts: Tensor) -> tuple[Tensor, ...]:
        return parts.split([1, self.states, len(parts) - 1 - self.states])

    def of(self, function: Derivatives) -> Tensor:
        """With the rows of the function as units."""
        value, first, second = (self.tensor(x.T) for x in function)
        second = second[: self.one.size]
        if self.sums is not None:
            second = (self.sums[..., None] * second).sum(0, keepdim=True)
        return torch.cat([value[None], first[: self.states], second])

    def crossed(self, a: Tensor, b: Tensor) -> Tensor:
        """The second-order parts of a product, from the first derivatives of its factors."""
        k = slice(None) if self.sums is None else np.flatnonzero(self.one != self.other)
        i, j = self.one[k], self.other[k]
        found = a[i] * b[j] + a[j] * b[i]
        if self.sums is None:
            return found
        total = 2 * (self.squares * a * b).sum(0, keepdim=True)
        return total + (self.sums[k][..., None] * found).sum(0) if i.size else total

    def through(self, parts: Tensor, *functions: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
        """Each function gives its value and two derivatives."""
        value, first, second = self.split(parts)
        bend = self.crossed(first, first) / 2
        return [
            torch.cat([own, slope * first, slope * second + curvature * bend])
            for own, slope, curvature in (function(value) for function in functions)
        ]

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        (a0, a1, a2), (b0, b1, b2) = self.split(a), self.split(b)
        return torch.cat([a0 * b0, a0 * b1 + a1 * b0, a0 * b2 + a2 * b0 + self.crossed(a1, b1)])


def _tanh(z: Tensor) -> list[Tensor]:
    slope = 1 - (value := z.tanh()) ** 2
    return [value, slope, -2 * value * slope]


def _square(z: Tensor) -> list[Tensor]:
    return [z * z / 2, z, torch.ones_like(z)]


def _asinh(z: Tensor) -> list[Tensor]:
    slope = (1 + z * z).rsqrt()
    return [z.asinh(), slope, -z * slope**3]


class Batch:
    """Some points, as the network takes them."""

    def __init__(self, parts: Parts, frame: Frame, powers: np.ndarray, guides: Derivatives) -> None:
        self.parts, self.powers = parts, parts.tensor(powers)
        if parts.sums is not None:
            self.powers[2] *= parts.squares.transpose(0, 1)
        plain, (sizes, floors) = parts.of(guides), parts.tensor(frame.sizes.T)
        whitening, self.guides = parts.tensor(frame.whitening), plain / sizes
        self.logs = parts.through(plain / floors, _asinh)[0] @ whitening[:-1]
        self.logs[0] += whitening[-1]


class WideNetwork:
    """One first layer feeds both a small network and its own squares. Beside those, the last layer
    takes the guides and a polynomial in each state. Its second output is multiplied by the payoff.
    """

    def __init__(self, states: int, regimes: int, degree: int, depth: int, width: int) -> None:
        self.states, self.regimes, self.degree = states, regimes, degree
        self.depth, self.width = depth, width

    def initial(self, guides: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        width, outputs, hidden = self.width, self.regimes * (1 + bool(guides)), []
        for inputs in (guides, *[width] * (self.depth - 1)):
            hidden += [rng.normal(0, 0.6 / max(inputs, 1) ** 0.5, inputs * width)]
            hidden += [rng.normal(0, 0.4, width)]
        # With guides, most states matter little, and random weights on them would only be noise.
        spread = (0.05 if guides else 0.4) / self.states**0.5
        return {
            "states": rng.normal(0, spread, width * self.states),
            "hidden": np.concatenate(hidden),
            "last": np.zeros((2 * width + guides + 1) * outputs),
            "additive": np.zeros(outputs * self.states * self.degree),
            "multiple": np.zeros(2 * self.regimes * bool(guides)),
        }

    @staticmethod
    def _dense(
        weights: Weights, name: str, offset: int, inputs: Tensor, units: int, tape: Tape
    ) -> Tensor:
        size = inputs.shape[-1] * units
        matrix, bias = weights[name][offset : offset + size + units].split([size, units])
        found = inputs @ matrix.view(units, inputs.shape[-1]).T
        found[0] += bias
        if tape is not None:
            tape.append(LayerCall(name, offset, inputs.detach(), found.requires_grad_()))
        return found

    @staticmethod
    def _separate(weights: Weights, name: str, parts: Parts, powers: Tensor, tape: Tape) -> Tensor:
        """A layer whose inputs each move with one state alone."""
        matrix = weights[name].view(-1, *powers.shape[2:])
        value = powers[0].flatten(1) @ matrix.flatten(1).T
        first = powers[1].transpose(0, 1)[: parts.states] @ matrix.permute(1, 2, 0)[: parts.states]
        if parts.sums is None:
            second, k = value.new_zeros(parts.one.size, *value.shape), parts.one[parts.own]
            second[parts.own] = powers[2].transpose(0, 1)[k] @ matrix.permute(1, 2, 0)[k]
        else:
            second = (powers[2].flatten(1) @ matrix.flatten(1).T)[None]
        found = torch.cat([value[None], first, second])
        if tape is not None:
            columns = partial(_separate_columns, powers)
            tape.append(LayerCall(name, 0, powers, found.requires_grad_(), columns=columns))
        return found

    def __call__(self, weights: Weights, at: Batch, tape: Tape = None) -> Tensor:
        """The parts of v, with a unit for each regime."""
        return with_changes(partial(self._outputs, at), weights, LAYERS + MULTIPLE, tape)

    def _outputs(self, at: Batch, weights: Weights, tape: Tape) -> Tensor:
        parts, width, guides = at.parts, self.width, at.guides.shape[-1]
        mixed = self._separate(weights, "states", parts, at.powers[..., :1], tape)
        mixed = mixed + self._dense(weights, "hidden", 0, at.logs, width, tape)
        hidden, squares = parts.through(mixed, _tanh, _square)
        for layer in range(self.depth - 1):
            offset = width * (guides + 1 + layer * (width + 1))
            mixed = self._dense(weights, "hidden", offset, hidden, width, tape)
            (hidden,) = parts.through(mixed, _tanh)
        found = self._separate(weights, "additive", parts, at.powers, tape)
        inputs = torch.cat([hidden, squares, at.guides], -1)
        found = found + self._dense(weights, "last", 0, inputs, found.shape[-1], tape)
        if guides:
            (plain, factor), payoff = found.chunk(2, -1), at.guides[..., :1]
            found = plain + parts.product(factor, payoff)
            found = found + self._dense(weights, "multiple", 0, payoff, self.regimes, tape)
        return found * weights["scale"]


def _separate_columns(powers: Tensor, sensitivity: Tensor) -> Tensor:
    own = sensitivity[1:-1].permute(1, 2, 0)[..., None] * powers[1, :, None]
    shared = sensitivity[[0, -1]].permute(1, 2, 0), powers[::2].flatten(2).transpose(0, 1)
    return own.flatten(2).baddbmm(*shared).flatten(1)
