"""What a system's linearised equations say about their ends."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...models import NotConverged
from ...models.declared.functions import Term
from ...models.quadrature import running_integral
from ..linearization import Linear
from .equations import Equations, Numbers, Place, Terms

FAR_ORDER, HIGHEST_ORDER = 2, 6
"""Of the difference that vanishes at an open end. The first is for an end that is only far out."""
LEAST_REACH = 2.5
"""The log of the factor by which a change at an open end fades on its way to the middle."""
STEADY = (0.55, 1.8)
"""A diffusion that changes by a factor in this range, from an end to the middle, is taken to be
steady: the end is then an ordinary point, which needs a condition."""


class Operator(NamedTuple):
    """An unknown's equation, linearised in that unknown, on the unit box.

    With `sign` it reads like a process: diffusion u'' + drift u' - discount u, along each axis.
    """

    sign: float
    discount: np.ndarray
    drifts: list[np.ndarray]
    diffusions: list[np.ndarray]

    def rate(self) -> np.ndarray:
        """How fast the equation acts on a change that is as wide as the box."""
        return np.abs([self.discount, *self.drifts, *self.diffusions]).sum(axis=0)


def operator_of(
    equations: Equations, unknown: str, found: Mapping[str, Linear], shape: tuple[int, ...]
) -> Operator:
    slopes, axes = found[equations.inside[unknown].label].slopes, range(equations.count)

    def of(*along: int) -> np.ndarray:
        slope = slopes.get(Term(unknown, along), 0.0) + np.zeros(shape)
        return np.where(np.isfinite(slope), slope, 0.0)

    level, firsts, seconds = of(), [of(k) for k in axes], [of(k, k) for k in axes]
    votes = [np.sign(seconds).sum()]
    for axis, b in enumerate(firsts):
        if (drift := equations.drifts.get(axis)) and drift.label in found:
            votes.append(np.nansum(np.sign(b * found[drift.label].value)))
        # An equation of first order carries its one condition into the box.
        given = [(axis, side, unknown) in equations.on_ends for side in (0, 1)]
        if b.min() * b.max() >= 0:
            votes.append((given[1] - given[0]) * np.sign(b.sum()))
    sign = float(np.sign(next((x for x in (*votes, -np.sign(level).sum()) if x), 1.0)))
    return Operator(sign, -sign * level, [sign * b for b in firsts], [sign * a for a in seconds])


class Closure(NamedTuple):
    """At an open end, the solution that stays smooth: a difference of this order vanishes."""

    order: int
    spacing: float
    depth: float
    """The distance from the end over which the solutions that this rules out fade."""


def vanishing_weights(depths: np.ndarray) -> np.ndarray:
    """The highest divided difference on these points, scaled to weigh the first by one."""
    gaps = (depths[:, None] - depths) / depths[-1] + np.eye(depths.size)
    return gaps[0].prod() / gaps.prod(axis=1)


def _growth(a: np.ndarray, outward: np.ndarray, discount: np.ndarray) -> np.ndarray:
    """The rate at which the equation's free solution grows toward an end."""
    root = np.sqrt(np.maximum(outward**2 + 4 * a * discount, 0))
    with np.errstate(all="ignore"):
        found = np.where(outward > 0, 2 * discount / (outward + root), (root - outward) / (2 * a))
    return np.nan_to_num(found, nan=1e12, posinf=1e12).clip(0, 1e12)


def closure_of(
    equations: Equations,
    unknown: str,
    operator: Operator,
    shares: np.ndarray,
    axis: int,
    side: int,
    strict: bool,
) -> Closure | None:
    """None where the equation itself leaves no choice. `operator` is on a tensor grid."""
    depths = np.abs(shares - side)[:: 1 - 2 * side]
    a, b, discount = (
        np.moveaxis(x, axis, 0).reshape(depths.size, -1)[:: 1 - 2 * side]
        for x in (abs(operator.diffusions[axis]), operator.drifts[axis], operator.discount)
    )
    outward = b * (2 * side - 1)
    if not a.any() and (outward[0] <= 0).all():
        return None
    growth = np.median(_growth(a, outward, discount), axis=1)
    size = np.median(a if a.any() else abs(b), axis=1)
    if size[0] <= 1e-10 * size.max() and np.median(outward[0]) <= 1e-10 * abs(b).max():
        return None
    change = np.interp(0.5, depths, size) / (size[0] or 1.0)
    reach = np.interp(0.5, depths, running_integral(growth, depths))
    if (
        strict
        and reach < LEAST_REACH
        and np.median(outward[0]) >= 0
        and STEADY[0] < change < STEADY[1]
    ):
        raise NotConverged(
            f"A condition is missing: the equation of {unknown} does not decide it at the open "
            f"{('lower', 'upper')[side]} end of {equations.states[axis]}, which the state can "
            "reach. Give a residual there, or let it reflect."
        )
    length = min(1.0, size[0] * depths[1] / (abs(size[1] - size[0]) + 1e-300))
    depth = 1 / (growth[0] + 1e-300)
    order = FAR_ORDER if length < 4 * depth else min(round(0.8 * length / depth), HIGHEST_ORDER)
    return Closure(order, max(min(depth / 2, length / 32), 1e-12), depth)


def closures_of(
    equations: Equations,
    operators: Mapping[str, Operator],
    axes: Sequence[np.ndarray],
    strict: bool = True,
) -> dict[Place, Closure]:
    found = {
        (axis, side, x): closure_of(equations, x, operators[x], axes[axis], axis, side, strict)
        for axis, side, x in open_ends(equations)
    }
    return {place: closure for place, closure in found.items() if closure}


def raised(closures: Mapping[Place, Closure], change: int) -> dict[Place, Closure]:
    return {place: x._replace(order=x.order + change) for place, x in closures.items()}


def reflection(operator: Operator, axis: int, side: int, length: float) -> np.ndarray:
    """How firmly a wall holds the slope at zero, against changes of this length.

    It is zero where the state cannot reach the wall, and so the equation alone holds there.
    """
    outward = np.maximum(operator.drifts[axis] * (2 * side - 1), 0)
    return np.abs(operator.diffusions[axis]) / length + 2 * outward


def holding_slope(
    equations: Equations, term: Term, shares: Sequence[np.ndarray], terms: Terms, numbers: Numbers
) -> np.ndarray:
    """Toward the slope at which a state with no volatility stands still; NaN where none does.

    On the way to a solution a control may drive the state out of the box, and this holds it in.
    """
    own, steeper = (
        operator_of(
            equations,
            term.unknown,
            equations.linearised(
                equations.motion, shares, {**terms, term: x * terms[term]}, numbers
            ),
            terms[term].shape,
        )
        for x in (1.0, 1.01)
    )
    axis = term.axes[0]
    with np.errstate(all="ignore"):
        change = 0.01 * own.drifts[axis] / (own.drifts[axis] - steeper.drifts[axis])
    is_steered = (own.diffusions[axis] == 0) & (abs(change) < 1e6)
    return np.where(is_steered, terms[term] * (1 + change).clip(0.5, 2), np.nan)


def _ends_without_residual(equations: Equations) -> list[Place]:
    return [
        (axis, side, x)
        for axis, side in np.ndindex(equations.count, 2)
        for x in equations.unknowns
        if equations.order(x, axis) and (axis, side, x) not in equations.on_ends
    ]


def reflecting_ends(equations: Equations) -> list[Place]:
    return [x for x in _ends_without_residual(equations) if not equations.is_open(*x[:2])]


def open_ends(equations: Equations) -> list[Place]:
    return [x for x in _ends_without_residual(equations) if equations.is_open(*x[:2])]
