"""Training g under the policy of a given v. The equation is linear, so each step is a round."""

from typing import NamedTuple

import numpy as np

from ...models.exits import ONE_POINT
from . import optimisers
from .agents import Agents
from .forward import Forward, Outputs
from .networks import Networks
from .pieces import Pieces
from .plan import MOST_PIECES, PATIENCE, Plan, Progress, splits_of
from .population import Cells, cells_of, support
from .rows import by_piece
from .sample import Sample
from .value import Value, equation

ALL = 1 - 1e-6
"""With this share of the mass in one cell, it has all collected there."""
STEEPEST = 9.0
"""The factors of e that g may span on one piece."""


class Density(NamedTuple):
    networks: Networks
    cells: Cells
    supported: np.ndarray
    """On each of v's pieces, in each regime, whether there is any mass."""
    progress: Progress = Progress()


def _without_edges_in(pieces: Pieces, cells: Cells) -> Pieces:
    """Each cell becomes one piece."""
    pieces = pieces.with_edges(cells.borders.ravel())
    edges, folds = pieces
    for first, last in pieces.nearest_edge(cells.borders)[::-1]:
        edges = np.delete(edges, np.s_[first + 1 : last])
        folds = np.concatenate([folds[:first], [0.0], folds[last:]])
    return Pieces(edges, folds)


def first_density(
    agents: Agents, value: Value, plan: Plan, rng: np.random.Generator
) -> Density | str:
    """Or the reason why there is none. It starts on v's pieces, on which the policy is smooth."""
    hjb = equation(agents, value, Sample(value.networks, agents.marks, plan.points))
    if isinstance(has_mass := support(hjb), str):
        return has_mass
    cells = cells_of(hjb, value, has_mass)
    pieces, outputs = _without_edges_in(value.networks.pieces, cells), Outputs.of(agents).total.size
    networks = Networks.zero(pieces, outputs, plan.depth, plan.width, rng)
    found = Density(networks, cells, has_mass.any(axis=1))
    # The mass beyond a valley is right only if g is, all the way down.
    while agents.problem.process.entry is None and pieces.size < MOST_PIECES:
        sample = Sample(found.networks, agents.marks, plan.points)
        is_steep = forward_equation(agents, value, found, sample).valleys[1] > STEEPEST
        finer = pieces.with_edges(pieces.place(np.array([0.5]))[is_steep, 0])
        if finer.size == pieces.size:
            break
        found = found._replace(networks=found.networks.on(pieces := finer))
    return found


def forward_equation(agents: Agents, value: Value, density: Density, sample: Sample) -> Forward:
    pieces, own = sample.pieces, value.networks.pieces
    first, last = (own.locate(pieces.place(np.array([t]))[:, 0]) for t in (1e-9, 1 - 1e-9))
    counts = np.pad(density.supported.cumsum(axis=0), ((1, 0), (0, 0)))
    g = sample.values(density.networks)[0] @ Outputs.of(agents).g.T
    return Forward(
        equation(agents, value, sample), density.cells, counts[last + 1] > counts[first], g
    )


def step(
    agents: Agents, value: Value, density: Density, plan: Plan, rng: np.random.Generator
) -> tuple[Density | str, float]:
    """One step, and its loss. Fresh points then show where to split."""
    sample = Sample(density.networks, agents.marks, plan.points)
    rows = forward_equation(agents, value, density, sample).rows()
    networks = optimisers.gauss_newton(
        rows, density.networks._replace(output=0 * density.networks.output)
    )
    left, density = by_piece(rows, networks), density._replace(networks=networks)
    sample = Sample(networks, agents.marks, plan.points, rng)
    forward = forward_equation(agents, value, density, sample)
    errors = np.nan_to_num(by_piece(forward.rows(), networks), nan=1.0, posinf=1.0)
    progress, loss = density.progress.after(float(errors.max())), float(left @ left)
    corners = sample.is_corner.copy()
    corners[sample.pieces.nearest_edge(density.cells.borders)] = True
    splits = splits_of(sample.pieces, errors * ~forward.is_cell, corners, plan.goal)
    if splits.size and progress.idle < PATIENCE:
        networks = networks.on(sample.pieces.with_edges(splits))
        return density._replace(networks=networks, progress=progress), loss
    done = density._replace(progress=progress._replace(is_done=True))
    return ONE_POINT if _has_sunk(forward) else done, loss


def _has_sunk(forward: Forward) -> bool:
    """With noise, all mass may sink to an end that no path reaches. That shows only in g."""
    masses, agents = (forward.weights * forward.g).sum(axis=(1, 2)), forward.agents
    if forward.has_entry or agents.problem.controls:
        return False
    return any(x.degenerate and masses[-side] > ALL for side, x in enumerate(agents.marks.ends))
