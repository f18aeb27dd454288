"""Points in a `System`'s unit box, and the networks' inputs there."""

from collections.abc import Sequence

import numpy as np
import torch

from ....models.quadrature import running_integral
from ....problem.system.equations import Equations
from ....problem.system.survey import Marks, crowded_points
from ...core.jets import Jet
from ...core.recipe import Recipe, lattice

Points = Sequence[np.ndarray]

EVEN_SHARE = 0.55
DEGENERATE_LENGTH = 2e-3
"""Where the volatility vanishes, a solution may bend on any scale."""


class Axis:
    def __init__(self, marks: Marks, order: int, is_alone: bool) -> None:
        """`order` is the equations' highest along it."""
        self.marks, self.order = marks, order
        self.lengths = [
            min(length, DEGENERATE_LENGTH * (1 if is_alone else 10) if degenerate else 0.1)
            for length, degenerate in zip(marks.lengths, marks.degenerate, strict=True)
        ]
        self.widths = [
            x.width if x.kind == "bump" else min(x.at, 1 - x.at, 0.2) for x in marks.features
        ]
        places = [0, 1, *(x.at for x in marks.features)]
        self.anchors = list(zip(places, [*self.lengths, *self.widths], strict=True))
        self.table = crowded_points(places, np.geomspace(1e-12, 1, 500), 2000)
        crowding = sum(1 / (abs(self.table - at) + width / 3) for at, width in self.anchors)
        crowded = running_integral(np.array(crowding), self.table)
        self.progress = EVEN_SHARE * self.table + (1 - EVEN_SHARE) * crowded / crowded[-1]

    def place(self, even: np.ndarray) -> np.ndarray:
        return np.interp(even, self.progress, self.table)

    def nodes(self, cells: int) -> np.ndarray:
        """Closer still beside a singular end, so that straight lines between them follow a root."""
        even = np.linspace(0, 1, cells + 1)
        if any(self.marks.singular):
            even = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        x = self.place(even)
        x[[0, -1]] = 0, 1
        return x

    def length(self, x: np.ndarray) -> np.ndarray:
        """The distance over which a solution may change."""
        lengths = [2 * (abs(x - at) + width) for at, width in self.anchors]
        return np.minimum(np.min(lengths, axis=0), 1)

    def inputs(self, x: Jet) -> list[Jet]:
        """The share, logs of the distances to its ends, and a bend of its own for each feature."""
        found = [x * 4 - 2]
        for depth, length in zip((x, 1 - x), self.lengths, strict=True):
            for near in (length, length**0.5 / 2)[: 1 + (length < 0.03)]:
                found.append(((depth + near) * (1 / near)).log() * (3 / np.log1p(1 / near)) - 2)
        for feature, width in zip(self.marks.features, self.widths, strict=True):
            beyond = (x - feature.at) * (1 / width)
            if feature.kind == "bump":
                found += [beyond.tanh(), beyond.asinh() * 0.3]
                continue
            rise = beyond.positive_part() / (beyond.positive_part() + 1)
            bend = rise
            for _ in range(self.order - (feature.kind == "jump")):
                bend = bend * rise
            found.append(
                bend * 2 if self.order or feature.kind == "kink" else x * 0 + (beyond.value > 0)
            )
        return found


class Space:
    def __init__(self, recipe: Recipe, equations: Equations, marks: Sequence[Marks]) -> None:
        self.recipe, self.count = recipe, len(marks)
        self.axes = [
            Axis(x, max(equations.order(name, k) for name in equations.unknowns), self.count == 1)
            for k, x in enumerate(marks)
        ]
        # A jet holds no mixed derivative. The second along the diagonal gives it.
        is_mixed = any(x.axes == (0, 1) for x in equations.all_terms)
        self.directions = np.vstack([np.eye(self.count), *[[1, 1]] * is_mixed])
        self.input_count = len(self.inputs(self.shares([np.full(1, 0.5)] * self.count)))

    def shares(self, points: Points) -> list[Jet]:
        found = []
        for x, direction in zip(points, self.directions.T, strict=True):
            first = self.recipe.tensor(direction)[:, None].expand(-1, x.size)
            found.append(Jet(self.recipe.tensor(x), first, torch.zeros_like(first)))
        return found

    def inputs(self, shares: Sequence[Jet]) -> list[Jet]:
        return [
            x for axis, share in zip(self.axes, shares, strict=True) for x in axis.inputs(share)
        ]

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        evens = lattice(count, rng, self.count)
        return [
            axis.place(x).clip(1e-9, 1 - 1e-9) for axis, x in zip(self.axes, evens, strict=True)
        ]

    def wall(self, axis: int, side: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        if self.count == 1:
            return [np.full(1, float(side))]
        along = self.axes[1 - axis].place(lattice(count, rng, 1)[0]).clip(1e-9, 1 - 1e-9)
        return [np.full(count, float(side)) if k == axis else along for k in range(2)]
