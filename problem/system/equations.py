"""A system's residuals and their derivatives, from the unknowns as a solver holds them.

Solvers work on the unit box, so that a free boundary is only a number. Their `Terms` are the
unknown functions and their derivatives in those shares of the ranges.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...models.arrays import Array
from ...models.contract import Box
from ...models.declared.functions import Term
from ..evaluation import Program
from ..expressions import Expr, Reading, in_order
from ..form import Equation, Formula, Problem
from ..linearization import Fields, Linear, Linearization, linearize
from ..passes import on_unit_box, read_in_place

Terms: TypeAlias = Mapping[Term, Array]
Numbers: TypeAlias = Mapping[str, Array]
Reader: TypeAlias = Callable[[np.ndarray], tuple[Terms, Terms]]
"""The terms at one place in the unit box, and the gradient of each."""
TermsOn: TypeAlias = Callable[[Sequence[np.ndarray]], Terms]
"""A solution's terms on a tensor grid of the unit box."""
Place: TypeAlias = tuple[int, int, str]
"""An axis, a side and an unknown."""

MARGIN = 1e-9
"""A point this little outside the unit box has only been rounded."""
OTHER_STARTS = (0.5, 0.2, 2.0, 5.0)
"""Factors on the guessed numbers. A range that is too short is the safer start, so comes first."""


class Call(NamedTuple):
    """A function that a condition called, and where."""

    condition: str
    name: str
    shares: np.ndarray

    @property
    def excess(self) -> float:
        """How far outside the unit box it is."""
        return float(np.abs(self.shares - 0.5).max() - 0.5 - MARGIN)


class Conditions(NamedTuple):
    gaps: list[Linear]
    """With slopes in the unknown numbers, and in (the place of a call in `calls`, a term)."""
    calls: list[Call]

    @property
    def is_inside(self) -> bool:
        return all(call.excess <= 0 for call in self.calls)


class Equations:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.states, self.count = problem, problem.states, len(problem.states)
        self.unit: Problem = problem.remembered("unit box", lambda: on_unit_box(problem))
        self.unknowns = [name for name, x in problem.fields.items() if x.axes]
        self.inside = {x.field: x for x in self.unit.equations if x.field and not x.end}
        self.on_ends: dict[Place, Equation] = {
            (self.states.index(x.end[0]), x.end[1], x.field): x
            for x in self.unit.equations
            if x.field and x.end
        }
        """The residuals that take an equation's place."""
        self.drifts = {k: x for k, x in enumerate(self.unit.process.drift) if not x.is_zero}
        self.motion: list[Equation | Formula] = [*self.inside.values(), *self.drifts.values()]
        self.parts: list[Equation | Formula] = [*self.motion, *self.on_ends.values()]
        self.local: Problem = problem.remembered("in place", lambda: read_in_place(problem))
        self.residuals = {
            x.label: Formula(x.label, x.branches[0]) for x in self.local.equations if x.field
        }
        """In the model's own units, and with no field at another point."""
        process, outputs = problem.process, problem.outputs
        self.terms = self._terms_of(
            [*problem.equations, *process.drift, *problem.at_a_point.values()]
        )
        reported = [*outputs.definitions.values(), *outputs.under_g()]
        reported += [*process.volatility, *process.correlations.values()]
        self.all_terms = list(dict.fromkeys([*self.terms, *self._terms_of(reported)]))
        self.guessed_numbers = {
            name: problem.number(x.guess)
            for name, x in problem.fields.items()
            if x.guess and not x.axes
        }
        self.number_sizes = np.array([abs(x) or 1.0 for x in self.guessed_numbers.values()])
        self._limits = Program([x.expr for interval in problem.intervals for x in interval.limits])
        self.singular = np.zeros((self.count, 2), bool)
        """The singular ends, once `survey.marks_of` has found them."""

    def _terms_of(self, parts: Iterable[Equation | Formula]) -> list[Term]:
        """Those that the parts read, anywhere, and each unknown with its slopes."""
        terms = self.problem.terms
        nodes = in_order(
            y for x in parts for y in (x.branches if isinstance(x, Equation) else [x.expr])
        )
        read = {terms.get(x.data) for x in nodes if x.op == "symbol"}
        read |= {x.data.term for x in nodes if x.op == "at"}
        return [x for x in terms.values() if x in read or len(x.axes) < 2]

    def branches(self, unknown: str) -> tuple[list[Equation], bool]:
        """Those of an equation that is a max or a min, and whether it is a max; or else none."""
        equation = self.inside[unknown]

        def split() -> tuple[list[Equation], bool]:
            top = _without_factors(equation.branches[0])
            found = top.args if top.op in ("maximum", "minimum") else ()
            parts = [Equation(f"{equation.label}[{k}]", unknown, (x,)) for k, x in enumerate(found)]
            return parts, top.op == "maximum"

        return self.problem.remembered(("branches", unknown), split)

    def is_open(self, axis: int, side: int) -> bool:
        return self.problem.intervals[axis].ends[side].kind == "open"

    def order(self, unknown: str, axis: int) -> int:
        """Of an unknown's own equation along one axis."""
        terms = (x for name, x in self.problem.terms.items() if name in self.inside[unknown].reads)
        return max((x.axes.count(axis) for x in terms if x.unknown == unknown), default=0)

    def is_differential(self, unknown: str) -> bool:
        """Whether an unknown's own equation holds a derivative of it."""
        return any(self.order(unknown, axis) for axis in range(self.count))

    @cached_property
    def moving_ends(self) -> frozenset[str]:
        """The unknown numbers on which the ranges depend."""
        limits = (x for interval in self.problem.intervals for x in interval.limits)
        return frozenset(name for x in limits for name in x.reads if name in self.guessed_numbers)

    def ranges(self, numbers: Numbers) -> list[tuple[Array, Array]]:
        limits = self._limits(_floats(numbers), self.problem.values)
        return list(zip(limits[::2], limits[1::2], strict=True))

    def box(self, numbers: Numbers) -> Box:
        ranges = zip(self.states, self.ranges(numbers), strict=True)
        return {state: (float(low), float(high)) for state, (low, high) in ranges}

    def widths(self, numbers: Numbers) -> np.ndarray:
        """Of the ranges, over those at the guess."""
        pairs = zip(self.ranges(numbers), self.problem.box.values(), strict=True)
        return np.array([(high - low) / (last - first) for (low, high), (first, last) in pairs])

    def named(self, shares: Sequence[Array], terms: Terms, numbers: Numbers) -> dict[str, Array]:
        """The states, the unknowns and their derivatives, in the model's own units."""
        ranges, named = self.ranges(numbers), _floats(numbers)
        for state, share, (low, high) in zip(self.states, shares, ranges, strict=True):
            named[state] = low * (1 - share) + high * share
        widths = [high - low for low, high in ranges]
        for name, term in ((k, x) for k, x in self.problem.terms.items() if x in terms):
            named[name] = terms[term] / prod(widths[k] for k in term.axes)
        return named

    def points(
        self, shares: Sequence[np.ndarray], terms: Terms, numbers: Numbers
    ) -> dict[str, np.ndarray]:
        """As `named`, in plain arrays of one shape."""
        named = self.named(shares, terms, numbers)
        return dict(zip(named, np.broadcast_arrays(*named.values()), strict=True))

    def guess(self, shares: Sequence[np.ndarray], numbers: Numbers) -> np.ndarray:
        at, fields = self.points(shares, {}, numbers), self.problem.fields
        states = {x: at[x] for x in (*self.states, *numbers)}
        guesses = filter(None, (fields[name].guess for name in self.unknowns))
        return np.array([self.problem.checked(x, states) for x in guesses])

    @cached_property
    def guessed_sizes(self) -> np.ndarray:
        """Of each unknown function; one, if its guess is zero."""
        shares = [np.linspace(0.01, 0.99, 50)] * self.count
        sizes = np.abs(self.guess(shares, self.guessed_numbers)).max(axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    def other_numbers(self) -> list[dict[str, float]]:
        """Starts for when the guessed ones lead nowhere: smaller and larger, the ranges' first."""
        guesses, starts = self.guessed_numbers, list[dict[str, float]]()
        for factor, names in product(OTHER_STARTS, (self.moving_ends, guesses)):
            numbers = {name: x * factor if name in names else x for name, x in guesses.items()}
            if numbers not in (guesses, *starts) and self.widths(numbers).min() > 0:
                starts.append(numbers)
        return starts

    def values(
        self,
        formulas: Sequence[Formula],
        shares: Sequence[Array],
        terms: Terms,
        numbers: Numbers,
        terms_on: TermsOn | None = None,
    ) -> list[np.ndarray]:
        """Functions in the model's own units at the points, finite or not."""
        problem, named = self.problem, self.named(shares, terms, numbers)
        program = problem.remembered(tuple(formulas), lambda: Program([x.expr for x in formulas]))
        shape = np.broadcast_shapes(*map(np.shape, named.values()))

        def read(reading: Reading, point: tuple[Array, ...]) -> Array:
            ((low, high),) = self.ranges(numbers)
            found = _elsewhere(terms, terms_on, reading, ((point[0] - low) / (high - low),))
            return found / (high - low) ** len(reading.term.axes)

        return [np.full(shape, x, float) for x in program(named, problem.values, read)]

    def defined_fields(
        self,
        shares: Sequence[np.ndarray],
        terms: Terms,
        numbers: Numbers,
        terms_on: TermsOn | None = None,
    ) -> dict[str, np.ndarray]:
        """The definitions that are functions of the states, finite or not."""
        definitions = self.problem.outputs.definitions
        values = self.values(list(definitions.values()), shares, terms, numbers, terms_on)
        return dict(zip(definitions, values, strict=True))

    def linearised(
        self,
        parts: Sequence[Equation | Formula],
        shares: Sequence[np.ndarray],
        terms: Terms,
        numbers: Numbers,
        with_slopes: bool = True,
        terms_on: TermsOn | None = None,
    ) -> Linearization:
        """Residuals at the points, with their slopes in each term and each unknown number."""
        here = {name: terms[x] for name, x in self.problem.terms.items() if x in terms}
        points = dict(zip(self.states, shares, strict=True))
        fields = Fields(here | _floats(numbers), partial(_elsewhere, terms, terms_on))
        return linearize(self.unit, fields, points, parts, with_slopes)

    def conditions(self, read: Reader, numbers: Numbers) -> Conditions:
        read_once = cache(lambda place: read(np.array(place)))

        def beyond_the_box(reading: Reading, point: tuple[Array, ...]) -> Array:
            """There the functions go on straight, which shows where a root outside lies."""
            nearest = tuple(min(max(x, 0.0), 1.0) if x == x else 0.0 for x in point)
            value, gradient = (x[reading.term] for x in read_once(nearest))
            if reading.along:
                return gradient[reading.along[0]]
            return value + sum(
                x * (y - z) for x, y, z in zip(gradient, point, nearest, strict=True)
            )

        fields = Fields(_floats(numbers), beyond_the_box)
        found = linearize(self.unit, fields, {}, self.unit.conditions)
        gaps, places = [], dict[tuple[str, str, tuple[float, ...]], int]()
        for condition in self.unit.conditions:
            gap = found[condition.label]
            slopes: dict[Any, Array] = dict(gap.slopes)
            for reading, point, slope in gap.elsewhere:
                call = places.setdefault((condition.label, reading.written, point), len(places))
                slopes[call, reading.term] = slopes.get((call, reading.term), 0.0) + slope
            gaps.append(Linear(gap.value, slopes))
        return Conditions(gaps, [Call(label, name, np.array(x)) for label, name, x in places])


def _elsewhere(
    terms: Terms, terms_on: TermsOn | None, reading: Reading, point: tuple[Array, ...]
) -> Array:
    """A term that an equation reads at another point. Beyond an end it is constant.

    Without `terms_on` it is read in place, which will do for a look at the equations.
    """
    if terms_on is None:
        return 0.0 if reading.along else terms[reading.term]
    inside = np.nan_to_num(point[0]).clip(0, 1)
    term = reading.term._replace(axes=(*reading.term.axes, *reading.along))
    found = np.reshape(terms_on([np.ravel(inside)])[term], np.shape(inside))
    return found * (inside == point[0]) if reading.along else found


def _without_factors(expr: Expr) -> Expr:
    """Without any sign, and any number by which all of it is multiplied or divided."""
    if expr.op == "negative" or (expr.op in ("multiply", "divide") and expr.args[1].is_number()):
        return _without_factors(expr.args[0])
    if expr.op == "multiply" and expr.args[0].is_number():
        return _without_factors(expr.args[1])
    return expr


def _floats(numbers: Numbers) -> dict[str, Array]:
    """NumPy's floats give NaN where Python's raise or turn complex."""
    return {name: np.float64(x) for name, x in numbers.items()}
