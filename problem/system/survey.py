"""What a system's equations show at the guess: where they fail, and where they need care."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...models import InputError
from ...models.arrays import Array
from ...models.declared.functions import Term, describe_point
from .. import scan
from ..expressions import degree_of, in_order
from ..form import Formula
from . import faults
from .ends import operator_of, reflecting_ends
from .equations import Equations, Numbers, Terms

STEP = 1e-4
"""For the derivatives of the guess, as a share of a range. A guess may be a root, with no exact
derivative on an end, and need only be roughly right."""
SAMPLES = {1: 2**15, 2: 2**10}
"""Along a line, by the number of states."""
ACROSS = (0.382, 0.707)
"""Where lines run across the other state."""
BREAK_STEPS = {"jump": 1e-9, "kink": 1e-6}
"""Shares of a range over which a break must still show. Rounding does not."""
MOST_FEATURES = {1: 12, 2: 3}
"""By the number of states. Each costs the grid a cluster of nodes."""


class Marks(NamedTuple):
    """Along one state, in shares of its range."""

    lengths: tuple[float, float]
    """At each end, the distance over which the equations change."""
    singular: tuple[bool, bool]
    """At each end, whether an equation is not finite, or the guess rises like a root."""
    degenerate: tuple[bool, bool]
    """At each end, whether an equation's highest derivative drops out."""
    features: list[scan.Feature]


def crowded_points(places: Sequence[float], depths: np.ndarray, cells: int) -> np.ndarray:
    """Even points of the unit range, and more at these distances to either side of each place."""
    around = [at + side * depths for at in places for side in (-1, 1)]
    return np.unique(np.concatenate([np.linspace(0, 1, cells + 1), *around]).clip(0, 1))


def guessed_terms(
    equations: Equations, shares: Sequence[np.ndarray], numbers: Numbers | None = None
) -> dict[Term, np.ndarray]:
    """The guess at some points, with its derivatives by differences a little inside the box."""
    numbers = numbers or equations.guessed_numbers
    centre = np.clip(shares, 2 * STEP, 1 - 2 * STEP)

    def along(axes: tuple[int, ...], at: np.ndarray) -> np.ndarray:
        if not axes:
            return equations.guess(list(at), numbers)
        move = STEP * np.eye(equations.count)[axes[0], :, None]
        return (along(axes[1:], at + move) - along(axes[1:], at - move)) / (2 * STEP)

    kinds = {x.axes for x in equations.terms}
    found = {axes: along(axes, centre if axes else np.array(shares)) for axes in kinds}
    for axes in filter(None, kinds):
        # What is left of a constant by rounding is no slope.
        found[axes][abs(found[axes]) < 1e-15 * abs(found[()]) / STEP ** len(axes)] = 0
    return {x: found[x.axes][equations.unknowns.index(x.unknown)] for x in equations.terms}


def _first_failure(equations: Equations, formula: Formula, point: dict[str, np.ndarray]) -> Formula:
    """The first definition on the way to a function that is not finite."""
    problem = equations.local
    named = {
        x.expr: x
        for x in (*problem.outputs.constants.values(), *problem.outputs.definitions.values())
    }
    on_the_way = (named[x] for x in in_order([formula.expr]) if x in named)
    return next(
        (x for x in on_the_way if not np.isfinite(problem.evaluate(x, point)).all()), formula
    )


def require_finite(equations: Equations, axes: Sequence[np.ndarray]) -> None:
    """Refuse a guess at which an equation is not finite, where that equation has to hold."""
    problem, shares = equations.local, [x.ravel() for x in np.meshgrid(*axes, indexing="ij")]
    points = equations.points(shares, guessed_terms(equations, shares), equations.guessed_numbers)
    holds = {x.label: np.ones(shares[0].size, bool) for x in equations.inside.values()}
    for (axis, side, unknown), equation in equations.on_ends.items():
        holds[equation.label] = shares[axis] == side
        holds[equations.inside[unknown].label] &= shares[axis] != side
    for label, residual in equations.residuals.items():
        if (bad := holds[label] & ~np.isfinite(problem.evaluate(residual, points))).any():
            point = {name: x[[bad.argmax()]] for name, x in points.items()}
            culprit = _first_failure(equations, residual, point)
            on_ends = np.isin(np.array(shares)[:, bad], (0, 1)).any(axis=0).all()
            raise InputError(
                f"At the guess, {label} is not finite at "
                f"{describe_point({x: point[x] for x in problem.states}, 0)}: {culprit.label} is "
                f"{problem.evaluate(culprit, point)[0]}. "
                + (
                    "Give a residual for that end in boundaries, to take the equation's place."
                    if on_ends and any(x.label == label for x in equations.inside.values())
                    else "Start from a guess at which it is."
                )
            )


def _require_conditions(equations: Equations) -> None:
    """Refuse a condition that cannot be called, or whose point can never be in the box."""

    def read(place: np.ndarray) -> tuple[Terms, Terms]:
        terms = guessed_terms(equations, list(place[:, None]))
        return {k: x[0] for k, x in terms.items()}, dict.fromkeys(terms, 0 * place)

    numbers = equations.guessed_numbers
    found = equations.conditions(read, numbers)
    moved = equations.conditions(read, {k: x + 1e-3 * (x or 1) for k, x in numbers.items()})
    pairs = zip(found.calls, moved.calls, strict=False)
    for call in (x for x, y in pairs if x.excess > 0 and np.array_equal(x.shares, y.shares)):
        raise InputError(
            f"A point is outside the box: {faults.described(equations, numbers, call)}."
        )


def _held_terms(equations: Equations) -> Terms:
    """The guess in the middle of the box. No derivative is zero, which would hide its factor."""
    found = guessed_terms(equations, [np.full(1, 0.382)] * equations.count)
    return {x: y[0] or 1e-3 * (found[Term(x.unknown)][0] or 1.0) for x, y in found.items()}


def _is_break(line: scan.Line, at: float, step: float, size: float) -> bool:
    """Whether it is no rounding, and no pole that comes of the values held."""
    near, far = (line(at + x * (np.arange(8) - 3.5)) for x in (step, 30 * step))
    bends = np.abs(np.diff(near, 2))
    is_pole = np.abs(near).max() > 10 * np.abs(far).max()
    return not is_pole and bends[2:4].max() > 20 * bends[[0, -1]].max() + 1e-13 * size


def _features_along(
    equations: Equations, residual: Formula, held: Mapping[str, Array], state: str
) -> list[scan.Feature]:
    if degree_of(residual.expr, state) <= 2:
        return []
    problem, (low, high) = equations.local, equations.problem.box[state]
    samples = scan.sample_points(low, high, SAMPLES[equations.count])
    samples = samples[np.minimum(samples - low, high - samples) > 1e-7 * (high - low)]

    def line(x: np.ndarray, factor: float = 1.0) -> np.ndarray:
        at = {state: x} | {k: np.float64(factor * y) for k, y in held.items() if k != state}
        return np.nan_to_num(problem.evaluate(residual, at), posinf=0, neginf=0)

    pins = scan.pins_of(
        lambda x: residual.program({**held, state: x}, problem.values), samples[::16]
    )
    # Terms that cancel leave more rounding than the residual's own size would suggest.
    lift, found = 30 * max(np.median(np.abs(line(samples[::16], x))) for x in (1, 0.9)), []
    for at, width, kind in scan.features_of(lambda x: line(x) + lift, samples, pins):
        if kind == "bump" or _is_break(line, at, (high - low) * BREAK_STEPS[kind], lift):
            found.append(scan.Feature((at - low) / (high - low), width / (high - low), kind))
    return found


def _features(equations: Equations, axis: int, terms: Terms) -> list[scan.Feature]:
    """The jumps, kinks and narrow bumps that the equations have along a state, on every line."""
    state, numbers, lines = equations.states[axis], equations.guessed_numbers, []
    for across in ACROSS[: equations.count]:
        held = equations.named([np.float64(across)] * equations.count, terms, numbers)
        residuals = (equations.residuals[x.label] for x in equations.inside.values())
        found = (_features_along(equations, x, held, state) for x in residuals)
        lines.append(scan.merged([x for each in found for x in each]))
    shared = [x for x in lines[0] if any(scan.coincide(x, other) for other in lines[-1])]
    return shared[: MOST_FEATURES[equations.count]]


def _end(equations: Equations, axis: int, side: int, terms: Terms) -> tuple[float, bool, bool]:
    depths = np.append(0, np.geomspace(1e-6, 0.5, 60))
    shares = [
        abs(side - depths) if k == axis else ACROSS[0] + 0 * depths for k in range(equations.count)
    ]
    held = {term: np.full(depths.size, x) for term, x in terms.items()}
    inside = list(equations.inside.values())
    found = equations.linearised(inside, shares, held, equations.guessed_numbers)
    near = [
        np.where(k == axis, abs(side - np.array([2e-4, 6e-4])), 0.5) for k in range(len(shares))
    ]
    slopes = [abs(x) for k, x in guessed_terms(equations, near).items() if k.axes == (axis,)]
    is_steep = any(x[0] > 1.2 * x[1] for x in slopes)
    if is_steep or not all(np.isfinite(x.value + 0 * depths)[0] for x in found.values()):
        return depths[1], True, False
    lengths, degenerate = [0.5], False
    for unknown in equations.unknowns:
        operator = operator_of(equations, unknown, found, depths.shape)
        b, a = abs(operator.drifts[axis]), abs(operator.diffusions[axis])
        degenerate |= bool(a.any() and a[0] <= 1e-12 * a.max())
        for f in (x for x in (a, b, abs(operator.discount)) if x[0] > 1e-12 * x.max()):
            lengths += [*depths[(f < f[0] / 2) | (f > 2 * f[0])][:1].clip(1e-5)]
        if (axis, side, unknown) in reflecting_ends(equations) and a[0] and b[0]:
            lengths.append(max(a[0] / b[0], 1e-4))
    return float(min(lengths)), False, degenerate


def marks_of(equations: Equations) -> list[Marks]:
    """Along each state, after a check of the guess."""
    require_finite(equations, [np.linspace(0, 1, 201 // equations.count**2)] * equations.count)
    _require_conditions(equations)
    terms, found = _held_terms(equations), []
    with np.errstate(all="ignore"):
        for axis in range(equations.count):
            low, high = (_end(equations, axis, side, terms) for side in (0, 1))
            equations.singular[axis] = low[1], high[1]
            found.append(
                Marks(
                    (low[0], high[0]),
                    (low[1], high[1]),
                    (low[2], high[2]),
                    _features(equations, axis, terms),
                )
            )
    return found
