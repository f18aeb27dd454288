"""A system of two states on its unit box: the first patches, and the derivatives on any."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from .....models.declared.functions import Term
from .....problem import Problem
from .....problem.system.equations import Equations, Terms
from .....problem.system.survey import marks_of
from ...pieces import Pieces
from ...plan import FOLDS, Plan
from .. import units
from ..axis import Axis
from ..grid import Grid, Places

BESIDE_A_SINGULARITY, BESIDE_NO_NOISE = 1e-3, 0.05
"""At first, pieces shrink toward such ends down to these shares of the range."""
SHORTEST = 1e-7
"""Of a piece that is split. Rounding would spoil the second derivatives on a shorter one."""


class Layers(NamedTuple):
    """The networks of some functions, which share their patches."""

    pieces: tuple[Pieces, ...]
    hidden: np.ndarray
    output: np.ndarray
    """At the patches' points, with a layer for each function."""

    @property
    def units(self) -> units.Units:
        return units.units_of(self.hidden, self.output.shape[1] // self.pieces[0].size)


class Stencils:
    """The matrices of the derivatives in weak form, with no condition on any end."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.shares = np.ix_(*(x.beside for x in grid.axes))
        """Where the model's functions are read."""
        self.slopes = [grid.whole(k, x.slopes) for k, x in enumerate(grid.axes)]
        """Those of each patch's own network."""
        self.gaps = [grid.whole(k, x.weak.ahead - x.weak.behind) for k, x in enumerate(grid.axes)]
        """What the slope ahead has over that behind, from the gap on each edge."""

    @cached_property
    def of(self) -> dict[tuple[int, ...], csr_array]:
        """By the states along which each is taken."""
        found: dict[tuple[int, ...], csr_array] = {(): eye_array(self.grid.size, format="csr")}
        for k, (behind, ahead, bend) in enumerate(x.weak for x in self.grid.axes):
            found[k,] = self.grid.whole(k, (behind + ahead) / 2)
            found[k, k] = self.grid.whole(k, bend)
        return found | {(0, 1): csr_array(found[0,] @ found[1,])}


class Plane:
    def __init__(self, problem: Problem) -> None:
        self.equations = equations = Equations(problem)
        self.marks, self.unknowns = marks_of(equations), equations.unknowns
        self.breaks = [[x for x in own.features if x.kind != "bump"] for own in self.marks]
        self._last: tuple[Layers, Stencils] | None = None

    def first_pieces(self) -> tuple[Pieces, ...]:
        found = []
        for (lengths, singular, degenerate, features), breaks in zip(
            self.marks, self.breaks, strict=True
        ):
            depths = np.where(degenerate, np.minimum(lengths, BESIDE_NO_NOISE), lengths)
            depths = np.where(singular, BESIDE_A_SINGULARITY, depths)
            anchors = [(0.0, depths[0]), (1.0, depths[1])]
            anchors += [(x.at, x.width) for x in features if x.kind == "bump"]
            found.append(Pieces.graded((0.0, 1.0), anchors, [x.at for x in breaks], FOLDS))
        return tuple(found)

    def grid(self, pieces: Sequence[Pieces], own: units.Units) -> Grid:
        return Grid([Axis(x, own, y) for x, y in zip(pieces, self.breaks, strict=True)], ())

    def stencils(self, layers: Layers) -> Stencils:
        """The last are kept."""
        last = self._last
        if not (last and last[0].pieces is layers.pieces and last[0].hidden is layers.hidden):
            self._last = last = layers, Stencils(self.grid(layers.pieces, layers.units))
        return last[1]

    def guess(self, numbers: Mapping[str, float], plan: Plan, rng: np.random.Generator) -> Layers:
        count, pieces = units.count_for(plan.width), self.first_pieces()
        hidden = units.drawn(plan.depth, count, rng)
        axes = self.grid(pieces, units.units_of(hidden, count)).axes
        return Layers(pieces, hidden, self.equations.guess(np.ix_(*(x.x for x in axes)), numbers))

    def on(
        self, layers: Layers, pieces: Sequence[Pieces], own: units.Units | None = None
    ) -> Layers:
        """About the same functions on other pieces, or with other units."""
        old, new = (
            self.grid(layers.pieces, layers.units),
            self.grid(pieces, own := own or layers.units),
        )
        output = np.array([old.values_on(new, x) for x in layers.output])
        return Layers(tuple(pieces), own.hidden, output)

    def terms(self, layers: Layers, shares: Sequence[np.ndarray], is_product: bool) -> Terms:
        """The unknown functions with their derivatives, as `Places` reads them."""
        places = Places(self.stencils(layers).grid, shares, is_product)
        return {
            Term(name, axes): places.read(values, *axes)
            for name, values in zip(self.unknowns, layers.output, strict=True)
            for axes in self.stencils(layers).of
        }


def may_split(grid: Grid, errors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """These errors on each piece of each state, with none on a piece that is too short."""
    pairs = zip(errors, grid.axes, strict=True)
    return [np.nan_to_num(x, nan=1, posinf=1) * (own.pieces.widths > SHORTEST) for x, own in pairs]
