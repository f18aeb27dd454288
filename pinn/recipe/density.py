"""Training g under a given motion. The equation is linear, so each step is a round."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...models.exits import ONE_POINT
from ...problem.scan import Feature
from . import gauss_newton
from .arrivals import Arrivals
from .forward import Cells, Flow, Forward, Outputs
from .networks import Networks
from .pieces import DIGITS, Pieces
from .plan import MOST_PIECES, PATIENCE, Plan, Progress, splits_of
from .rows import by_piece
from .sample import Sample

CELL = 1e-6
"""The width of a cell, as a share of the length on which the model varies there. Nearer to a
constraint, the drift would be lost in the error of v."""
ALL = 1 - 1e-6
"""With this share of the mass in one cell, it has all collected there."""
STEEPEST = 9.0
"""The factors of e that g may span on one piece."""


class Population(NamedTuple):
    """What the density is that of."""

    flow_at: Callable[[Sample], Flow]
    breaks: Sequence[Feature]
    pieces: Pieces
    """On each of these, the motion is smooth."""
    outputs: Outputs
    sinks: Sequence[int]
    """The ends that no path reaches, and to which all mass may still sink."""
    focus: tuple[float, float] | None = None
    """It is given if mass jumps and nobody enters. The outputs are then those of entry."""


class Density(NamedTuple):
    networks: Networks
    cells: Cells
    supported: np.ndarray
    """On each of the population's pieces, in each regime, whether there is any mass."""
    progress: Progress = Progress()


def cells_around(places: Iterable[tuple[float, float]], box: tuple[float, float]) -> Cells:
    """From the centre of each, and how far it reaches to either side."""
    centres, widths = np.reshape(sorted(places), (-1, 2)).T
    widths = np.maximum(widths, 100 * DIGITS * np.abs(centres))
    return Cells(centres, np.transpose([centres - widths, centres + widths]).clip(*box))


def with_whole_cells(pieces: Pieces, cells: Cells) -> Pieces:
    """Each cell becomes one piece."""
    pieces = pieces.with_edges(cells.borders.ravel())
    edges, folds = pieces
    for first, last in pieces.nearest_edge(cells.borders)[::-1]:
        edges = np.delete(edges, np.s_[first + 1 : last])
        folds = np.concatenate([folds[:first], [0.0], folds[last:]])
    return Pieces(edges, folds)


def first(
    population: Population,
    cells: Cells,
    supported: np.ndarray,
    plan: Plan,
    rng: np.random.Generator,
) -> Density:
    pieces, outputs = with_whole_cells(population.pieces, cells), population.outputs
    networks = Networks.zero(pieces, outputs.total.size, plan.depth, plan.width, rng)
    found = Density(networks, cells, supported)
    # The mass beyond a valley is right only if g is, all the way down.
    while not outputs.has_entry and pieces.size < MOST_PIECES:
        is_steep = forward_equation(population, found, plan.points).valleys[1] > STEEPEST
        finer = pieces.with_edges(pieces.place(np.array([0.5]))[is_steep, 0])
        if finer.size == pieces.size:
            break
        found = found._replace(networks=found.networks.on(pieces := finer))
    return found


def arrivals_of(population: Population, density: Density) -> Arrivals:
    flow_at, breaks, _, outputs, _, focus = population
    return Arrivals(flow_at, breaks, outputs, density.networks, density.cells, focus)


def forward_equation(
    population: Population,
    density: Density,
    points: int,
    rng: np.random.Generator | None = None,
    arrivals: Arrivals | None = None,
) -> Forward:
    """At so many Gauss points on each piece; or with `rng`, at fresh ones.

    The `arrivals` of jumps are worked out, unless they are given.
    """
    sample = Sample(density.networks, population.breaks, points, rng)
    low, high = population.pieces.locate(sample.pieces.place(np.array([1e-9, 1 - 1e-9]))).T
    outputs, has_mass = population.outputs, np.ones((low.size, density.supported.shape[1]), bool)
    # Over time it is everywhere, and a run that is cut short may have v on newer pieces.
    if not density.supported.all():
        counts = np.pad(density.supported.cumsum(axis=0), ((1, 0), (0, 0)))
        has_mass = counts[high + 1] > counts[low]
    g = sample.values(density.networks)[0] @ outputs.g.T
    if (flow := population.flow_at(sample)).sent:
        flow = (arrivals or arrivals_of(population, density)).added_to(flow)
    return Forward(flow, outputs, density.cells, has_mass, g)


def step(
    population: Population, density: Density, plan: Plan, rng: np.random.Generator
) -> tuple[Density | str, float]:
    """One step, and its loss. Fresh points then show where to split."""
    arrivals = arrivals_of(population, density)
    rows = forward_equation(population, density, plan.points, None, arrivals).rows()
    # An exact step keeps more digits if it starts from nothing.
    start = density.networks._replace(output=density.networks.output * (plan.optimizer != "lm"))
    networks, _ = gauss_newton.step(rows, start, is_local=False, optimizer=plan.optimizer)
    left, density = by_piece(rows, networks), density._replace(networks=networks)
    forward = forward_equation(population, density, plan.points, rng, arrivals)
    errors = np.nan_to_num(by_piece(forward.rows(), networks), nan=1.0, posinf=1.0)
    progress, loss = density.progress.after(float(errors.max())), float(left @ left)
    pieces, corners = networks.pieces, forward.sample.is_corner
    corners[pieces.nearest_edge(density.cells.borders)] = True
    goal = max(plan.goal, arrivals.roughness) if forward.flow.sent else plan.goal
    splits = splits_of(pieces, errors * ~forward.is_cell, corners, goal)
    if (finer := pieces.with_edges(splits)).size > pieces.size and progress.idle < PATIENCE:
        return density._replace(networks=networks.on(finer), progress=progress), loss
    masses = (forward.weights * forward.g).sum(axis=(1, 2))
    if any(masses[-side] > ALL for side in population.sinks):
        return ONE_POINT, loss
    return density._replace(progress=progress._replace(is_done=True)), loss
