"""The controls under which one state stands still, as it does where a constraint binds.

They are the best ones at some other slope of v, which includes the constraint's multiplier. The
drift rises with that slope, so it can be bracketed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..models import InputError
from .form import Problem
from .hamiltonian import CLEARLY_BETTER, REACH, Hamiltonian, Local, Terms, part

Built = TypeVar("Built")
Respond = Callable[[Local, np.ndarray], Terms]
"""The best controls at some points, near given ones."""

GROWTH = 8
"""The factor between the slopes that are tried for a bracket."""
SHRINKINGS, WIDENINGS = 6, 40
"""How often a slope of the wrong sign is divided by it, and how often one is then multiplied."""
MULTIPLIER_ROUNDS = 15
"""Of bisection for the slope, where several controls must share out the effort to stand still."""
TURNS = 5
"""Of finding the slope at which two peaks tie. Each squares its error."""
MOST_CHORDS = 60
"""Every third is a bisection, so the bracket shrinks at least a million times."""
NO_DRIFT = 1e-13
"""Relative to the drifts that bracket it, a smaller one is rounding."""
NEARLY_STILL = 0.01
"""A share of the outward drift under half the slope. Below it, a constraint is taken to bind."""
FLAT = 1e12
"""Times v's slope over the range: a curvature at which no risk is taken."""


class Response(NamedTuple):
    slopes: np.ndarray
    terms: Terms


def _either(test: np.ndarray, one: Response, other: Response) -> Response:
    return Response(np.where(test, one[0], other[0]), np.where(test, one[1], other[1]))


def curvature_forcing_zero_volatility(
    hamiltonian: Hamiltonian, at: Local, axis: int, on_end: np.ndarray
) -> Local:
    """The curvature of v to choose by: on an end that constrains, any volatility would leave."""
    problem = hamiltonian.problem
    (low, high), name = problem.intervals[axis].box, problem.derivative(axis, axis)
    size = np.abs(at[problem.derivative(axis)]) / (high - low) + np.abs(at["v"]) / (high - low) ** 2
    return {name: np.where(on_end, -FLAT * (size + 1e-30), at[name])}


class CannotStay(InputError):
    """No control keeps to a constraint, on one side of one axis."""

    axis: int
    side: int


def cannot_stay(problem: Problem, axis: int, side: int, where: str, cause: str) -> CannotStay:
    error = CannotStay(
        f"No control keeps {problem.states[axis]} inside at {where}: {cause}. Is the limit beyond "
        'the natural one? Move it in, or let that end "reflect".'
    )
    error.axis, error.side = axis, side
    return error


def with_feasible_cuts(problem: Problem, build: Callable[[Problem], Built]) -> Built:
    """What `build` makes of the problem, with a reflecting cut wherever one is needed.

    Where controls move a state, they must keep it inside its cuts, since they would exploit the
    free push of a wall. But a cut reflects if they cannot.
    """
    while True:
        try:
            return build(problem)
        except CannotStay as error:
            end = problem.intervals[error.axis].ends[error.side]
            if not end.is_cut or end.kind != "constraint":
                raise
            problem = problem.with_end(error.axis, error.side, end._replace(kind="slope"))


class Standstill:
    def __init__(self, hamiltonian: Hamiltonian, axis: int, respond: Respond) -> None:
        problem = hamiltonian.problem
        self.hamiltonian, self.axis, self.respond = hamiltonian, axis, respond
        self.slope = problem.derivative(axis)
        self.row = hamiltonian.row[problem.process.drift[axis].label]
        self.count = len(hamiltonian.names)
        self.steers = np.array([x in problem.process.drift[axis].reads for x in hamiltonian.names])
        """For each control, whether this drift reads it."""

    def turned(self, at: Local, start: Response, inward: np.ndarray) -> Response:
        """Responses whose drift has the sign `inward`, at slopes that lie ever further that way."""
        slopes, terms = start.slopes.copy(), start.terms.copy()
        speeds, first = np.abs(terms[self.row]) + 1e-300, start.terms[: self.count]
        sizes = np.abs(slopes) + (slopes == 0) * (np.abs(terms[-1]) + speeds) / speeds
        # A slope of the other sign first shrinks toward zero, and grows again beyond it.
        delays = (inward * slopes < 0) * (SHRINKINGS + 2.0)
        for turn in range(SHRINKINGS + WIDENINGS):
            if not (k := np.flatnonzero(~(inward * terms[self.row] >= 0))).size:
                return Response(slopes, terms)
            shrinks = (inward[k] * slopes[k] < 0) & (turn < SHRINKINGS)
            slopes[k] = np.where(
                shrinks, slopes[k] / GROWTH, inward[k] * sizes[k] * GROWTH ** (turn + 1 - delays[k])
            )
            # Any other control starts anew. If it ran away, its rounding would hide the choice.
            near = np.where(self.steers[:, None], terms[: self.count, k], first[:, k])
            self.hamiltonian.cap = max(self.hamiltonian.cap, 4 * np.abs(near).max())
            terms[:, k] = self.respond(part(at, k) | {self.slope: slopes[k]}, near)
        # The drift may only tend to zero, as a control tends to its bound.
        low, high = self.hamiltonian.bounds(here := part(at, k) | {self.slope: slopes[k]})
        controls, sizes = terms[: self.count, k], np.abs(start.terms[: self.count, k])
        for bound in (low, high):
            controls = np.where(np.abs(controls - bound) < 1e-6 * sizes, bound, controls)
        terms[:, k] = last = self.hamiltonian.terms(here, controls)
        outward = ~(inward[k] * last[self.row] >= -NO_DRIFT * speeds[k])
        if (failed := outward | ~np.isfinite(last[:-1]).all(axis=0)).any():
            point = int(failed.argmax())
            cause = f"its drift is {last[self.row, point]:.3g} at best"
            cause = cause if outward[point] else "staying has a payoff that is not finite"
            side, where = int(inward[k][point] < 0), self.hamiltonian.where(here, point)
            raise cannot_stay(self.hamiltonian.problem, self.axis, side, where, cause)
        terms[self.row, k] = 0
        return Response(slopes, terms)

    def between(self, at: Local, one: Response, other: Response, rounds: int = 0) -> Response:
        """The response with no drift, from two with drifts of opposite signs.

        `rounds` of bisection find the slope too. One control alone needs none, as its value follows
        from the drift.
        """
        row, count = self.row, self.count
        rounding = NO_DRIFT * (np.abs(one.terms[row]) + np.abs(other.terms[row]))
        for turn in range(rounds + 1 + MOST_CHORDS):
            span = one.terms[row] - other.terms[row]
            share = one.terms[row] / np.where(span == 0, 1, span)
            # The chord alone can creep up on the root from one side.
            halves = turn % 3 < 2 if turn < rounds else (turn - rounds) % 3 == 2
            share = np.full(span.size, 0.5) if halves else share
            here = at | {self.slope: one.slopes + share * (other.slopes - one.slopes)}
            controls = one.terms[:count] + share * (other.terms[:count] - one.terms[:count])
            terms = (self.respond if turn < rounds else self.hamiltonian.terms)(here, controls)
            found = Response(here[self.slope], terms)
            if turn >= rounds and (np.abs(terms[row]) <= rounding).all():
                break
            like_one = terms[row] * one.terms[row] > 0
            one, other = _either(like_one, found, one), _either(like_one, other, found)
        found.terms[row] = 0
        return found

    def _mixed(self, one: Response, other: Response) -> tuple[Terms, np.ndarray]:
        """The shares of time in two responses that leave no drift; and the slope of a tie."""
        rests = [x.terms[-1] - x.terms[self.row] * x.slopes for x in (one, other)]
        span = one.terms[self.row] - other.terms[self.row] + 1e-300
        share = one.terms[self.row] / span
        terms = one.terms + share * (other.terms - one.terms)
        terms[self.row], terms[-1] = 0, rests[0] + share * (rests[1] - rests[0])
        return terms, (rests[1] - rests[0]) / span

    @np.errstate(all="ignore")
    def or_by_turns(self, at: Local, still: Terms, rising: Response, falling: Response) -> Terms:
        """With a fixed cost, to act and to rest by turns can be better than any one control.

        The turns may be as short as one likes, so the state stands still, and each function has
        its mean over the two (a relaxed control). Both are best at the slope at which they tie.
        """
        mixed, slopes = self._mixed(rising, falling)
        k = np.flatnonzero(mixed[-1] - still[-1] > CLEARLY_BETTER * np.abs(still[-1]))
        if not k.size:
            return still
        at, slopes = part(at, k), slopes[k]
        rising, falling = (Response(x.slopes[k], x.terms[:, k]) for x in (rising, falling))
        for _ in range(TURNS):
            for near in (rising, falling):
                here = at | {self.slope: slopes}
                found = Response(slopes, self.respond(here, near.terms[: self.count]))
                rising = _either(found.terms[self.row] > 0, found, rising)
                falling = _either(found.terms[self.row] < 0, found, falling)
            mixed, slopes = self._mixed(rising, falling)
        still[:, k] = np.where(mixed[-1] > still[-1, k], mixed, still[:, k])
        return still


def kept_inside(
    hamiltonian: Hamiltonian, at: Local, near: np.ndarray, axis: int, side: int, reach: float
) -> tuple[Terms, np.ndarray]:
    """The best choice on an end that constrains, and the slope of v at which it stays unforced.

    That slope is NaN where the constraint is far from binding.
    """
    inward, slopes = 1 - 2 * side, np.full(near.shape[1], np.nan)
    if hamiltonian.problem.process.volatility[axis].label in hamiltonian.row:
        at = at | curvature_forcing_zero_volatility(hamiltonian, at, axis, np.array(True))
    standstill = Standstill(hamiltonian, axis, partial(hamiltonian.best, reach=reach))
    own, terms = at[standstill.slope], hamiltonian.best(at, near, reach=reach)
    lax = own - inward * np.abs(own) / 2
    loose = Response(
        lax, standstill.respond(at | {standstill.slope: lax}, terms[: standstill.count])
    )
    if (k := np.flatnonzero(inward * loose.terms[standstill.row] < 0)).size:
        here = part(at, k)
        tight = standstill.turned(here, Response(own[k], terms[:, k]), np.full(k.size, inward))
        still = standstill.between(
            here, Response(lax[k], loose.terms[:, k]), tight, MULTIPLIER_ROUNDS
        )
        slopes[k] = still.slopes
        # So near to standing still, the state is taken to: mass then sits on the end itself.
        binds = (
            inward * terms[standstill.row, k]
            < -NEARLY_STILL * inward * loose.terms[standstill.row, k]
        )
        terms[:, k[binds]] = still.terms[:, binds]
    return terms, slopes


def staying(
    hamiltonian: Hamiltonian, at: Local, controls: np.ndarray, axis: int, side: int
) -> np.ndarray:
    """These controls, on an end that constrains; but where they would leave, the best that stay."""
    process, count, inward = hamiltonian.problem.process, len(controls), 1 - 2 * side
    risk = hamiltonian.row.get(process.volatility[axis].label)

    def respond(at: Local, near: np.ndarray) -> Terms:
        if risk is not None:
            at = at | curvature_forcing_zero_volatility(hamiltonian, at, axis, np.array(True))
        return hamiltonian.best(at, near)

    terms = hamiltonian.terms(at, controls)
    if risk is not None and terms[risk].any():
        terms = respond(at, controls)
    if process.drift[axis].label not in hamiltonian.row:
        return terms[:count]
    standstill = Standstill(hamiltonian, axis, respond)
    if (k := np.flatnonzero(inward * terms[standstill.row] < 0)).size:
        here, leaving = part(at, k), Response(at[standstill.slope][k], terms[:, k])
        tight = standstill.turned(here, leaving, np.full(k.size, inward))
        rounds = MULTIPLIER_ROUNDS * (count > 1)
        terms[:, k] = standstill.between(here, leaving, tight, rounds).terms
    return terms[:count]


def best_feasible(
    hamiltonian: Hamiltonian, at: Local, first: np.ndarray, reach: float
) -> tuple[Terms, np.ndarray]:
    """The best controls at any points, also on a constraint; and where they have no best value."""
    problem, reach = hamiltonian.problem, min(reach, hamiltonian.farthest)
    # A search is only as sharp as its range is short, so that widens where it must.
    own = reach if len(hamiltonian.ruled) == len(first) else min(reach, REACH)
    terms = hamiltonian.best(at, first, reach=own)
    held = np.asarray(hamiltonian.held_back(at, terms, first, own).any(axis=0))
    while own < reach and (k := np.flatnonzero(held)).size:
        own, here = min(10 * own, reach), part(at, k)
        terms[:, k] = hamiltonian.best(here, first[:, k], reach=own)
        held[k] = hamiltonian.held_back(here, terms[:, k], first[:, k], own).any(axis=0)
    for axis, side, end in problem.ends:
        if end.kind == "constraint" and problem.process.drift[axis].label in hamiltonian.row:
            interval = problem.intervals[axis]
            if (k := np.flatnonzero(at[interval.name] == interval.extent[side])).size:
                terms[:, k], _ = kept_inside(
                    hamiltonian, part(at, k), first[:, k], axis, side, reach
                )
                held[k] = False
    return terms, held
