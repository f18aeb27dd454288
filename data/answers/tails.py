"""Moments beyond plain sums: their tails are summed as series."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...models import Quantile
from ...models.moments import Beside, require_finite
from ...numerics.refinement import moved_on
from ...numerics.tails import LEAST_DECAY, Tail, rest_of
from ...problem import Problem
from ...problem.landmarks import Landmarks
from . import agents

MOST_IN_A_TAIL = 0.1
"""Of the mass. With more beyond the first shell toward a cut, that is not yet the tail."""
AGREES = 3e-7
"""A mean under g that is this close to the reported one, relative to its size, is left alone."""
SHELLS_OF_A_CUT = (0.35, 0.65)
"""Shares of the way from the first cut to the last, in logs. Nearer, the tail may not yet be a
power, and further out it feels the cut."""
LAST_SHELL, SHELLS_OF_A_POLE = 30.0, 0.35
"""Toward a pole, the shells end at this multiple of the least distance, and take up this share of
the way from there to the size of the range, in logs."""


def tails_of(problem: Problem, marks: Sequence[Landmarks]) -> list[Tail]:
    """Toward each cut that has been moved, and toward each pole of a moment."""
    tails = []
    for axis, side, end in problem.cut_ends:
        interval = problem.intervals[axis]
        if folds := interval.folds_moved(side):
            origin = interval.origin(side)
            edges = interval.beyond(side, folds * np.array(SHELLS_OF_A_CUT))
            direction = 2 * side - 1 if end.is_infinite else 1 - 2 * side
            tails.append(Tail(axis, origin, direction, *np.abs(edges - origin)))
    for axis, own in enumerate(marks):
        for at, direction, nearest in own.poles:
            last = LAST_SHELL * nearest
            first = last * (own.scale / last) ** SHELLS_OF_A_POLE
            tails.append(Tail(axis, at, direction, first, last, is_pole=True))
    return tails


class Summed(NamedTuple):
    """What the series of the tails show."""

    growths: dict[tuple[str, Tail, float], float]
    """By moment, tail and sign: the log of the ratio of its shells."""
    errors: dict[str, float]
    added: dict[str, float]
    """Over the plain sum, relative to the mean of the function's size."""
    body: np.ndarray
    """Weights that leave the tails out."""
    of_variables: dict[str, float]
    """By statistic, the mean of its variable. The other entries under its name are of that mean."""

    def _diverging(self) -> list[tuple[str, Tail, float]]:
        return [key for key, growth in self.growths.items() if growth > -LEAST_DECAY]

    def infinite(self) -> dict[str, float]:
        """A mean that diverges both ways is NaN."""
        found: dict[str, float] = {}
        for name, _, sign in self._diverging():
            size = np.nan if name in self.of_variables else np.inf
            found[name] = found.get(name, 0.0) + sign * size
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


def _has_atom(
    problem: Problem, tail: Tail, masses: np.ndarray, held: Mapping[str, np.ndarray]
) -> bool:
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
    fields: Mapping[str, np.ndarray],
    tails: Sequence[Tail],
    held: Mapping[str, np.ndarray],
    noise: float = 0.0,
) -> tuple[dict[str, float], Summed]:
    """The means, with each tail that is a geometric series summed to its end.

    A tail that adds less than the share `noise` to a mean cannot be believed, and is left as it is.
    """
    axes, shares = list(beside.axes.values()), masses / masses.sum()
    means, found = {}, Summed({}, {}, {}, np.ones(masses.shape), {})

    def is_far(tail: Tail) -> bool:
        beyond = 1 - tail.kept(axes[tail.axis])[0]
        return tail.is_pole or beyond @ _along(shares, tail.axis) < MOST_IN_A_TAIL

    tails = list(filter(is_far, tails))
    # A quantile does not feel the tails, and a share feels them only through the mean.
    wanted = [k for k, (x, _) in problem.outputs.statistics.items() if not isinstance(x, Quantile)]
    variables = {
        k: x.shaped for k, x in agents.laws(problem, beside, masses, fields, wanted).items()
    }
    for name, values in (agents.integrands(problem, beside, masses, fields) | variables).items():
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
        require_finite(name, terms, values, beside)
        means[name], found.errors[name] = terms.sum() + beyond, error
        found.added[name] = np.nan_to_num((means[name] - plain) / np.abs(terms).sum(), nan=0.0)
    for name in variables:
        found.of_variables[name] = means.pop(name)
        found.errors[name] /= abs(found.of_variables[name]) or 1.0
    return means, found
