"""The residuals on fresh points: those of Lobatto's rule of the next order, on the same patches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.sparse import csr_array

from ....numerics.projection import along_axes
from . import density, units, value
from .focus import on_the_focus, size_of
from .grid import Grid
from .hjb import Hjb
from .operators import Operators
from .output import Solution


def masses_on(solution: Solution, grid: Grid) -> np.ndarray:
    """On other patches, which may reach further."""
    pairs = list(zip(solution.grid.axes, grid.axes, strict=True))
    matrices, parts = [own.masses_on(x) for own, x in pairs], solution.parts
    atoms = parts.atoms_by(matrices, lambda k, at: csr_array(grid.axes[k].values_at(at).T))
    return along_axes(matrices, parts.spread) + atoms


class Fresh(NamedTuple):
    """What each point adds to each residual, which is the change that its row calls for there.

    That of v is relative to its size on the focus, and that of g to the whole mass.
    """

    grid: Grid
    residuals: dict[str, np.ndarray]

    def totals(self) -> dict[str, float]:
        return {name: float(x.sum()) for name, x in self.residuals.items()}

    def where_largest(self, states: Sequence[str], box: Sequence[tuple[float, float]] = ()) -> str:
        """For a failure. With a `box`, the grid is on the unit box that stands for it."""
        grid, ranges = self.grid, []
        sums = {
            k: np.nan_to_num(grid.over_patches(np.add, x), nan=np.inf)
            for k, x in self.residuals.items()
        }
        name = max(sums, key=lambda x: sums[x].max())
        point = np.unravel_index(sums[name].argmax(), grid.shape)
        for k, (state, axis) in enumerate(zip(states, grid.axes, strict=True)):
            edges = axis.pieces.edges[axis.piece[point[k]] :][:2]
            low, high = np.interp(edges, (0, 1), box[k]) if box else edges
            ranges.append(f"{state} between {low:.6g} and {high:.6g}")
        equation = "forward equation" if "kfe" in name else "equations" if box else "HJB equation"
        return (
            f"The residuals of the {equation} are largest for {', and '.join(ranges)}. Try more "
            "points, and compare with the classical solver there."
        )


def misplaced(
    grid: Grid, generator: csr_array, masses: np.ndarray, inflow: np.ndarray, leaving: Any = 0.0
) -> np.ndarray:
    """The share of the mass that the net `inflow` at each point stands for."""
    gross = (abs(generator).T @ np.abs(masses).ravel()).reshape(masses.shape)
    gross += np.abs(inflow) + leaving * np.abs(masses)
    shares = grid.over_patches(np.add, np.abs(masses)) / np.abs(masses).sum()
    return np.abs(inflow) / (grid.over_patches(np.add, gross) + 1e-300) * shares


def fresh_units(trained: units.Units, rng: np.random.Generator) -> units.Units:
    return units.Units(units.drawn(1, trained.count + 1, rng), trained.count + 1)


def at_fresh_points(
    solution: Solution, rng: np.random.Generator, step: tuple[float, np.ndarray] | None = None
) -> Fresh:
    """A `step` of g in time has its pace, and the earlier masses with their weights."""
    agents, own = solution.agents, fresh_units(solution.networks.units, rng)
    fresh = solution.networks.on(agents, solution.networks.pieces, own)
    grid, dated = fresh.grid(agents), solution.hjb
    later = dated.grid.values_on(grid, dated.later) if dated.pace else 0.0
    hjb = Hjb(agents, Operators(grid, agents.ends), dated.pace, later)
    policy, v = value.policy_of(hjb, fresh), fresh.v
    rows, weights = hjb.rows(policy.motion, fresh.viscosity, v), on_the_focus(hjb)
    times = 1 / (abs(rows.matrix).sum(axis=1).reshape(v.shape) + 1e-300)
    gaps = np.where(hjb.is_forced, hjb.floor - v, np.maximum(rows.gain(v) * times, hjb.floor - v))
    weights = weights / size_of(hjb, v)
    is_edge = grid.is_edge
    errors = np.where(weights > 0, weights * np.abs(gaps), 0)
    found = {"hjb": errors * ~is_edge, "boundary": errors * is_edge}
    if agents.objective.exit_value or agents.problem.process.impulses:
        found["exit"] = errors * (fresh.stops | fresh.acts.any(axis=0))
    if solution.masses is not None:
        masses = masses_on(solution, grid) * ~hjb.is_forced
        flow = density.flow_of(hjb, policy.motion, policy.chosen, fresh.stops)
        inflow = flow.inflow(masses) - flow.motion.death * masses
        inflow += 0 if flow.entrants is None else flow.entrants
        if step:
            earlier = Solution(dated, solution.networks._replace(masses=step[1]), None)
            inflow += masses_on(earlier, grid) - step[0] * masses
        leaving = flow.motion.death + (step[0] if step else 0)
        errors = misplaced(grid, flow.generator, masses, inflow, leaving) * ~fresh.stops
        # Between training's points, the least mass that acts would be a vast flow.
        for is_used in fresh.acts:
            errors *= ~grid.over_patches(np.logical_or, maximum_filter(is_used, 3))
        found |= {"kfe": errors * ~is_edge, "kfe_boundary": errors * is_edge}
    return Fresh(grid, found)
