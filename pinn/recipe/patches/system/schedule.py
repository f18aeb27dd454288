"""The rounds of a system in two states: finer patches, and then the density."""

from collections.abc import Iterator

import numpy as np

from .....data.answers.unknowns import NO_MOMENTS
from .....models.declared.functions import Term
from .....numerics.density import NoDensity
from .....numerics.projection import along_axis
from ...system.newton import Functions
from ...system.schedule import Schedule
from .. import refinement
from ..grid import Grid
from . import population
from .layout import Layers, Plane, may_split
from .linearised import Linearised, Residuals
from .population import Masses

OF_THE_LARGEST = 0.1
"""The weight of a piece's largest last mode, beside their root mean square over the box. An error
in a thin piece spreads to the others."""
ROUNDING = 1e-12
"""Of a function: a last mode that a shorter piece would not lower."""
COST = 1.5
"""With n unknown functions there are fewer points, by this power of n. Their cost grows so."""


def _of_a_reading(
    grid: Grid, u: np.ndarray, term: Term, pieces: list[int], axis: int
) -> np.ndarray:
    """The error in a derivative on one patch that each piece of one state causes.

    The gaps to its two neighbours count too, so all three are split together.
    """
    own, other = grid.axes[axis], grid.axes[1 - axis]
    steep = [x.units.count / x.pieces.widths[k] for x, k in zip(grid.axes, pieces, strict=True)]
    rounding = ROUNDING * np.abs(u).max()
    for _ in range(term.axes.count(1 - axis)):
        u, rounding = along_axis(1 - axis, other.slopes, u), rounding * steep[1 - axis]
    modes = refinement.last_mode(grid, axis, u)[:, other.piece == pieces[1 - axis]].max(axis=1)
    is_near = np.abs(np.arange(own.pieces.size) - pieces[axis]) <= 1
    return is_near * max(modes[is_near].max() - rounding, 0) * steep[axis] ** term.axes.count(axis)


def _of_conditions(fresh: Linearised) -> Iterator[tuple[int, np.ndarray]]:
    """An axis and the error that each of its pieces causes, for each value that a condition reads.

    A derivative at one point is much less accurate than the function, and may decide a number.
    """
    grid, (gaps, calls) = fresh.grid, fresh.at.conditions
    u = dict(zip(fresh.unknowns, fresh.at.networks.output, strict=True))
    for k, gap in enumerate(gaps):
        gain = fresh.gain_of_condition(k)
        for (call, term), slope in (x for x in gap.slopes.items() if x[0] not in fresh.at.numbers):
            pairs = zip(grid.axes, calls[call].shares, strict=True)
            pieces = [int(axis.pieces.locate(np.array(x))) for axis, x in pairs]
            for axis in range(len(pieces)):
                errors = _of_a_reading(grid, u[term.unknown], term, pieces, axis)
                yield axis, gain * abs(slope) * errors


class PlaneSchedule(Schedule):
    layout: Plane
    highest_closure, rough_goal = 3, 1e-5

    def linearised(
        self, functions: Functions, rng: np.random.Generator | None = None
    ) -> Linearised:
        """The last modes tell where to split, so the points are training's own in either case."""
        at = Residuals(self.layout, functions.networks, functions.numbers)
        return Linearised(at, 0.0 if rng else 1 / functions.time, functions.closure)

    def refined(
        self, fresh: Linearised, with_conditions: bool = True
    ) -> tuple[float, Layers | None]:
        grid, networks, errors = fresh.grid, fresh.at.networks, []
        for axis in range(len(grid.axes)):
            weights = grid.by_piece(axis, grid.weights).sum(axis=1)
            relative = networks.output / fresh.size
            modes = np.max([refinement.last_mode(grid, axis, x) for x in relative], axis=0)
            mean = np.sqrt((weights * modes**2).sum(axis=1))
            errors.append(np.maximum(mean, OF_THE_LARGEST * modes.max(axis=1)))
        for axis, own in _of_conditions(fresh) if with_conditions else ():
            errors[axis] = np.maximum(errors[axis], own)
        errors, most = may_split(grid, errors), self.plan.points / len(relative) ** COST
        pieces = refinement.split(grid, errors, self.plan.goal, int(most))
        is_finer = any(x.size > y.size for x, y in zip(pieces, networks.pieces, strict=True))
        finer = self.layout.on(networks, pieces) if is_finer else None
        return float(max(x.max() for x in errors)), finer

    def first_density(self) -> Masses | str:
        has_moments = self.layout.equations.problem.outline.moments
        return population.first(self.search.functions) if has_moments else NO_MOMENTS

    def density_step(self, g: Masses) -> tuple[Masses | str, float]:
        try:
            return population.step(self.layout, self.search.functions, g, self.plan)
        except NoDensity as error:
            return str(error), np.nan
