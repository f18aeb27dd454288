"""A density that has the reported moments."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...models.moments import Beside
from ...models.quadrature import trapezoid_weights
from ...numerics.projection import edge
from ...problem import Problem
from ...problem.prices import inherited
from . import agents
from .tails import AGREES

MOST_TILTS, COLLINEAR, WIDEST = 8, 1e-6, 4.0
"""Newton's steps; the variance below which a combination of moments counts as a constant; and the
standard deviations beyond which a moment's function tilts g no further."""


def by_cohort(problem: Problem, masses: np.ndarray) -> np.ndarray:
    """The mass at each age; or all of it, if no state is an age."""
    # One axis at a time, from the first: NumPy is slow to sum over a short last axis.
    for axis in range(masses.ndim):
        if axis != problem.age:
            masses = masses.sum(axis, keepdims=True)
    return masses


def with_cohorts_of(problem: Problem, masses: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Scaled so that each age, or else the whole, has as much mass as under the other."""
    own = by_cohort(problem, masses)
    return masses * (by_cohort(problem, other) / np.where(own > 0, own, 1))


def cohort_means(problem: Problem, masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    return by_cohort(problem, masses * values) / (by_cohort(problem, masses) + 1e-300)


def with_cohort_means(
    problem: Problem, masses: np.ndarray, values: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Tilted as in `with_totals`, so that some values have these means at each age."""
    for _ in range(MOST_TILTS):
        gaps = values - (own := cohort_means(problem, masses, values))
        spread = np.sqrt(cohort_means(problem, masses, gaps**2)) + 1e-300
        missing = np.average(np.abs(means - own), weights=by_cohort(problem, masses))
        if missing < AGREES * spread.max():
            break
        tilts = gaps / np.hypot(spread, gaps / WIDEST)
        step = (means - own) / (cohort_means(problem, masses, gaps * tilts) + 1e-300)
        tilted = masses * np.exp(step.clip(-0.5, 0.5) * tilts)
        # No mass moves between the regimes of a cohort.
        within = tuple(k for k in range(len(problem.states)) if k != problem.age)
        totals = (x.sum(within, keepdims=True) for x in (masses, tilted + 1e-300))
        masses = tilted * np.divide(*totals)
    return masses


def _atoms(
    problem: Problem, shares: np.ndarray, totals: Mapping[str, float]
) -> dict[str, tuple[np.ndarray, float]]:
    """For each atom that its end's nodes do not hold: those nodes, and the share of the atom.

    They also stand for half a cell inside, which holds less than the next nodes do.
    """
    found = {}
    for name, (state, side) in problem.outputs.atoms.items():
        axis, atom = problem.states.index(state), totals[name] / totals["mass"]
        on_end, beside = (shares[edge(axis, side, depth)].sum() for depth in (0, 1))
        if atom > AGREES and not on_end - beside <= atom <= on_end:
            ends = np.zeros(shares.shape)
            ends[edge(axis, side)] = 1
            found[name] = ends, atom if atom > on_end else atom + beside
    return found


def with_totals(
    problem: Problem,
    axes: Sequence[np.ndarray],
    g: np.ndarray,
    fields: agents.Arrays,
    totals: Mapping[str, float],
) -> np.ndarray:
    """The density nearest to g that has these means and atoms.

    Where mass gathers on lines, a solver's totals are far more accurate than its g at the
    nodes. The nearest density in relative entropy is g exp(sum of multiplier * f), over
    the functions f behind the totals (Csiszar, 1975). Each f is bounded there, to spare the tails.
    """
    cells = trapezoid_weights(axes)
    shares, beside = g * cells / (g * cells).sum(), Beside(agents.named(problem, axes))
    integrands = agents.integrands(problem, beside, shares, fields)
    # A moment that reads v or a control has that field's error, for which g is not to blame.
    own = totals.keys() & inherited(problem)
    wanted = {k: (x, totals[k]) for k, x in integrands.items() if k in own}
    wanted |= _atoms(problem, shares, totals)
    weights, targets = shares.ravel(), np.array([x for _, x in wanted.values()])
    gaps = np.array([x.ravel() - target for x, target in wanted.values()]).reshape(-1, g.size)
    allowed = AGREES * np.maximum(np.abs(targets), np.abs(gaps) @ weights / 100)
    if not (np.abs(gaps @ weights) > allowed).any():
        return g
    scales = np.abs(gaps) @ weights
    varies = np.abs(gaps - (gaps @ weights)[:, None]) @ weights > allowed
    gaps, allowed = gaps[varies] / scales[varies, None], allowed[varies] / scales[varies]
    tilts = gaps / np.sqrt(1 + (gaps / WIDEST) ** 2)
    for _ in range(MOST_TILTS):
        if (np.abs(missed := gaps @ weights) <= allowed / 10).all():
            break
        own = weights.reshape(g.shape)
        cohorts = by_cohort(problem, own) + 1e-300
        centred = np.array(
            [
                (x - by_cohort(problem, x * own) / cohorts).ravel()
                for x in tilts.reshape(-1, *g.shape)
            ]
        )
        change = -np.linalg.pinv((gaps * weights) @ centred.T, COLLINEAR) @ missed @ centred
        weights = weights * np.exp(change / max(1, np.abs(change).max()))
        weights = with_cohorts_of(problem, weights.reshape(g.shape), shares).ravel()
    return weights.reshape(g.shape) * (g * cells).sum() / cells
