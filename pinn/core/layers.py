"""A network's layers, on jets stacked as (jet parts, points, units).

The backward passes are written out, since autograd's take three times as many passes over memory.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .cores import product


def _tanh(x: Tensor) -> Iterator[Tensor]:
    # In float64 this takes half the time of torch's tanh.
    yield (value := (x + x).sigmoid_().mul_(2).sub_(1))
    yield (slope := (value * value).neg_().add_(1))
    yield (value * slope).mul_(-2)
    yield (slope * -6).add_(4).mul_(slope)


def _swish(x: Tensor) -> Iterator[Tensor]:
    yield x * (gate := x.sigmoid())
    yield gate.addcmul(x, bend := gate.addcmul(gate, gate, value=-1))
    tilt = (gate * -2).add_(1)
    yield (x * tilt).add_(2).mul_(bend)
    yield x.addcmul(x, bend, value=-6).add_(tilt, alpha=3).mul_(bend)


ACTIVATIONS: dict[str, Callable[[Tensor], Iterator[Tensor]]] = {"tanh": _tanh, "swish": _swish}
"""Each yields its value and then three derivatives, computed as they are asked for."""


def _forward(parts: Tensor, name: str, curved: int, kept: int) -> tuple[Tensor, list[Tensor]]:
    """The activated jets, and the activation's derivatives: `kept` more than they needed."""
    derivatives = ACTIVATIONS[name](parts[0])
    value = next(derivatives)
    order = (parts.shape[0] > 1) + (curved > 0)
    slopes = [next(derivatives) for _ in range(order + kept)]
    if not order:
        return value[None], slopes
    found = torch.empty_like(parts)
    found[0] = value
    torch.mul(parts[1:], slopes[0], out=found[1:])
    if curved:
        first = parts[-2 * curved : -curved]
        found[-curved:].addcmul_(first * slopes[1], first)
    return found, slopes


class _Activation(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, parts: Tensor, name: str, curved: int) -> Tensor:
        found, slopes = _forward(parts, name, curved, 1)
        context.save_for_backward(parts, *slopes)
        context.curved = curved
        return found

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, above: Tensor) -> tuple[Tensor, None, None]:
        (parts, *slopes), curved = context.saved_tensors, context.curved
        below = above * slopes[0]
        if len(parts) > 1:
            total = above[1] * parts[1]
            for k in range(2, len(parts)):
                total.addcmul_(above[k], parts[k])
            below[0].addcmul_(total, slopes[1])
        for k in range(-curved, 0):
            shared = above[k] * parts[k - curved]
            below[k - curved].addcmul_(shared, slopes[1], value=2)
            below[0].addcmul_(shared.mul_(parts[k - curved]), slopes[2])
        return below, None, None


def activated(parts: Tensor, name: str, curved: int) -> Tensor:
    """The last `curved` parts are second derivatives, in the states of the `curved` before them."""
    if parts.requires_grad and torch.is_grad_enabled():
        return _Activation.apply(parts, name, curved)
    return _forward(parts, name, curved, 0)[0]


def _mixed(parts: Tensor, matrix: Tensor, bias: Tensor) -> Tensor:
    found = parts.new_empty(parts.shape[:2] + bias.shape)
    product(parts.flatten(0, 1), matrix.T, found.flatten(0, 1))
    found[0].add_(bias)
    return found


class _Dense(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, parts: Tensor, matrix: Tensor, bias: Tensor) -> Tensor:
        context.save_for_backward(parts, matrix)
        return _mixed(parts, matrix, bias)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, above: Tensor) -> tuple[Tensor | None, ...]:
        (parts, matrix), needed = context.saved_tensors, context.needs_input_grad
        rows = above.flatten(0, 1)
        return (
            product(rows, matrix).view_as(parts) if needed[0] else None,
            product(rows.T, parts.flatten(0, 1)) if needed[1] else None,
            above[0].sum(0) if needed[2] else None,
        )


def dense(parts: Tensor, matrix: Tensor, bias: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (parts.requires_grad or matrix.requires_grad):
        return _Dense.apply(parts, matrix, bias)
    return _mixed(parts, matrix, bias)
