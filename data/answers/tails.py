"""Moments beyond plain sums: their tails are summed as series."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...models.declared.functions import Points, require_everywhere
from ...models.moments import Beside, moment_role
from ...numerics.refinement import moved_on
from ...numerics.tails import LEAST_DECAY, Tail, rest_of
from ...problem import Problem
from . import agents

MOST_IN_A_TAIL = 0.1
"""Of the mass. With more beyond the first shell toward a cut, that is not yet the tail."""
AGREES = 3e-7
"""A mean under g that is this close to the reported one, relative to its size, is left alone."""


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
    beside: Beside,
    masses: np.ndarray,
    fields: Points,
    tails: Sequence[Tail],
    held: Points,
    noise: float = 0.0,
) -> tuple[dict[str, float], Summed]:
    """The means, with each tail that is a geometric series summed to its end.

    A tail that adds less than the share `noise` to a mean cannot be believed, and is left as it is.
    """
    axes, shares = list(beside.axes.values()), masses / masses.sum()
    means, found = {}, Summed({}, {}, {}, np.ones(masses.shape))

    def is_far(tail: Tail) -> bool:
        beyond = 1 - tail.kept(axes[tail.axis])[0]
        return tail.is_pole or beyond @ _along(shares, tail.axis) < MOST_IN_A_TAIL

    tails = list(filter(is_far, tails))
    for name, values in agents.integrands(problem, beside, masses, fields).items():
        terms, beyond, error = shares * values, 0.0, 0.0
        plain = terms.sum()
        for tail in tails:
            axis, x = tail.axis, axes[tail.axis]
            sizes = _along(np.abs(terms), axis)
            if sizes[tail.kept(x)[0] < 1].sum() < noise * sizes.sum():
                continue
            if not (rest := rest_of(tail, x, _along(terms, axis), sizes)):
                continue
            kept = rest.kept.reshape(np.ix_(*axes)[axis].shape)
            terms, beyond = np.where(kept > 0, kept * terms, 0), beyond + rest.total
            error, sign = error + rest.error, float(np.sign(rest.total) or 1)
            found.growths[name, tail, sign] = rest.growth
            found.body[...] = np.minimum(found.body, kept)
            sizes = _along(np.abs(values), axis)[np.argsort(np.abs(x - tail.origin))]
            if _has_atom(problem, tail, masses, held) and sizes[1] > 1.1 * sizes[x.size // 8]:
                found.growths[name, tail, sign] = 0.0
        require_everywhere(np.isfinite(terms), moment_role(name), values, beside.nodes)
        means[name], found.errors[name] = terms.sum() + beyond, error
        found.added[name] = np.nan_to_num((means[name] - plain) / np.abs(terms).sum(), nan=0.0)
    return means, found
