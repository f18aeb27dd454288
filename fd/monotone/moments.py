"""Moments beyond plain sums: their tails as series, and a density that has the reported ones."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...data.answers import agents
from ...models.declared.functions import Points, require_everywhere
from ...models.moments import Beside, moment_role
from ...numerics.refinement import moved_on
from ...numerics.tails import LEAST_DECAY, Tail, rest_of
from ...problem import Problem
from ...problem.prices import inherited
from ..core.grid import Grid
from .scheme import Nodes, edge

MOST_IN_A_TAIL = 0.1
"""Of the mass. With more beyond the first shell toward a cut, that is not yet the tail."""
AGREES = 3e-7
"""A mean under g that is this close to the reported one, relative to its size, is left alone."""
MOST_TILTS, COLLINEAR, WIDEST = 8, 1e-6, 4.0
"""Newton's steps; the variance below which a combination of moments counts as a constant; and the
standard deviations beyond which a moment's function tilts g no further."""


class Summed(NamedTuple):
    """What the series of the tails show."""

    growths: dict[tuple[str, Tail, float], float]
    """By moment, tail and sign: the log of the ratio of its shells."""
    errors: dict[str, float]
    added: dict[str, float]
    """Over the plain sum, relative to the mean of the function's size."""
    body: np.ndarray
    """Weights that leave the tails out."""

    def _diverging(self) -> list[tuple[str, Tail, float]]:
        return [key for key, growth in self.growths.items() if growth > -LEAST_DECAY]

    def infinite(self) -> dict[str, float]:
        """A mean that diverges both ways is NaN."""
        found: dict[str, float] = {}
        for name, _, sign in self._diverging():
            found[name] = found.get(name, 0.0) + sign * np.inf
        return found

    def in_tails(self) -> set[str]:
        """The moments of which the nodes hold only a part."""
        return {name for name, x in self.added.items() if abs(x) > AGREES} | {*self.infinite()}

    def reasons(self, problem: Problem) -> dict[str, str]:
        found = {}
        for name, tail, _ in self._diverging():
            limit = tail.direction * np.inf if tail.last > tail.first else tail.origin
            verdict = "has no value" if np.isnan(self.infinite()[name]) else "is infinite"
            found[name] = (
                f"{name} {verdict}: its integral under g diverges as {problem.states[tail.axis]} "
                f"goes to {limit:g}, where the density falls too slowly to outweigh it."
            )
        return found

    def extrapolated(self, coarse: Self, weight: float) -> Self:
        growths = moved_on(coarse.growths, self.growths, weight)  # type: ignore[arg-type]
        return self._replace(growths=growths, errors=moved_on(coarse.errors, self.errors, weight))  # type: ignore[arg-type]


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values.swapaxes(0, axis).reshape(values.shape[axis], -1).sum(axis=1)


def _has_atom(problem: Problem, tail: Tail, masses: np.ndarray, held: Points) -> bool:
    """Whether mass sits on a pole itself."""
    for name, (state, side) in problem.outputs.atoms.items():
        if state == problem.states[tail.axis] and tail.origin == problem.box[state][side]:
            return tail.is_pole and bool(masses[held[name]].sum() > AGREES * masses.sum())
    return False


@np.errstate(all="ignore")
def summed(
    problem: Problem,
    nodes: Nodes,
    masses: np.ndarray,
    fields: Points,
    tails: Sequence[Tail],
    held: Points,
) -> tuple[dict[str, float], Summed]:
    """The means, with each tail that is a geometric series summed to its end."""
    grid, shares = nodes.grid, masses / masses.sum()
    means, found = {}, Summed({}, {}, {}, np.ones(grid.shape))

    def is_far(tail: Tail) -> bool:
        beyond = 1 - tail.kept(grid.axes[tail.axis])[0]
        return tail.is_pole or beyond @ _along(shares, tail.axis) < MOST_IN_A_TAIL

    tails = list(filter(is_far, tails))
    for name, values in agents.integrands(problem, nodes.beside, masses, fields).items():
        terms, beyond, error = shares * values, 0.0, 0.0
        plain = terms.sum()
        for tail in tails:
            axis, x = tail.axis, grid.axes[tail.axis]
            if not (rest := rest_of(tail, x, _along(terms, axis), _along(np.abs(terms), axis))):
                continue
            kept = rest.kept.reshape(grid.points[axis].shape)
            terms, beyond = np.where(kept > 0, kept * terms, 0), beyond + rest.total
            error, sign = error + rest.error, float(np.sign(rest.total) or 1)
            found.growths[name, tail, sign] = rest.growth
            found.body[...] = np.minimum(found.body, kept)
            sizes = _along(np.abs(values), axis)[np.argsort(np.abs(x - tail.origin))]
            if _has_atom(problem, tail, masses, held) and sizes[1] > 1.1 * sizes[x.size // 8]:
                found.growths[name, tail, sign] = 0.0
        require_everywhere(np.isfinite(terms), moment_role(name), values, nodes.points)
        means[name], found.errors[name] = terms.sum() + beyond, error
        found.added[name] = np.nan_to_num((means[name] - plain) / np.abs(terms).sum(), nan=0.0)
    return means, found


def by_cohort(problem: Problem, masses: np.ndarray) -> np.ndarray:
    """The mass at each age; or all of it, if no state is an age."""
    others = tuple(k for k in range(masses.ndim) if k != problem.age)
    return masses.sum(others, keepdims=True)


def with_cohorts_of(problem: Problem, masses: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Scaled so that each age, or else the whole, has as much mass as under the other."""
    own = by_cohort(problem, masses)
    return masses * (by_cohort(problem, other) / np.where(own > 0, own, 1))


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
    problem: Problem, grid: Grid, g: np.ndarray, fields: Points, totals: Mapping[str, float]
) -> np.ndarray:
    """The density nearest to g that has these means and atoms.

    Totals are extrapolated as numbers, and g node by node, which is far less accurate where mass
    gathers on lines. The nearest density in relative entropy is g exp(sum of multiplier * f), over
    the functions f behind the totals (Csiszar, 1975). Each f is bounded there, to spare the tails.
    """
    cells = grid.cell_sizes()
    shares, beside = g * cells / (g * cells).sum(), Beside(agents.named(problem, grid.axes))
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
