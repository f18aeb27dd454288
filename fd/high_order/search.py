"""Finding a system's solution on one grid: from the guess, or from another grid's."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...models import NotConverged
from ...numerics import newton
from ...numerics.newton import Manner, Outcome, Point
from ...numerics.stencils import interpolated
from ...problem.system import faults
from ...problem.system.ends import Closure, open_ends
from ...problem.system.equations import Equations, Place
from ...problem.system.survey import require_finite
from . import numbers
from .scheme import Scheme, Solution

FROM_AFAR = Manner(0.3, most=70)
"""A first step of false time that moves the guess by about a quarter of the way."""
BOLDLY = Manner(1.0, guarded=False, damped=False, most=150)
"""For equations with a max or a min, whose steps need not shrink while the branches move."""
FROM_NEARBY = (
    Manner(most=20),
    BOLDLY._replace(time=np.inf, most=30),
    Manner(1.0, guarded=False, most=40),
)
NUDGE = 0.02
"""The share by which the guess is moved, to see whether the answer hangs on it."""
APART = 1e-3
"""Solutions that differ by more than this share are two."""


class Solved(NamedTuple):
    scheme: Scheme
    point: Point
    converged: bool = True

    @property
    def is_solution(self) -> bool:
        return self.converged and self.point.context.conditions.is_inside

    @property
    def solution(self) -> Solution:
        return self.scheme.solution(self.point)


class Route(NamedTuple):
    """One way from a start to a solution."""

    manner: Manner | None
    """None for continuation."""
    release: Callable[[Scheme, Point], Outcome] | None = None
    """How the numbers are found, if the functions are first solved with those held."""
    propped: bool = True
    is_finer: bool = False
    """Whether it takes more nodes, for a solution too steep for the coarsest grid."""
    reach: float = 2.0
    """The factor by which a range may grow."""
    local_time: bool = False
    """Whether each node steps at its own pace, which suits equations of very uneven size."""
    confined: bool = True
    """Whether the conditions' points must stay in the box on the way."""

    def take(self, equations: Equations, start: Solution) -> Solved | None:
        """Where it ends, solution or not; None if it cannot begin."""
        scheme = Scheme(equations, start, False, propped=self.propped)
        scheme.holds_numbers, scheme.is_confined = bool(self.release), self.confined
        scheme.has_local_time, scheme.reach = self.local_time, self.reach
        if not (point := scheme.origin()):
            return None
        if self.manner is None:
            return Solved(scheme, *newton.continued(scheme, point))
        outcome, scheme.holds_numbers = newton.solve(scheme, point, self.manner), False
        if not self.release:
            return Solved(scheme, *outcome)
        if not (outcome.converged and (point := scheme.at(outcome.point.x))):
            return None
        return Solved(scheme, *self.release(scheme, point))


def _routes(equations: Equations) -> Iterator[tuple[Route, dict[str, float]]]:
    """Those that keep near the guess come first, since far from it there may be other roots."""
    guesses, others = equations.guessed_numbers, equations.other_numbers()
    larger = [x for x in others if equations.widths(x).max() > 1]
    near = [guesses, *(x for x in others if x not in larger)] if guesses else []
    freely = Route(FROM_AFAR, numbers.together, confined=False)
    yield from ((freely, x) for x in near)
    yield Route(FROM_AFAR), guesses
    yield from ((Route(FROM_AFAR, numbers.nested), x) for x in near)
    yield from ((freely, x) for x in larger)
    if larger:
        yield freely._replace(reach=np.inf), guesses
    yield Route(FROM_AFAR, local_time=True), guesses
    yield Route(FROM_AFAR._replace(most=120), is_finer=True), guesses
    for manner in (BOLDLY, FROM_AFAR._replace(guarded=False), Manner(guarded=False), None):
        for propped in (True, False)[: 1 + bool(open_ends(equations))]:
            yield Route(manner, propped=propped), guesses


def require_regular(scheme: Scheme, point: Point) -> None:
    if (direction := newton.null_direction(scheme, point)) is not None:
        moves = np.abs(scheme.split(direction)[0]).reshape(len(scheme.unknowns), -1).max(axis=1)
        sizes = np.append(moves, np.abs(direction[scheme.start.values.size :]))
        names = zip([*scheme.unknowns, *scheme.start.numbers], sizes, strict=True)
        raise faults.singular([name for name, x in names if x > 1e-3])


def _require_sound(scheme: Scheme, point: Point) -> None:
    faults.require_ordered(scheme.equations, point.context.numbers)
    faults.require_inside(scheme.equations, point.context.numbers, point.context.conditions.calls)


def _diagnose(failed: list[Solved]) -> None:
    """Raise the cause for which these routes failed, if it can be told."""
    for each in (x for x in failed if x.converged):
        _require_sound(*each[:2])
    for each in failed:
        faults.require_ordered(each.scheme.equations, each.point.context.numbers)
    # Singular at one place only, the Jacobian shows a fold, and no missing condition.
    for scheme, point, _ in failed[:1]:
        if (origin := scheme.origin()) and newton.null_direction(scheme, origin) is not None:
            require_regular(scheme, point)


def from_guess(
    equations: Equations, coarse: list[np.ndarray], finer: list[np.ndarray]
) -> tuple[Solved, Route]:
    """Upwinded: in false time, by Newton's steps alone, and at last by continuation."""
    require_finite(equations, coarse)
    failed = list[Solved]()
    for route, start in _routes(equations):
        axes = finer if route.is_finer else coarse
        guess = equations.guess(np.meshgrid(*axes, indexing="ij"), start)
        found = route.take(equations, Solution(axes, guess, start))
        if found and found.is_solution:
            _require_sound(*found[:2])
            require_regular(*found[:2])
            return found, route
        failed += [found] if found else []
    _diagnose(failed)
    raise NotConverged(
        "Newton's method found no solution from the guess, in pseudo-time or by continuation. "
        "There may be none at these parameters; if there is, give a closer guess."
    )


def distance(equations: Equations, one: Solution, other: Solution) -> float:
    """On one grid: the largest relative gap of a function or a number."""
    pairs = [
        *zip(one.values, other.values, strict=True),
        *zip(one.numbers.values(), other.numbers.values(), strict=True),
    ]
    floors = 1e-6 * np.append(equations.guessed_sizes, equations.number_sizes)
    return max(
        np.abs(x - y).max() / (np.abs(x).max() + least)
        for (x, y), least in zip(pairs, floors, strict=True)
    )


def from_nearby_guesses(found: Solved, route: Route) -> Iterator[Solved]:
    """The other solutions that a route ends at if its start is moved a little, to either side."""
    start, equations = found.scheme.start, found.scheme.equations
    bump = np.prod(np.sin(np.pi * np.array(found.scheme.shares)) ** 4, axis=0)
    sizes = np.array([np.abs(x) if x.any() else x + 1 for x in start.values])
    for share in (NUDGE, -NUDGE):
        moved = {name: x + share * (abs(x) or 1.0) for name, x in start.numbers.items()}
        other = route.take(
            equations, Solution(start.axes, start.values + share * bump * sizes, moved)
        )
        if (
            other
            and other.is_solution
            and distance(equations, found.solution, other.solution) > APART
        ):
            yield other


def from_solution(
    equations: Equations,
    near: Solution,
    axes: list[np.ndarray],
    accurate: bool,
    closures: Mapping[Place, Closure],
    tries: int = 4,
) -> Solved | None:
    """On other nodes, or at another order. Beside a singular end, only a plain start may do."""
    for width, manner in zip((6, 2, 6, 2)[:tries], (FROM_NEARBY[0], *FROM_NEARBY), strict=False):
        values = interpolated(near.values, near.axes, axes, width)
        scheme = Scheme(equations, Solution(axes, values, near.numbers), accurate, closures)
        if (start := scheme.origin()) and (
            outcome := newton.solve(scheme, start, manner)
        ).converged:
            _require_sound(scheme, outcome.point)
            return Solved(scheme, outcome.point)
    return None
