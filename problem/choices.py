"""The choices at a jump, which maximise v(to) - cost.

v is seldom concave where there are fixed costs, so each choice is scanned over its whole range. The
best of the scan is then climbed.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..models import InputError
from ..models.declared.functions import Points, describe_point
from ..models.declared.jumps import regime_numbers
from .expressions import Expr, symbols_of
from .form import Jump, Problem
from .maximum import Ranges, maximise, values_at, varied

TRIALS, FEWEST_TRIALS, MOST_TRIALS = 2**18, 24, 256
"""Of one scan: at all points together, and the least and the most at each."""
BESIDE_A_BOUND = 0.01
"""Of the usual size of a choice."""
FARTHEST = 4.0
"""Times the size of the box, how far a choice with no bound is sought."""


class Values(Protocol):
    """What a solver knows of v."""

    def __call__(self, points: Points, is_smooth: bool = False) -> np.ndarray:
        """At any points, which beyond an end are on it. Choices need v to be smooth."""

    def marks(self, state: str) -> np.ndarray:
        """Increasing values of a state, which lie closer together where v bends."""


def on_regimes(problem: Problem, jump: Jump, places: Points) -> dict[str, np.ndarray]:
    """With each regime at its exact value, whatever rounding has done."""
    found = dict(places)
    for state in places.keys() & problem.regimes.keys() & jump.to.keys():
        values = np.asarray(problem.regimes[state])
        found[state] = values[regime_numbers(jump.to[state].label, state, values, places[state])]
    return found


def _terms(expr: Expr) -> Iterator[Expr]:
    if expr.op in ("add", "subtract", "negative"):
        for each in expr.args:
            yield from _terms(each)
    else:
        yield expr


def choices_read(problem: Problem, jump: Jump) -> set[str]:
    """The states and the draws on which the best choices may depend."""
    costs = [x for x in _terms(jump.cost.expr) if not symbols_of(x).isdisjoint(jump.choices)]
    bounds = [x.expr for choice in jump.choices.values() for x in choice if x]
    reads = symbols_of(*costs, *bounds, *(x.expr for x in jump.to.values()))
    kept = {state for state in problem.dimensions if state not in jump.to}
    return kept | (reads & {*problem.dimensions, *jump.draws})


def _bounds(problem: Problem, jump: Jump, given: Points) -> tuple[list[np.ndarray], ...]:
    size = FARTHEST * max(1.0, *(abs(x) for ends in problem.box.values() for x in ends))
    low, high = (
        [
            x[side].program(given, problem.values)[0] if x[side] else np.array(none)  # type: ignore
            for x in jump.choices.values()
        ]
        for side, none in enumerate((-np.inf, np.inf))
    )
    low = [np.maximum(a, np.minimum(b, 0) - size) for a, b in zip(low, high, strict=True)]
    return low, [np.minimum(b, np.maximum(a, 0) + size) for a, b in zip(low, high, strict=True)]


def plain_choices(problem: Problem, jump: Jump, given: Points) -> dict[str, np.ndarray]:
    """Any that lie within their bounds."""
    pairs = zip(jump.choices, *_bounds(problem, jump, given), strict=True)
    return {name: np.clip(1.0, (3 * a + b) / 4, (a + 3 * b) / 4) for name, a, b in pairs}


class _Search:
    """At flat points."""

    def __init__(self, problem: Problem, jump: Jump, at: Points, size: int, v: Values) -> None:
        self.problem, self.jump, self.at, self.v = problem, jump, at, v
        self.points = np.arange(size)
        self.low, self.high = (
            np.array([x + np.zeros(size) for x in own]) for own in _bounds(problem, jump, at)
        )
        if not (fits := self.low <= self.high).all():
            k, first = np.argwhere(~fits)[0]
            raise InputError(
                f"The choice {list(jump.choices)[k]} of jumps['{jump.name}'] has the empty range "
                f"({self.low[k, first]:g}, {self.high[k, first]:g}) at {describe_point(at, first)}."
            )
        # The cost's other terms are the same for every choice, so any values will do for them.
        self.others = {**problem.values, **dict.fromkeys(jump.draws, 1.0)}
        self.others |= {x.name: sum(x.focus) / 2 for x in problem.intervals}
        self.others |= {state: values[0] for state, values in problem.regimes.items()}

    def _given(self, choices: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        own = dict(zip(self.jump.choices, choices, strict=True))
        return {name: x[points] for name, x in self.at.items()} | own

    def _places(self, given: Points) -> dict[str, np.ndarray]:
        to = self.jump.to
        found = {
            state: to[state].program(given, self.others)[0] if state in to else given[state]
            for state in self.problem.dimensions
        }
        return on_regimes(self.problem, self.jump, found)

    def objective(self, choices: np.ndarray, points: np.ndarray) -> np.ndarray:
        places = self._places(given := self._given(choices, points))
        is_defined = ~np.isnan(sum(places.values()) + np.zeros(points.size))
        value = self.v({k: np.nan_to_num(x) for k, x in places.items()}, is_smooth=True)
        found = value - self.jump.cost.program(given, self.others)[0]
        return np.where(is_defined, np.fmax(found, -np.inf), -np.inf)

    def _trials(self, found: np.ndarray, k: int, count: int) -> np.ndarray:
        """Even over the range; and those that land on v's marks, if `to` is linear in it."""
        low, high, name = self.low[k], self.high[k], list(self.jump.choices)[k]
        trials = [found[k, None], np.linspace(low, high, count)]
        for state in (x for x in self.problem.states if x in self.jump.to):
            if name in self.jump.to[state].reads:
                first, last = (
                    self._places(self._given(varied(found, k, x[None])[:, 0], self.points))[state]
                    for x in (low, high)
                )
                marks = self.v.marks(state)
                marks = marks[np.linspace(0, marks.size - 1, count).astype(int), None]
                # Measured from zero, a choice keeps its digits in a range of many decades.
                slope = (last - first) / (high - low)
                at_zero = np.where(
                    np.abs(low) < np.abs(high), first - slope * low, last - slope * high
                )
                trials.append(np.nan_to_num((marks - at_zero) / slope).clip(low, high))
        return np.concatenate(trials)

    def best(self) -> np.ndarray:
        found, points = (self.low + self.high) / 2, self.points
        count = int(np.clip(TRIALS / points.size / 2, FEWEST_TRIALS, MOST_TRIALS))
        # With several choices, each is scanned again once the others have moved.
        for k in [*range(len(found))] * min(len(found), 2):
            trials = self._trials(found, k, count)
            highest = values_at(self.objective, varied(found, k, trials), points).argmax(axis=0)
            found[k] = trials[highest, points]
        widths = [np.ptp(x.focus) for x in self.problem.intervals if x.name in self.jump.to]
        usual = np.median(self.high - self.low, axis=1, keepdims=True).clip(0, max(widths or [1]))
        breaks = [np.zeros((0, points.size))] * len(found)
        ranges = Ranges(self.low, self.high, breaks, np.maximum(usual, 1e-300))
        found = maximise(self.objective, found, ranges, scans=False)
        for k in range(len(found)):
            self._beside_a_bound(found, k, BESIDE_A_BOUND * usual[k, 0])
        return found

    def _beside_a_bound(self, found: np.ndarray, k: int, reach: float) -> None:
        """There the search takes differences so short that rounding stops it. The top of a parabola
        through three longer steps does better."""
        room = np.minimum(found[k] - self.low[k], self.high[k] - found[k])
        points = np.flatnonzero((room < reach) & (self.high[k] - self.low[k] > reach))
        low, high, own, step = (
            self.low[k, points],
            self.high[k, points],
            found[:, points],
            reach / 100,
        )
        if points.size:
            middle = own[k].clip(low + step, high - step)
            trials = varied(own, k, middle + step * np.array([[-1], [0], [1]]))
            below, at, above = values_at(self.objective, trials, points)
            top = middle + step * (above - below) / (4 * at - 2 * above - 2 * below)
            both = np.array([own[k], np.where(np.isfinite(top), top, own[k]).clip(low, high)])
            better = values_at(self.objective, varied(own, k, both), points).argmax(axis=0)
            found[k, points] = both[better, np.arange(points.size)]


def best_choices(problem: Problem, jump: Jump, given: Points, v: Values) -> dict[str, np.ndarray]:
    """At states and draws whose arrays broadcast."""
    for state in (x for x in problem.regimes if x in jump.to):
        if chosen := jump.to[state].reads & jump.choices.keys():
            raise InputError(
                f"{jump.to[state].label} reads the choice {min(chosen)}, and {state} has regimes. "
                "Declare one Impulse, or one optional Jump, for each regime that may be chosen."
            )
    own = {name: given[name] for name in sorted(choices_read(problem, jump))}
    shape = np.broadcast_shapes(
        (1,) * max(map(np.ndim, given.values())), *map(np.shape, own.values())
    )
    at = {name: np.broadcast_to(x, shape).ravel() for name, x in own.items()}
    found = _Search(problem, jump, at, int(np.prod(shape)), v).best()
    return {name: x.reshape(shape) for name, x in zip(jump.choices, found, strict=True)}
