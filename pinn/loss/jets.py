"""A network's outputs at some points, with their derivatives by autograd."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...models import InputError

Network: TypeAlias = Callable[[Tensor], Any]
"""From (points, states) to (points, fields). Each row may depend only on its own point."""


def outputs_of(network: Network, points: Tensor) -> Tensor:
    found = network(points)
    if not (isinstance(found, Tensor) and found.ndim in (1, 2) and len(found) == len(points)):
        got = (
            f"shape {tuple(found.shape)}"
            if isinstance(found, Tensor)
            else f"a {type(found).__name__}"
        )
        raise InputError(
            f"The network returned {got} for {len(points)} points. It must return a tensor with a "
            "row for each point, and a column for each field."
        )
    return found.reshape(len(points), -1)


class Jet:
    def __init__(self, network: Network, points: Tensor, states: Sequence[str]) -> None:
        """The `points` have a column for each of the `states`."""
        self.network, self.states = network, list(states)
        self.points = points if points.requires_grad else points.detach().requires_grad_()
        self.outputs = outputs_of(network, self.points)
        self._gradients: dict[tuple[Any, ...], Tensor] = {}

    def gradient(self, values: Tensor) -> Tensor:
        """Of a function of each point alone: (points, states)."""
        if not values.requires_grad:
            return torch.zeros_like(self.points)
        return torch.autograd.grad(
            values.sum(), self.points, create_graph=True, materialize_grads=True
        )[0]

    def __call__(self, column: int, *along: str) -> Tensor:
        """One output, or its derivative along some states."""
        if not along:
            return self.outputs[:, column]
        if (key := (column, *along[:-1])) not in self._gradients:
            self._gradients[key] = self.gradient(self(column, *along[:-1]))
        return self._gradients[key][:, self.states.index(along[-1])]

    def named(self) -> dict[str, Tensor]:
        return dict(zip(self.states, self.points.unbind(1), strict=True))
