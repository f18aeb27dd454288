"""Anybody's torch module or function, as v with its derivatives."""

from collections.abc import Callable
from copy import deepcopy
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....models import CannotJudge, InputError
from ....models.declared.functions import describe_point
from ..scattered.derivatives import Derivatives, Smooth, by_differences, in_parts
from ..scattered.equations import DIFFERENCE, Equations
from ..scattered.walk import even_points

CHUNK = 2048


class Columns:
    """A function from a tensor of points to so many columns of values."""

    def __init__(self, function: Callable[[Tensor], Any], probe: np.ndarray, count: int) -> None:
        """It is tried on the points of the `probe`, to see how it must be called."""
        if isinstance(function, torch.nn.Module):
            # The caller's module keeps its precision, its mode and its gradients.
            function = deepcopy(function).to("cpu", torch.float64).eval().requires_grad_(False)
        self.function, self.count, failures = function, count, []
        # A function may wrap a module in float32, and a `forward` may call autograd.
        for kind, has_gradient in product((torch.float64, torch.float32), (False, True)):
            self.dtype, self.needs_gradient = kind, has_gradient
            try:
                self.at(probe)
                return
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def __call__(self, points: Tensor) -> Tensor:
        wanted = f"It gets a float64 tensor of shape (points, {points.shape[1]})"
        try:
            found = torch.as_tensor(self.function(points.to(self.dtype))).double()
        except Exception as error:
            raise InputError(
                f"The candidate failed: {type(error).__name__}: {error}. {wanted}."
            ) from error
        if getattr(self.function, "fields", None) == ["v", "g"]:
            found = found[:, :1]
        if (found[:, None] if found.ndim == 1 else found).shape != (len(points), self.count):
            shapes = "(points,) or (points, 1)" if self.count == 1 else f"(points, {self.count})"
            raise InputError(
                f"The candidate returned shape {tuple(found.shape)} for {len(points)} points. "
                f"{wanted}, and returns {shapes}."
            )
        return found.reshape(len(points), self.count)

    def at(self, points: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            return self(torch.tensor(points, requires_grad=self.needs_gradient)).detach().numpy()


class Foreign:
    def __init__(self, function: Callable[[Tensor], Any], equations: Equations) -> None:
        self.equations, model = equations, equations.model
        self.columns = [list(model.states).index(x) for x in model.continuous]
        middle = np.tile(np.mean(equations.focus, axis=0), (3, 1))
        self.function = Columns(function, self._inputs(middle), 1)
        self.has_graph = self._is_differentiable()

    def _is_differentiable(self) -> bool:
        """Whether autograd sees all of it. What is detached, or goes through NumPy, it does not."""
        equations = self.equations
        shares = even_points(5, equations.count, np.random.default_rng(0))
        x, widths = equations.focus[0] + equations.widths * shares, equations.widths
        try:
            own = self._by_torch(x, 2)
        except (InputError, RuntimeError):
            return False
        gaps = np.abs(own.first - self._by_differences(x, 1).first) * widths
        allowed = np.abs(own.value) + (np.abs(own.first) * widths).max(axis=-1)
        return not np.median(gaps.max(axis=-1) - 1e-2 * allowed) > 0

    def _by_differences(self, x: np.ndarray, order: int) -> Derivatives:
        equations = self.equations
        steps = DIFFERENCE * equations.lengths(x)
        return by_differences(self._values, x, steps, equations.ends, equations.pairs, order)

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        """In every regime, with the states in their declared order."""
        equations, count = self.equations, len(self.equations.regimes)
        named = equations.named(np.tile(x, (count, 1)), np.arange(count).repeat(len(x)))
        return np.stack([named[k] for k in equations.model.states], 1)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return self.function.at(self._inputs(x)).reshape(len(self.equations.regimes), len(x))

    def _by_torch(self, x: np.ndarray, order: int) -> Derivatives:
        def slopes(of: Tensor, more: bool) -> Tensor:
            return torch.autograd.grad(
                of.sum(), points, retain_graph=True, create_graph=more, materialize_grads=True
            )[0]

        pairs, columns = self.equations.pairs, self.columns
        with torch.enable_grad():
            points = torch.tensor(self._inputs(x), requires_grad=True)
            value = self.function(points)[:, 0]
            first = slopes(value, order > 1)
            second = points.new_zeros(len(points), len(pairs))
            for row in {i for i, _ in pairs} if order > 1 and first.requires_grad else ():
                bends = slopes(first[:, columns[row]], False)
                for k in (k for k, (i, _) in enumerate(pairs) if i == row):
                    second[:, k] = bends[:, columns[pairs[k][1]]]
        shape = len(self.equations.regimes), len(x)
        parts = (each.detach().numpy() for each in (value, first[:, columns], second))
        return Derivatives(*(each.reshape(*shape, *each.shape[1:]) for each in parts))

    def _part(self, x: np.ndarray, order: int) -> Derivatives:
        return (self._by_torch if order and self.has_graph else self._by_differences)(x, order)

    def __call__(self, x: np.ndarray, order: int) -> Derivatives:
        return in_parts(self._part, x, order, CHUNK)


def finite(candidate: Smooth, equations: Equations) -> Smooth:
    """The same function, which refuses to go on from where it is not finite."""

    def checked(x: np.ndarray, order: int) -> Derivatives:
        if not len(x):
            return candidate(equations.focus[0][None], order).at(slice(0))
        found = candidate(x, order)
        if not np.isfinite(sum(each.sum() for each in found)):
            # On an end itself, a function such as sqrt(x) has no derivative.
            low, high = (equations.ends[k] + (1 - 2 * k) * 1e-12 * equations.widths for k in (0, 1))
            found = candidate(x.clip(low, high), order)
        for name, values in zip(("value", "slope", "curvature"), found, strict=True):
            if not np.isfinite(values).all():
                states = dict(zip(equations.model.continuous, x.T, strict=True))
                place = describe_point(states, np.argwhere(~np.isfinite(values))[0, 1])
                raise CannotJudge(
                    f"The audit cannot judge this candidate: its {name} is not finite at {place}, "
                    "where paths from the focus go."
                )
        return found

    return checked
