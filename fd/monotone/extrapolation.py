"""Richardson's rule on two solutions, the second with half the steps of the first.

For an error of order p, the result is fine + (fine - coarse) / (2^p - 1). Masses are combined in
logs, which keeps them positive.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.answers.agents import named
from ...data.answers.tilting import by_cohort, cohort_means, with_cohort_means, with_cohorts_of
from ...data.mesh import resample
from ...models.moments import on_nodes
from ...numerics.projection import along_axes, sharing
from ...numerics.refinement import moved_on, weight_for
from ...problem import Problem
from ...problem.hamiltonian import Hamiltonian
from ...problem.landmarks import Landmarks
from ..core.grid import Grid
from .level import Level


def within_bounds(
    problem: Problem, axes: Sequence[np.ndarray], controls: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Extrapolation may carry a control past a bound on which it sits."""
    if not controls:
        return {}
    hamiltonian = Hamiltonian(problem)
    low, high = hamiltonian.bounds(hamiltonian.bounded(on_nodes(named(problem, axes))))
    return dict(zip(controls, np.clip(list(controls.values()), low, high), strict=True))


def mass_growth(
    coarse: tuple[Grid, np.ndarray],
    fine: tuple[Grid, np.ndarray],
    marks: Sequence[Landmarks],
    diffuses: Sequence[bool],
) -> np.ndarray:
    """On the fine grid, the log of its masses over the coarse one's. Further axes may follow.

    Masses are compared where densities could not be: at an atom, or an infinite density.
    """
    count = len(marks)
    gathered = along_axes(list(map(sharing, coarse[0].axes[:count], fine[0].axes)), fine[1])
    growth = np.log((gathered + 1e-300) / (coarse[1] + 1e-300)).clip(-1, 1)
    for axis, side in np.ndindex(count, 2):
        # An end's half cell is of first order, and would pass that on to the node beside it.
        if diffuses[axis] and not marks[axis].ends[side].degenerate:
            growth.swapaxes(0, axis)[-side] = growth.swapaxes(0, axis)[1 - 3 * side]
    return resample(growth, [x[::2] for x in fine[0].axes[:count]], fine[0].axes[:count])


def extrapolated(coarse: Level, fine: Level, marks: Sequence[Landmarks], order: int) -> Level:
    """Without the error that falls with this power of the step."""
    weight, count = weight_for(order), len(marks)
    axes = fine.grid.axes[:count]
    shared = [x[::2] for x in axes]

    def field(rough: np.ndarray, values: np.ndarray) -> np.ndarray:
        # Nodes follow the thresholds, so the two grids are a hair apart.
        change = values[(slice(None, None, 2),) * count] - resample(
            rough, coarse.grid.axes[:count], shared
        )
        return values + weight * resample(change, shared, axes)

    prices = moved_on(coarse.prices, fine.prices, weight)
    problem, v = fine.problem.at(prices), np.maximum(field(coarse.v, fine.v), fine.obstacle)
    controls = {name: field(coarse.controls[name], x) for name, x in fine.controls.items()}
    totals = moved_on(coarse.totals, fine.totals, weight)
    choices = [x for jump in problem.process.landing for x in jump.fields.values()]
    chosen = {name: field(coarse.at_jumps[name], fine.at_jumps[name]) for name in choices}
    combined = replace(
        fine,
        problem=problem,
        v=np.where(fine.v == fine.obstacle, fine.v, v),
        controls=within_bounds(problem, fine.grid.axes, controls),
        prices=prices,
        totals=totals,
        at_jumps=fine.at_jumps | chosen,
    )
    if len(coarse.thresholds) == len(fine.thresholds):
        pairs = zip(fine.thresholds, coarse.thresholds, strict=True)
        combined = replace(combined, thresholds=[x + weight * (x - rough) for x, rough in pairs])
    if fine.masses is None or coarse.masses is None:
        return combined
    if fine.tails and coarse.tails:
        combined = replace(combined, tails=fine.tails.extrapolated(coarse.tails, weight))
    totals["mass"] = max(totals["mass"], fine.totals["mass"] / 2)
    # An atom's error goes like step * log(step), of which one pass leaves the first order.
    atoms = moved_on(coarse.totals, fine.totals, weight if any(fine.diffuses) else 1.0)
    totals |= {name: min(max(atoms[name], 0.0), totals["mass"]) for name in problem.outputs.atoms}
    both = (coarse.grid, coarse.masses), (fine.grid, fine.masses)
    masses = fine.masses * np.exp(weight * mass_growth(*both, marks, fine.diffuses))
    if problem.age is not None:
        # A cohort's mass and its means are far better known than how it is spread.
        ages = [(Grid((x.axes[problem.age],)), by_cohort(problem, m).ravel()) for x, m in both]
        growth = mass_growth(ages[0], ages[1], [marks[problem.age]], [False])
        growth = growth.reshape(fine.grid.points[problem.age].shape)
        masses = with_cohorts_of(problem, masses, fine.masses * np.exp(weight * growth))
        for axis in set(range(count)) - {problem.age}:
            rough, means = (cohort_means(problem, m, x.points[axis]) for x, m in both)
            change = means.ravel()[::2] - rough.ravel()
            change = np.interp(axes[problem.age], shared[problem.age], change).reshape(means.shape)
            masses = with_cohort_means(
                problem, masses, fine.grid.points[axis], means + weight * change
            )
    return replace(combined, masses=masses * totals["mass"] / masses.sum())


def blended(one: Level, other: Level, share: float) -> Level:
    """Linear interpolation between two solutions on one grid, at nearby prices."""
    assert one.masses is not None and other.masses is not None
    prices = moved_on(other.prices, one.prices, -share)
    return replace(
        one,
        problem=one.problem.at(prices),
        v=one.v + share * (other.v - one.v),
        controls={name: x + share * (other.controls[name] - x) for name, x in one.controls.items()},
        masses=(one.masses + share * (other.masses - one.masses)).clip(0),
        totals=moved_on(other.totals, one.totals, -share),
        prices=prices,
    )
