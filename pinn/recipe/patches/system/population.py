"""The density of the process that a system's solution drives, reflected at every end."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from .....data.answers.unknowns import motion_of
from .....models.exits import ONE_POINT
from .....numerics import density
from .....numerics.projection import along_axes, edge
from .....problem.form import Boundary
from ...plan import PATIENCE, Plan, Progress
from ...system.newton import Functions
from .. import checks, refinement
from ..grid import Grid
from ..linear import Factors
from ..operators import Motion, Operators
from .layout import Layers, Plane, may_split

WALLS = [(Boundary("slope"), Boundary("slope"))] * 2
AT_REST = 1e-6
"""Of the largest drift and volatility: an end on which all motion across it stops."""


class Masses(NamedTuple):
    networks: Layers
    """Their one layer has the mass that each point stands for."""
    progress: Progress = Progress()


def _motion(plane: Plane, functions: Functions, grid: Grid) -> density.Motion:
    """Where it stops on an end, no path comes. The next point then stands for the end."""
    terms_on = partial(plane.terms, functions.networks, is_product=True)
    axes = [density.off_the_ends(x.beside) for x in grid.axes]
    found = motion_of(plane.equations, terms_on, functions.numbers, axes)
    for axis, side in np.ndindex(2, 2):
        own, here = (found.drifts[axis], found.volatilities[axis]), edge(axis, side)
        stops = np.all([np.abs(x[here]) <= AT_REST * np.abs(x).max() for x in own], axis=0)
        for x in own:
            x[here] = np.where(stops, x[edge(axis, side, 1)], x[here])
    return found


def _generator(grid: Grid, given: density.Motion) -> csr_array:
    (drifts, volatilities, correlation), none = given, np.zeros(grid.shape)
    covariance = correlation * volatilities[0] * volatilities[1]
    motion = Motion(none, none, none, drifts, [x**2 / 2 for x in volatilities], covariance, [])
    operators = Operators(grid, WALLS)
    return operators.generator(motion, operators.parts(motion, ["weak"] * 2, np.array([none] * 2)))


def first(functions: Functions) -> Masses:
    return Masses(functions.networks._replace(output=0 * functions.networks.output[:1]))


def step(plane: Plane, functions: Functions, g: Masses, plan: Plan) -> tuple[Masses, float]:
    """On the present patches, which are then split. With the square of their largest error."""
    grid = plane.grid(g.networks.pieces, g.networks.units)
    motion, none = _motion(plane, functions, grid), np.zeros(grid.shape, bool)
    matrix = density.leak_for(motion) * eye_array(grid.size) - _generator(grid, motion)
    factors = Factors(csr_array(matrix), none, grid.order)
    masses = density.settled(factors.masses, [x.x for x in grid.axes], grid.weights)
    terms = [np.abs(masses) / np.abs(masses).sum()]
    errors = may_split(grid, [refinement.of_density(grid, masses, none, terms, k) for k in (0, 1)])
    progress = g.progress.after(error := float(max(x.max() for x in errors)))
    pieces = refinement.split(grid, errors, plan.goal, plan.points)
    finer = plane.grid(pieces, g.networks.units)
    if finer.size > grid.size and progress.idle < PATIENCE:
        moved = Layers(tuple(pieces), g.networks.hidden, masses_on(grid, finer, masses)[None])
        return Masses(moved, progress), error**2
    if masses.max() > 1 / 2:
        raise density.NoDensity(ONE_POINT)
    return Masses(
        g.networks._replace(output=masses[None]), progress._replace(is_done=True)
    ), error**2


def masses_on(old: Grid, new: Grid, masses: np.ndarray) -> np.ndarray:
    return along_axes([x.masses_on(y) for x, y in zip(old.axes, new.axes, strict=True)], masses)


def residuals(
    plane: Plane, functions: Functions, g: Masses, rng: np.random.Generator
) -> dict[str, float]:
    """At the points of Lobatto's rule of the next order."""
    pieces, units = g.networks.pieces, g.networks.units
    grid = plane.grid(pieces, checks.fresh_units(units, rng))
    masses = masses_on(plane.grid(pieces, units), grid, g.networks.output[0])
    generator = _generator(grid, _motion(plane, functions, grid))
    inflow = (generator.T @ masses.ravel()).reshape(grid.shape)
    errors = checks.misplaced(grid, generator, masses, inflow)
    return {
        "kfe": float(errors[~grid.is_edge].sum()),
        "kfe_boundary": float(errors[grid.is_edge].sum()),
    }
