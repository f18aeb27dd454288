"""A terminal value with its kinks and jumps spread out as diffusion spreads them.

Built in as they are, they would stay sharp at every date, which no smooth network can undo.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ....models.declared.structure import TERMINAL
from ....problem.scan import Feature
from ...core.jets import Jet
from ...declared.sites import Points
from ..general.space import Place, Space
from ..general.value import GeneralValue
from .space import TimeSpace

MOST_BREAKS = 6


class Break(NamedTuple):
    axis: int
    feature: Feature
    volatility: float


def breaks_of(space: Space) -> list[Break]:
    """Those across a state that diffuses whatever the controls are."""
    found = []
    for axis, (state, grading) in enumerate(zip(space.model.box, space.gradings, strict=True)):
        role = f"volatility['{state}']"
        for feature in grading.marks.breaks(TERMINAL) if not space.model.is_steered(role) else ():
            points = space.draw(50, np.random.default_rng(0))
            points[axis][:] = feature.at
            if size := float(np.abs(Place(space, points).function(role)).mean()):
                found.append(Break(axis, feature, size))
    return found[:MOST_BREAKS]


def scale_of(value: GeneralValue, length: float) -> float:
    """The size of v below which its errors are no longer relative."""
    terminal = value.survey.function(TERMINAL)
    sizes, least = np.abs(terminal), np.abs(terminal).min(axis=0).argmin()
    is_at_an_end = any(abs((x < x[least]).mean() - 0.5) > 0.49 for x in value.survey.points)
    if value.model.controls and is_at_an_end and (terminal * terminal.flat[0] > 0).all():
        # The controls need v's slopes also where it is decades below its mean.
        return float(sizes.min())
    return max(float(sizes.mean()), value.first_scale * min(value.rate * length, 1)) or 1.0


def _normal(z: Jet) -> tuple[Jet, Jet]:
    """The distribution function and the density."""
    bell = (z * z * -0.5).exp() / math.sqrt(2 * math.pi)
    return z.chain(torch.special.ndtr(z.value), bell.value, -z.value * bell.value), bell


class Terminal:
    def __init__(self, space: Space) -> None:
        self.space, self.breaks = space, breaks_of(space)

    def _values(self, points: Points) -> np.ndarray:
        return Place(self.space, points[: self.space.count]).function(TERMINAL)

    def _sizes(self, each: Break, points: Points) -> np.ndarray:
        """The jump in the value across a break, and that in the slope."""
        step, moved = 1e-5 * self.space.gradings[each.axis].span, list(points)

        def beside(steps: int) -> np.ndarray:
            moved[each.axis] = np.full(points[0].size, each.feature.at + steps * step)
            return self._values(moved)

        lows, highs = ([beside(side * k) for k in (1, 2)] for side in (-1, 1))
        jump = 2 * (highs[0] - lows[0]) - (highs[1] - lows[1])
        bend = (highs[1] - highs[0] - lows[0] + lows[1]) / step
        return np.array([jump * (each.feature.kind == "jump"), bend])

    def _smooth_part(self, points: Points) -> np.ndarray:
        found = self._values(points)
        for each in self.breaks:
            (jump, bend), beyond = self._sizes(each, points), points[each.axis] - each.feature.at
            found = found - (beyond > 0) * (jump + bend * beyond)
        return found

    def spread(self, space: TimeSpace, points: Points) -> tuple[Jet, list[Jet]]:
        """In every regime; with inputs that follow the widening layers."""
        found, inputs = space.by_differences(self._smooth_part, points), []
        left = (space.timing.span * (1 + 1e-14) - space.coordinate(space.count, points)) ** 0.5
        for each in self.breaks:
            beyond = space.coordinate(each.axis, points) - each.feature.at
            below, bell = _normal(z := beyond / (width := left * each.volatility))
            inputs += [(z * 0.5).tanh(), z.asinh() * 0.4]
            for k, shape in enumerate((below, beyond * below + width * bell)):
                size = space.by_differences(lambda at, x=each, k=k: self._sizes(x, at)[k], points)  # type: ignore[misc]
                found = found + size * shape.unstack(shape.stacked()[:, None])
        return found, inputs
