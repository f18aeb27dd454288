"""The nodes of a result, and the density on them."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array

from ....data.answers.tilting import with_totals
from ....models.quadrature import trapezoid_weights
from ....numerics.projection import along_axes, sharing
from ....problem import Problem
from ..pieces import Pieces
from .axis import Axis
from .focus import in_layers, on_the_focus, size_of
from .grid import Grid
from .hjb import Hjb
from .networks import Patchwork

INTERPOLATION = 1e-6
"""The relative error of straight lines between a result's nodes, as far as their number allows."""
MOST_NODES, MOST_ALONG, FEWEST_STEPS = 250_000, 4096, 3
"""In all regimes together; along one state; and on a piece, for each factor of e that it spans."""
OF_THE_CONTROLS, OF_THE_DENSITY = 0.1, 0.3
"""Their errors count for so much of one of v."""
BEYOND_THE_FOCUS, IN_A_LAYER = 1e-4, 0.1
"""The same for v in those places, relative to its own size."""
SMOOTH = 0.1
"""The share of a node's mass that may be moved to the next, to make up for a slope of g."""


class Parts(NamedTuple):
    """Of the masses at the points."""

    spread: np.ndarray
    """Over the patches."""
    atoms: dict[tuple[int, float], np.ndarray]
    """On each end and each break, by its axis and its place."""

    def atoms_by(
        self, matrices: Sequence[csr_array], onto: Callable[[int, np.ndarray], csr_array]
    ) -> Any:
        """On another grid, to which the matrices move the masses along each state.

        `onto` gives the matrix that moves masses from some places along one state.
        """
        return sum(
            along_axes(
                [onto(k, np.array([at])) if k == axis else x for k, x in enumerate(matrices)], own
            )
            for (axis, at), own in self.atoms.items()
        )


def _onto_nodes(x: Sequence[np.ndarray]) -> Callable[[int, np.ndarray], csr_array]:
    return lambda axis, places: sharing(x[axis], places.clip(*x[axis][[0, -1]]))


class Read(Protocol):
    """What is read of a solution."""

    hjb: Hjb
    grid: Grid
    networks: Patchwork
    masses: np.ndarray | None

    @property
    def parts(self) -> Parts: ...


def off_the_chord(grid: Grid, axis: int, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """On each piece, how far a function is from a straight line. The lines have these weights."""
    own, lines = grid.axes[axis], grid.by_piece(axis, values)
    x = own.x.reshape(own.pieces.size, -1, 1)
    chords = lines[:, :1] + (x - x[:, :1]) / (x[:, -1:] - x[:, :1]) * (lines[:, -1:] - lines[:, :1])
    squares = np.square(np.nan_to_num(lines - chords)).max(axis=1)
    return np.sqrt((squares * grid.by_piece(axis, weights).sum(axis=1)).sum(axis=1))


def of_masses(grid: Grid, axis: int, shares: np.ndarray) -> np.ndarray:
    """The same for the share of the mass that one step would misplace."""
    own = grid.axes[axis]
    lines = grid.by_piece(axis, shares / grid.along(axis, own.weights))
    uneven = np.ptp(lines, axis=1).sum(axis=1) * own.pieces.widths
    return OF_THE_DENSITY * np.minimum(uneven, np.abs(grid.by_piece(axis, shares)).sum(axis=(1, 2)))


def _demands(solution: Read, axis: int) -> np.ndarray:
    """The relative error that one step on each piece would leave."""
    hjb, grid, networks = solution.hjb, solution.grid, solution.networks
    focus, own = on_the_focus(hjb), grid.axes[axis]
    found = [off_the_chord(grid, axis, networks.v, focus) / size_of(hjb, networks.v)]
    sizes = grid.over_patches(np.maximum, np.abs(networks.v)) + 1e-300
    even = np.full(grid.shape, own.pieces.size / grid.size)
    relative = off_the_chord(grid, axis, networks.v / sizes, even)
    found += [BEYOND_THE_FOCUS * relative, IN_A_LAYER * in_layers(hjb, axis) * relative]
    for control in networks.controls:
        size = size_of(hjb, control)
        found.append(OF_THE_CONTROLS * off_the_chord(grid, axis, control, focus) / size)
    if solution.masses is not None:
        found.append(of_masses(grid, axis, solution.parts.spread / solution.masses.sum()))
    return np.max(found, axis=0)


def placed(solutions: Sequence[Read], most: int) -> list[np.ndarray]:
    """For solutions on the same patches."""
    grid = solutions[0].grid
    axes = range(len(grid.axes))
    return graded(grid, [np.max([_demands(x, k) for x in solutions], axis=0) for k in axes], most)


def graded(grid: Grid, demands: Sequence[np.ndarray], most: int) -> list[np.ndarray]:
    """For the error that one step on each piece would leave. They are even in each one's t."""
    most, found = most // prod(grid.regimes), []
    # This power makes the sum of the squared errors least.
    wanted = [(x / INTERPOLATION) ** 0.4 for x in demands]
    wanted = [x * min(x.sum() ** 0.25, MOST_ALONG / (x.sum() + 1)) for x in wanted]
    fewest = [np.ceil(FEWEST_STEPS * np.maximum(np.abs(x.pieces.folds), 1)) for x in grid.axes]
    while prod(np.maximum(*x).sum() for x in zip(wanted, fewest, strict=True)) > most:
        if not any((x > least).any() for x, least in zip(wanted, fewest, strict=True)):
            break
        wanted = [0.97 * x for x in wanted]
    for axis, own, least in zip(grid.axes, wanted, fewest, strict=True):
        (edges, folds), x = axis.pieces, [axis.pieces.edges, axis.beside[axis.beside != axis.x]]
        for k, steps in enumerate(np.maximum(own, least).astype(int)):
            x.append(
                Pieces(edges[k : k + 2], folds[k : k + 1]).place(np.arange(1, steps) / steps)[0]
            )
        found.append(np.unique(np.concatenate(x)))
    return found


def _for_the_trapezoid_rule(masses: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From the mass that is nearest to each node, that which the rule then adds up rightly."""
    shape = (-1, *[1] * (masses.ndim - 1))
    g = masses / trapezoid_weights([x]).reshape(shape)
    most = SMOOTH * np.minimum(masses[1:], masses[:-1]).clip(0)
    moved = (np.diff(g, axis=0) * np.diff(x).reshape(shape) / 8).clip(-most, most)
    return masses - np.diff(moved, axis=0, prepend=0, append=0)


def _into_cells(axis: Axis, borders: np.ndarray, count: int) -> csr_array:
    """The matrix that sums the mass below the first border, between each two, and so on."""
    points, moves = axis.quadrature(borders)
    places = np.searchsorted(borders, points), np.arange(points.size)
    return csr_array((np.ones(points.size), places), (count, points.size)) @ moves


def gathering(grid: Grid, x: Sequence[np.ndarray]) -> list[csr_array]:
    """Along each state, the matrix that moves the mass to the nearest of some nodes."""
    pairs = zip(grid.axes, x, strict=True)
    return [_into_cells(axis, (own[1:] + own[:-1]) / 2, own.size) for axis, own in pairs]


def distribution(solution: Read, x: Sequence[np.ndarray]) -> np.ndarray:
    """The networks' own distribution function at some nodes, in any regimes too."""
    pairs = zip(solution.grid.axes, x, strict=True)
    matrices = [_into_cells(axis, own, own.size) for axis, own in pairs]
    found = along_axes(matrices, solution.parts.spread)
    found += solution.parts.atoms_by(matrices, _onto_nodes(x))
    for k in range(found.ndim):
        found = found.cumsum(axis=k)
    return found / found.flat[-1]


def gathered(
    masses: np.ndarray, x: Sequence[np.ndarray], matrices: Sequence[csr_array]
) -> np.ndarray:
    """The mass that each node stands for. The matrices are their `gathering`."""
    found = along_axes(matrices, masses)
    for k, nodes in enumerate(x):
        found = _for_the_trapezoid_rule(found.swapaxes(0, k), nodes).swapaxes(0, k)
    return found


def masses_at(solution: Read, x: Sequence[np.ndarray], matrices: Sequence[csr_array]) -> np.ndarray:
    """The same for a solution, with its atoms."""
    parts = solution.parts
    return gathered(parts.spread, x, matrices) + parts.atoms_by(matrices, _onto_nodes(x))


def _rising(masses: np.ndarray, axis: int, x: np.ndarray) -> np.ndarray:
    """Along each line, the nearest increasing distribution function. That keeps the mean too."""
    lines = masses.swapaxes(0, axis).reshape(x.size, -1).copy()
    for k in np.flatnonzero((lines.min(axis=0) < 0) & (lines.sum(axis=0) > 0)):
        sums = lines[:, k].cumsum()
        rising = isotonic_regression(sums[:-1], weights=np.diff(x)).x.clip(0, sums[-1])
        lines[:, k] += np.diff(rising - sums[:-1], prepend=0, append=0)
    return lines.reshape(masses.swapaxes(0, axis).shape).swapaxes(0, axis)


def not_negative(masses: np.ndarray, x: Sequence[np.ndarray]) -> np.ndarray:
    """Where mass gathers on a line, the networks have waves beside it that add up to nothing."""
    for axis, nodes in enumerate(x):
        masses = _rising(masses, axis, nodes)
    return masses.clip(0)


def density_of(
    problem: Problem,
    axes: Sequence[np.ndarray],
    masses: np.ndarray,
    fields: Mapping[str, np.ndarray],
    totals: Mapping[str, float],
) -> np.ndarray:
    """One that is nowhere negative, and has these totals."""
    masses = not_negative(masses, axes[: len(problem.states)])
    g = masses * totals["mass"] / masses.sum() / trapezoid_weights(axes)
    return with_totals(problem, axes, g, fields, totals)
