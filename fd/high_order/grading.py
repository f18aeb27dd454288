"""Where the high-order scheme wants its nodes: from the marks, and from a pilot solution."""

from typing import NamedTuple, Self

import numpy as np

from ...models.quadrature import running_integral
from ...numerics.grading import Grading, smoothed, with_limited_growth
from ...numerics.stencils import stencils
from ...problem.system.survey import Marks, crowded_points
from .scheme import Solution


class Steps(NamedTuple):
    """Limits for the coarsest grid, on the unit range."""

    longest: float
    growth: float
    """Of a step, over its distance from a shorter one."""
    shortest: dict[str, float]
    """Beside each kind of feature."""
    roughness: float
    """The relative fourth difference that a solution may have."""
    negligible: float
    """The share of its largest value below which that is no longer relative."""
    most_cells: int


STEPS = {
    1: Steps(1 / 32, 0.2, {"jump": 1e-9, "kink": 1e-3, "end": 1e-11}, 3e-6, 1e-3, 1500),
    2: Steps(1 / 10, 0.35, {"jump": 1e-3, "kink": 2e-2, "end": 1e-5}, 4e-4, 0.05, 48),
}
"""By the number of states. A few halvings then meet the default tolerance."""
PER_LENGTH = 3
"""Steps across the distance in which the equations change."""
MUCH_FINER = 0.5
"""A pilot is solved again if it asks for steps that are shorter by this factor."""


class Axis(Grading):
    """The grading of one state's unit range, from the steps that are wanted."""

    def __init__(self, limits: Steps, x: np.ndarray, wanted: np.ndarray, from_zero: bool) -> None:
        """`wanted` is the step at each of some points. Beside a state's zero it may be shorter."""
        self.limits, self.table, self.from_zero = limits, x, from_zero
        least = limits.shortest["end"] * (np.minimum(1e-9 + 1e11 * x, 1) if from_zero else 1)
        self.steps = with_limited_growth(x, wanted.clip(least, limits.longest), limits.growth)
        # Smoothed over a cell or two, so that the error falls regularly as the steps are halved.
        progress = running_integral(1 / self.steps, x)
        even = np.linspace(0, progress[-1], 8 * round(progress[-1]))
        logs = smoothed(np.interp(even, progress, np.log(self.steps)), 10)
        super().__init__(x, running_integral(np.exp(-np.interp(progress, even, logs)), x))
        self.cells = min(2 * round(self.total / 2), limits.most_cells)

    @classmethod
    def prior(cls, limits: Steps, marks: Marks, from_zero: bool) -> Self:
        anchors = [(float(side), x / PER_LENGTH) for side, x in enumerate(marks.lengths)]
        anchors += [
            (x.at, limits.shortest.get(x.kind, x.width / PER_LENGTH)) for x in marks.features
        ]
        x = _distinct(crowded_points([at for at, _ in anchors], np.geomspace(1e-21, 1, 700), 1000))
        wanted = np.min([step + limits.growth * abs(x - at) for at, step in anchors], axis=0)
        return cls(limits, x, wanted, from_zero)

    def is_finer(self, other: "Axis") -> bool:
        return bool(
            (np.interp(other.table, self.table, self.steps) < MUCH_FINER * other.steps).any()
        )

    def halfway_from(self, other: "Axis") -> "Axis":
        """With the geometric mean of the two gradings' steps."""
        theirs = np.exp(np.interp(self.table, other.table, np.log(other.steps)))
        return Axis(self.limits, self.table, np.sqrt(self.steps * theirs), self.from_zero)

    def following(self, pilot: Solution, axis: int) -> "Axis":
        """With steps that even out the pilot's fourth differences, and none longer than here."""
        nodes, limits = pilot.axes[axis], self.limits
        values = np.moveaxis(pilot.values, 1 + axis, -1).reshape(len(pilot.values), -1, nodes.size)
        # Small values count too, but not the zero that a function passes through.
        sizes = np.abs(values) + np.abs(np.gradient(values, nodes, axis=-1)) * nodes * (1 - nodes)
        sizes += limits.negligible * np.abs(values).max(axis=(1, 2), keepdims=True) + 1e-300
        steps, fourth = np.gradient(nodes), stencils(nodes, nodes, 5, 5)[4]
        rough = np.sqrt(((fourth.differentiate(values, -1) / sizes) ** 2).mean(axis=1)).max(axis=0)
        wanted = steps * (limits.roughness / (rough * steps**4 + 1e-300)).clip(1e-7, 1e4) ** 0.25
        x = _distinct(np.union1d(self.table, nodes))
        wanted = np.exp(np.interp(x, nodes, np.log(wanted)))
        return Axis(
            limits, x, np.minimum(wanted, np.interp(x, self.table, self.steps)), self.from_zero
        )


def _distinct(x: np.ndarray) -> np.ndarray:
    return x[np.diff(x, append=2) > 1e-14 * x]
