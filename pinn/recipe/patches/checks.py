"""The residuals on fresh points: those of Lobatto's rule of the next order, on the same patches."""

import numpy as np

from ....numerics.projection import along_axes, edge
from . import density, units, value
from .grid import Grid
from .focus import on_the_focus, size_of
from .hjb import Hjb, Operators
from .output import Solution


def masses_on(solution: Solution, grid: Grid) -> np.ndarray:
    """On other patches. An atom stays on its end."""
    pairs = zip(solution.grid.axes, grid.axes, strict=True)
    matrices, (spread, atoms) = [own.masses_on(x) for own, x in pairs], solution.parts
    found = along_axes(matrices, spread)
    for name, (state, side) in solution.problem.outputs.atoms.items():
        here, other = edge(k := solution.problem.states.index(state), side), 1 - k
        found[here] += grid.applied(other, matrices[other], atoms[name][here])
    return found


def at_fresh_points(solution: Solution, rng: np.random.Generator) -> tuple[Grid, dict[str, np.ndarray]]:
    """What each point adds to each residual, which is the change that its row calls for there.

    That of v is relative to its size on the focus, and that of g to the whole mass.
    """
    agents, count = solution.agents, solution.networks.units.count + 1
    own = units.Units(units.drawn(1, count, rng), count)
    fresh = solution.networks.on(agents, solution.networks.pieces, own)
    hjb = Hjb(agents, Operators(agents, grid := fresh.grid(agents)))
    policy, v = value.policy_of(hjb, fresh), fresh.v
    rows, weights = hjb.rows(policy.motion, fresh.viscous, v), on_the_focus(hjb)
    times = 1 / (abs(rows.matrix).sum(axis=1).reshape(v.shape) + 1e-300)
    gaps = np.where(hjb.is_forced, hjb.floor - v, np.maximum(rows.gain(v) * times, hjb.floor - v))
    weights = weights / size_of(hjb, v)
    is_edge = np.zeros(v.shape, bool)
    for k, axis in enumerate(grid.axes):
        is_edge |= grid.along(k, np.isin(axis.x, axis.pieces.edges))
    errors = np.where(weights > 0, weights * np.abs(gaps), 0)
    found = {"hjb": errors * ~is_edge, "boundary": errors * is_edge}
    if agents.objective.exit_value:
        found["exit"] = errors * fresh.stops
    if solution.masses is not None:
        masses = masses_on(solution, grid) * ~hjb.is_forced
        flow = density.flow_of(hjb, policy.motion, policy.chosen, fresh.stops)
        inflow = (flow.generator.T @ masses.ravel()).reshape(v.shape) - flow.motion.death * masses
        inflow += 0 if flow.entrants is None else flow.entrants
        gross = (abs(flow.generator).T @ np.abs(masses).ravel()).reshape(v.shape) + np.abs(inflow)
        shares = grid.over_patches(np.add, np.abs(masses)) / np.abs(masses).sum()
        errors = np.abs(inflow) / (grid.over_patches(np.add, gross) + 1e-300) * shares * ~fresh.stops
        found |= {"kfe": errors * ~is_edge, "kfe_boundary": errors * is_edge}
    return grid, found


def where_largest(solution: Solution, rng: np.random.Generator) -> str:
    """For a failure."""
    grid, found = at_fresh_points(solution, rng)
    sums = {k: np.nan_to_num(grid.over_patches(np.add, x), nan=np.inf) for k, x in found.items()}
    name = max(sums, key=lambda x: sums[x].max())
    point = np.unravel_index(sums[name].argmax(), grid.shape)
    ranges = (
        "{} between {:.6g} and {:.6g}".format(state, *axis.pieces.edges[axis.piece[k] :][:2])
        for state, axis, k in zip(solution.problem.states, grid.axes, point, strict=False)
    )
    return (
        f"The residuals of the {'forward' if 'kfe' in name else 'HJB'} equation are largest for "
        f"{', and '.join(ranges)}. Try more points, and compare with the classical solver there."
    )
