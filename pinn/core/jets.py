"""Values carried forward together with their derivatives in the states.

Pushing derivatives forward leaves a first-order graph, so one backward pass gives the
sensitivity of every residual to every weight.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Jet:
    """A function at N points: `first[k]` is d/dx_k; `second` holds d2/dx_k2 of the last states."""

    __slots__ = ("value", "first", "second")

    def __init__(self, value: Tensor, first: Tensor, second: Tensor) -> None:
        self.value, self.first, self.second = value, first, second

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
        return torch.cat([self.value[None], self.first, self.second])

    def unstack(self, parts: Tensor) -> "Jet":
        """A jet with this one's layout."""
        value, first, second = parts.split([1, len(self.first), len(self.second)])
        return Jet(value[0], first, second)

    def at(self, points: slice) -> "Jet":
        return Jet(self.value[..., points], self.first[..., points], self.second[..., points])

    @property
    def _curved(self) -> Tensor:
        return self.first[len(self.first) - len(self.second) :]

    def chain(self, value: Tensor, slope: Tensor, curvature: Tensor) -> "Jet":
        """f(self), given f, f' and f'' at self.value."""
        return Jet(value, slope * self.first, slope * self.second + curvature * self._curved**2)

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(
                self.value + other.value, self.first + other.first, self.second + other.second
            )
        return Jet(self.value + other, self.first, self.second)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.first * other, self.second * other)
        return Jet(
            self.value * other.value,
            self.first * other.value + self.value * other.first,
            self.second * other.value
            + 2 * self._curved * other._curved
            + self.value * other.second,
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1

    def __pow__(self, power: Any) -> "Jet":
        value = self.value**power
        slope = power * value / self.value
        return self.chain(value, slope, (power - 1) * slope / self.value)

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        return self.chain(self.value.log(), 1 / self.value, -(self.value**-2))

    def asinh(self) -> "Jet":
        slope = (1 + self.value**2).rsqrt()
        return self.chain(self.value.asinh(), slope, -self.value * slope**3)

    def softplus(self) -> "Jet":
        slope = self.value.sigmoid()
        return self.chain(
            torch.nn.functional.softplus(self.value, threshold=40), slope, slope * (1 - slope)
        )

    def tanh(self) -> "Jet":
        value = self.value.tanh()
        slope = 1 - value * value
        return self.chain(value, slope, -2 * value * slope)

    def swish(self) -> "Jet":
        x, gate = self.value, self.value.sigmoid()
        bend = gate * (1 - gate)
        return self.chain(x * gate, gate + x * bend, bend * (2 + x * (1 - 2 * gate)))

    def positive_part(self) -> "Jet":
        return self * (self.value > 0)

    def smaller_branch(self, other: Any) -> "Jet":
        """min(self, other), with the derivatives of whichever is smaller."""
        other = other if isinstance(other, Jet) else self * 0.0 + other
        return self.unstack(torch.where(self.value <= other.value, self.stacked(), other.stacked()))
