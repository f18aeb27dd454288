"""Values carried forward together with their derivatives in the states.

Pushing derivatives forward leaves a first-order graph, so one backward pass gives the
sensitivity of every residual to every weight.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class Jet:
    """A function at N points: `first[k]` is d/dx_k; `second` holds d2/dx_k2 of the last states."""

    __slots__ = ("value", "first", "second", "order")

    def __init__(self, value: Tensor, first: Tensor, second: Tensor) -> None:
        self.value, self.first, self.second = value, first, second
        # Most operations cost their overhead alone, so those on absent derivatives are skipped.
        self.order = 2 if second.shape[0] else 1 if first.shape[0] else 0

    @staticmethod
    def states(points: Sequence[Tensor], order: int = 1, curved: int = 0) -> list["Jet"]:
        """The states themselves, with first derivatives (if `order`) and `curved` second ones."""
        size, count = len(points[0]), len(points)
        unit = torch.eye(count, dtype=points[0].dtype, device=points[0].device)
        return [
            Jet(x, unit[k, : count * order, None].expand(-1, size), x.new_zeros(curved, size))
            for k, x in enumerate(points)
        ]

    def stacked(self) -> Tensor:
        if not self.order:
            return self.value[None]
        return torch.cat([self.value[None], self.first, self.second])

    def unstack(self, parts: Tensor) -> "Jet":
        """A jet with this one's layout."""
        value, first, second = parts.split_with_sizes(
            [1, self.first.shape[0], self.second.shape[0]]
        )
        return Jet(value.squeeze(0), first, second)

    def at(self, points: slice | Tensor) -> "Jet":
        return Jet(self.value[..., points], self.first[..., points], self.second[..., points])

    @property
    def _curved(self) -> Tensor:
        return self.first[self.first.shape[0] - self.second.shape[0] :]

    def _with(self, value: Tensor, first: Tensor | None = None) -> "Jet":
        """A jet of this one's order, which is below two."""
        same = value.shape == self.value.shape
        none = self.second if same else value.new_empty(0, *value.shape)
        return Jet(value, none if first is None else first, none)

    def _chain(
        self, value: Tensor, slope: Callable[[], Tensor], curvature: Callable[[Tensor], Tensor]
    ) -> "Jet":
        """f(self), given f, and the ways to f' and from that to f''."""
        if not self.order:
            return self._with(value)
        first = (steepness := slope()) * self.first
        if self.order == 1:
            return self._with(value, first)
        bend = curvature(steepness) * self._curved.square()
        return Jet(value, first, bend.addcmul(steepness, self.second))

    def chain(self, value: Tensor, slope: Tensor, curvature: Tensor) -> "Jet":
        """f(self), given f, f' and f'' at self.value."""
        return self._chain(value, lambda: slope, lambda _: curvature)

    def _partwise(self, operation: Callable[[Tensor, Tensor], Tensor], other: "Jet") -> "Jet":
        value = operation(self.value, other.value)
        if not self.order:
            return self._with(value)
        first = operation(self.first, other.first)
        if self.order == 1:
            return self._with(value, first)
        return Jet(value, first, operation(self.second, other.second))

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return self._partwise(torch.add, other)
        return Jet(self.value + other, self.first, self.second)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            if self.order < 2:
                return self._with(self.value * other, self.first * other if self.order else None)
            return Jet(self.value * other, self.first * other, self.second * other)
        value = self.value * other.value
        if not self.order:
            return self._with(value)
        first = (self.first * other.value).addcmul(self.value, other.first)
        if self.order == 1:
            return self._with(value, first)
        second = (self.second * other.value).addcmul(self.value, other.second)
        return Jet(value, first, second.addcmul(self._curved, other._curved, value=2))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return self._partwise(torch.sub, other)
        return Jet(self.value - other, self.first, self.second)

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1

    def __pow__(self, power: Any) -> "Jet":
        x = self.value
        # torch's general power takes three times as long as a log and an exp.
        is_general = isinstance(power, float) and 2 * power % 1
        value = (x.log() * power).exp() if is_general else x.pow(power)
        return self._chain(value, lambda: value * power / x, lambda slope: slope * (power - 1) / x)

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        return self._chain(self.value.log(), self.value.reciprocal, lambda slope: -slope.square())

    def asinh(self) -> "Jet":
        x = self.value
        return self._chain(x.asinh(), lambda: (x * x + 1).rsqrt(), lambda slope: -x * slope.pow(3))

    def softplus(self) -> "Jet":
        value = torch.nn.functional.softplus(self.value, threshold=40)
        return self._chain(value, self.value.sigmoid, lambda slope: slope * (1 - slope))

    def tanh(self) -> "Jet":
        value = self.value.tanh()
        return self._chain(value, lambda: 1 - value * value, lambda slope: value * slope * -2)

    def positive_part(self) -> "Jet":
        return self * (self.value > 0)

    def smaller_branch(self, other: Any) -> "Jet":
        """min(self, other), with the derivatives of whichever is smaller."""
        other = other if isinstance(other, Jet) else self * 0.0 + other
        return self.unstack(torch.where(self.value <= other.value, self.stacked(), other.stacked()))
