"""Where a jump leads from some points, with what chances, and at what cost.

The agent sees the draws, makes the best choices, and takes an optional jump only if it then gains.
Both families of solvers read a jump by this. They differ only in how they know v.

One continuous draw is integrated piece by piece, and a piece is cut where the agent's answer
changes. Any other draws are sums over points. Arrays broadcast against each other, so nothing is
worked out twice for points at which it is the same.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..models import InputError
from ..models.declared.functions import Points
from .choices import Values, best_choices, choices_read, on_regimes, plain_choices
from .draws import MOST_TABLES, Pieces, table_of
from .form import Formula, Jump, Problem
from .hamiltonian import Hamiltonian

FOR_ONE_LAW = 16
"""So many times the pieces, if a jump lands alike from everywhere. They cost next to nothing then,
and the density of arrivals is theirs, with no blur from different starts."""
FOR_OTHER_DRAWS = 4
"""So many times fewer pieces for each further draw, since their points multiply."""
NO_GAIN = 1e-13
"""Relative to v. A jump that gains less is turned down."""
FARTHEST = 1e150
"""A jump that overflows is taken to land here."""


class Outcomes(NamedTuple):
    """Each array has the points' axes, of length one where it does not vary along them.

    The chances, the places and the spread have a last axis for the outcomes.
    """

    chances: np.ndarray
    """They sum to less than one where the jump is turned down."""
    places: Mapping[str, np.ndarray]
    """The mean of each state that changes."""
    spread: tuple[str, Pieces] | None
    """The state over a stretch of which each outcome is spread, and how."""
    cost: np.ndarray
    choices: Mapping[str, np.ndarray]
    """These two are means over the draws. A jump that is turned down costs nothing."""

    def as_points(self) -> list[tuple[np.ndarray, Mapping[str, np.ndarray]]]:
        """Chances and places, with two of Gauss's points for each stretch."""
        if not self.spread:
            return [(self.chances, self.places)]
        state, pieces = self.spread
        return [(self.chances * share, {**self.places, state: x}) for x, share in pieces.gauss()]

    def beyond(self, state: str, end: float, side: int) -> np.ndarray:
        """Each outcome's chance times its mean distance past the lower (0) or the upper (1) end."""
        way = 2 * side - 1
        if not (self.spread and self.spread[0] == state):
            return self.chances * np.maximum(way * (self.places.get(state, end) - end), 0)
        pieces = self.spread[1]
        is_past = way * ((pieces.low, pieces.high)[side] - end) > 0
        if not is_past.any():
            return np.zeros(1)
        with np.errstate(all="ignore"):
            cut = np.fmin(np.fmax(2 * (end - pieces.low) / (pieces.high - pieces.low) - 1, -1), 1)
        past = pieces.part(cut, 1 + 0 * cut) if side else pieces.part(0 * cut - 1, cut)
        return is_past * past.chances * np.maximum(way * (past.place(past.tilt / 3) - end), 0)


def evaluated(problem: Problem, formula: Formula, given: Points) -> np.ndarray:
    """At points that broadcast. It may overflow, but must be defined."""
    (values,) = formula.program(given, problem.values)
    if np.isnan(values).any():
        values, *own = np.broadcast_arrays(values, *given.values())
        formula.checked(values, dict(zip(given, own, strict=True)))
    return np.clip(values, -FARTHEST, FARTHEST)


def _sizes(problem: Problem, jump: Jump, given: Points) -> np.ndarray:
    """How much is at stake after a jump from the middle of the focus, over the usual."""
    start = {x.name: np.array(np.mean(x.focus)) for x in problem.intervals}
    start |= {state: np.array(values[0]) for state, values in problem.regimes.items()}
    given = {**start, **given}
    given |= plain_choices(problem, jump, given)
    moved = {state: x.program(given, problem.values)[0] for state, x in jump.to.items()}
    cost, *at = np.broadcast_arrays(
        jump.cost.program(given, problem.values)[0], *(start | moved).values(), *given.values()
    )
    place, is_inside = dict(zip(start, at, strict=False)), np.ones(cost.shape, bool)
    for state, _, (low, high), *_ in problem.intervals:
        is_inside &= ~((place[state] < low) | (place[state] > high))
    if problem.controls:
        hamiltonian = Hamiltonian(problem)
        inside = place | {
            x.name: np.nan_to_num(place[x.name]).clip(*x.box) for x in problem.intervals
        }
        plain = hamiltonian.plain_choice(hamiltonian.bounded(inside))
        place |= zip(problem.controls, plain, strict=True)
    assert problem.objective
    payoff, _, exit_value, terminal = problem.objective
    found, middle = np.ones(cost.shape), np.s_[3 * cost.size // 8 : 5 * cost.size // 8]
    paid = [problem.evaluate(x, place) * is_inside for x in (payoff, exit_value, terminal) if x]
    for values in (-cost, *paid):
        # A loss that the agent can walk away from does not count.
        values = np.maximum(values, 0) if jump.is_optional or exit_value else np.abs(values)
        values = np.nan_to_num(values, posinf=np.inf)
        found += values / (values[middle].max() or 1.0)
    return found


@np.errstate(all="ignore")
def laws_of(problem: Problem, jump: Jump) -> dict[str, Pieces]:
    """By draw. The one that is integrated piece by piece comes last, and the others are atoms."""
    values = tuple(problem.values.get(x) for law in jump.draws.values() for x in sorted(law.reads))
    kept = problem.remembered("laws", dict)
    if (jump.name, values) not in kept:
        if len(kept) > MOST_TABLES:
            kept.clear()
        kept[jump.name, values] = _laws(problem, jump)
    return kept[jump.name, values]


def _laws(problem: Problem, jump: Jump) -> dict[str, Pieces]:
    tables = {name: table_of(x, problem.values) for name, x in jump.draws.items()}
    moves = set[str]().union(*(x.reads for x in jump.to.values()))
    order = sorted(tables, key=lambda name: (tables[name].atoms is None, name in moves))
    medians = {
        k: np.array(x.atoms.low[0] if x.atoms else x.edges[x.middle]) for k, x in tables.items()
    }
    found, count = {}, problem.process.pieces
    # If the landing follows the start, different starts blur any overlap of the pieces.
    is_blurred = not moves.isdisjoint(x for x in problem.states if x in jump.to)
    is_alike = not (jump.is_chosen or is_blurred)
    for name in order:
        own = count * FOR_ONE_LAW**is_alike if name == order[-1] else count // FOR_OTHER_DRAWS
        found[name] = tables[name].pieces(
            own,
            lambda x, name=name: _sizes(problem, jump, medians | {name: x}),  # type: ignore
            is_blurred,
        )
    for name, pieces in found.items():
        for state in (x for x in problem.regimes if x in jump.to and name in jump.to[x].reads):
            if not pieces.are_atoms:
                raise InputError(
                    f"{jump.to[state].label} reads the continuous draw {name}, and {state} has "
                    "regimes. Draw the regime from a law with atoms, such as stats.bernoulli."
                )
    return {name: x if name == order[-1] else x.as_atoms() for name, x in found.items()}


class _Reached(NamedTuple):
    places: dict[str, np.ndarray]
    cost: np.ndarray
    choices: Mapping[str, np.ndarray]


class _Jumping:
    """After the points' axes, arrays have one for the other draws and one for the last's pieces."""

    def __init__(self, problem: Problem, jump: Jump, points: Points, v: Any) -> None:
        self.problem, self.jump, self.v = problem, jump, v
        self.given = {state: x[..., None, None] for state, x in points.items()}
        laws = dict(laws_of(problem, jump))
        self.draw, self.pieces = laws.popitem() if laws else ("", Pieces.atoms(*np.ones((2, 1))))
        values = np.meshgrid(*(x.low for x in laws.values()), indexing="ij")
        self.given |= {name: x.reshape(-1, 1) for name, x in zip(laws, values, strict=True)}
        chances = reduce(np.multiply.outer, (x.chances for x in laws.values()), np.ones(1))
        self.chances = chances.reshape(-1, 1)
        if jump.choices and self.draw not in choices_read(problem, jump):
            self.given |= best_choices(problem, jump, self.given, v)

    def reached(self, given: Points, draw: np.ndarray) -> _Reached:
        problem, jump, given = self.problem, self.jump, {**given, self.draw: draw}
        if not jump.choices.keys() <= given.keys():
            given |= best_choices(problem, jump, given, self.v)
        places = {state: evaluated(problem, x, given) for state, x in jump.to.items()}
        cost = evaluated(problem, jump.cost, given)
        return _Reached(
            on_regimes(problem, jump, places), cost, {name: given[name] for name in jump.choices}
        )

    def _gain(self, given: Points, draw: np.ndarray, before: np.ndarray) -> np.ndarray:
        places, cost, _ = self.reached(given, draw)
        start = {state: given[state] for state in self.problem.dimensions}
        return self.v(start | places) - cost - before - NO_GAIN * np.abs(before)

    @cached_property
    def taken(self) -> Pieces:
        """The part of each piece on which the jump is made."""
        from scipy.optimize.elementwise import find_root

        if not self.jump.is_optional:
            return self.pieces
        pieces, given = self.pieces, self.given
        before = self.v({state: given[state] for state in self.problem.dimensions})
        gains = [self._gain(given, x, before) > 0 for x in (pieces.low, pieces.high)]
        at_low, at_high, _ = np.broadcast_arrays(*gains, pieces.low)
        cut = np.zeros(at_low.shape)
        if (turns := at_low != at_high).any():
            own = [np.broadcast_to(x, cut.shape)[turns] for x in (*pieces, before, *given.values())]

            def gain(s: np.ndarray, *own: np.ndarray) -> np.ndarray:
                here = dict(zip(given, own[5:], strict=True))
                return self._gain(here, Pieces(*own[:4]).place(s), own[4])

            found = find_root(gain, (-1.0, 1.0), args=tuple(own), tolerances={"xatol": 1e-12}).x
            cut[turns] = np.nan_to_num(found)
        return pieces.part(np.where(at_low, -1, cut), np.where(at_high, 1, cut))

    def outcomes(self) -> Outcomes:
        pieces, given = self.taken, self.given
        moved = [k for k, x in self.jump.to.items() if self._follows_the_draw(x)]
        rule = [(pieces.low, np.ones(1))] if self.pieces.are_atoms else pieces.gauss()
        shares, reached = [x for _, x in rule], [self.reached(given, x) for x, _ in rule]
        chances = self.chances * pieces.chances

        def mean(of: Callable[[_Reached], np.ndarray]) -> np.ndarray:
            one, *others = map(of, reached)
            return sum((w * (x - one) for w, x in zip(shares[1:], others, strict=True)), one)

        cost = (chances * mean(lambda x: x.cost)).sum(axis=(-2, -1))
        places = {
            k: mean(lambda x, k=k: x.places[k]) if k in moved else reached[0].places[k]  # type: ignore
            for k in self.jump.to
        }
        spread = None
        if len(moved) > 1 and len(rule) > 1:
            # A stretch across several states is stood for by its two points.
            chances = _joined([chances * x for x in shares])
            places = {k: _joined([x.places[k] + 0 * shares[0] for x in reached]) for k in places}
        elif moved and len(rule) > 1:
            ends = [self.reached(given, x).places[moved[0]] for x in (pieces.low, pieces.high)]
            own = np.minimum(*ends), np.maximum(*ends), places[moved[0]]
            spread = moved[0], Pieces.with_means(chances, *own)
        elif not moved:
            chances = chances.sum(axis=-1, keepdims=True)
        return _flattened(Outcomes(chances, places, spread, cost, self._mean_choices()), self.given)

    def _follows_the_draw(self, to: Formula) -> bool:
        is_free = not self.jump.choices.keys() <= self.given.keys()
        return self.draw in to.reads or (is_free and not to.reads.isdisjoint(self.jump.choices))

    def _mean_choices(self) -> dict[str, np.ndarray]:
        """Whether or not the jump is then made."""
        if not self.jump.choices:
            return {}
        chances, draws, _, _ = self.pieces.as_atoms()
        found = self.reached(self.given, draws).choices
        return {k: (x * self.chances * chances).sum(axis=(-2, -1)) for k, x in found.items()}


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(np.broadcast_arrays(*parts), axis=-1)


def _flattened(found: Outcomes, given: Points) -> Outcomes:
    """With one axis for all outcomes, and with all the points' axes."""
    ones = (1,) * max(x.ndim for x in given.values())
    arrays = [found.chances, *found.places.values(), *(found.spread[1] if found.spread else ())]
    last = np.broadcast_shapes(*map(np.shape, arrays))[-2:]

    def flat(values: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(values), last, ones)
        return np.broadcast_to(values, shape).reshape(*shape[:-2], -1)

    return Outcomes(
        flat(found.chances),
        {state: flat(x) for state, x in found.places.items()},
        (found.spread[0], Pieces(*map(flat, found.spread[1]))) if found.spread else None,
        found.cost + np.zeros(ones[2:]),
        found.choices,
    )


@np.errstate(all="ignore")
def outcomes_of(problem: Problem, jump: Jump, points: Points, v: Values | None) -> Outcomes:
    """From points whose arrays broadcast. v is needed only if something is chosen."""
    return _Jumping(problem, jump, points, v).outcomes()
