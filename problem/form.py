"""A `Problem`: axes, fields, controls, a process, equations and outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..models.arrays import Array
from ..models.contract import TIME, Box, Outline
from ..models.declared.declaration import Declaration
from ..models.declared.fluctuations.shocks import Shocks
from ..models.declared.functions import Points, Term, require_everywhere
from ..models.declared.jumps import Law
from ..models.declared.parts import MPC, Statistic
from ..models.declared.regimes import stationary_law
from ..models.declared.structure import placed
from ..models.moments import Integrand
from ..models.parameters import FINITE, Range
from ..models.quadrature import Discrete
from .evaluation import Program
from .expressions import ZERO, Expr, degree_of, number, symbols_of
from .tracing import Trace

FIRST_PIECES = 16
"""Enough for about five digits of a mean over a bell-shaped law. A solver may ask for more."""


@dataclass(frozen=True, eq=False)
class Formula:
    """One of the model's functions, as an expression."""

    label: str
    """How the user wrote it down, for messages: payoff, drift['x']."""
    expr: Expr
    allowed: Range = FINITE
    reason: str = ""
    """Why other values are impossible."""

    @cached_property
    def reads(self) -> frozenset[str]:
        return symbols_of(self.expr)

    @cached_property
    def program(self) -> Program:
        return Program([self.expr])

    @cached_property
    def is_polynomial(self) -> bool:
        return all(degree_of(self.expr, name) < np.inf for name in self.reads)

    @property
    def is_zero(self) -> bool:
        return self.expr.is_number(0)

    def checked(self, values: np.ndarray, points: Points) -> np.ndarray:
        """These values of it, unless one is not finite or is impossible."""
        require_everywhere(np.isfinite(values), self.label, values, points)
        if self.allowed is not FINITE:
            require_everywhere(self.allowed.holds(values), self.label, values, points, self.reason)
        return values


class Boundary(NamedTuple):
    """One end of an interval."""

    kind: Literal["value", "slope", "constraint", "open"]
    """The process stops and v is given; it reflects and v's slope is given; the controls must keep
    it inside; or only the equations themselves hold there."""
    given: Formula = Formula("boundary", ZERO)
    """The value or the slope."""
    named: str | None = None
    """"reflect" or "absorb", if it was declared by that word, and so may be only a limit of the
    computation."""
    is_cut: bool = False
    """Whether it stands for an end that is infinitely far."""
    is_infinite: bool = False
    push: str | None = None
    """The name of a push that keeps the state inside. The slope is then its cost."""
    or_stop: Formula | None = None
    """What agents may stop with on such an end, in the place of that push."""


class Interval(NamedTuple):
    """A continuous state."""

    name: str
    box: tuple[float, float]
    """Where a solver works. If the ends depend on unknown numbers, this is at their guesses."""
    extent: tuple[float, float]
    """The true range, which may be infinite."""
    focus: tuple[float, float]
    """Where answers are wanted."""
    ends: tuple[Boundary, Boundary]
    limits: tuple[Formula, ...] = ()
    """The two ends as functions of the unknown numbers, where there may be such."""
    declared_box: tuple[float, float] | None = None
    """If a solver has moved a cut: the box with the declaration's own, which are a first guess."""

    @property
    def first_box(self) -> tuple[float, float]:
        return self.declared_box or self.box

    def origin(self, side: int) -> float:
        """From where a cut's distance is measured: the far side of the focus, or a zero."""
        return self.focus[1 - side] if self.ends[side].is_infinite else 0.0

    def beyond(self, side: int, folds: Any) -> np.ndarray:
        """The places that lie so many factors of e beyond a first cut."""
        origin, outward = self.origin(side), 1 if self.ends[side].is_infinite else -1
        return origin + (self.first_box[side] - origin) * np.exp(outward * folds)

    def folds_moved(self, side: int) -> float:
        origin = self.origin(side)
        return abs(float(np.log((self.box[side] - origin) / (self.first_box[side] - origin))))


class Regimes(NamedTuple):
    """A state with a few values, in increasing order."""

    name: str
    values: tuple[Formula, ...]


class Switch(NamedTuple):
    """A jump between two regimes of a state, which are given by their places."""

    state: str
    start: int
    end: int
    rate: Formula


class Arrival(NamedTuple):
    """Entry at one point."""

    at: Mapping[str, Formula]
    """It may leave out regimes."""
    rate: Formula


class Entry(NamedTuple):
    density: Formula | None
    points: tuple[Arrival, ...] = ()


class Control(NamedTuple):
    low: Formula | None
    high: Formula | None
    rule: Formula | None = None


class Jump(NamedTuple):
    """It adds E[max over the choices of v(to) - cost] - v to the value, at a rate.

    An impulse has no rate: it is made at once, wherever that gain would not be negative.
    """

    name: str
    rate: Formula | None
    to: Mapping[str, Formula]
    cost: Formula
    draws: Mapping[str, Law]
    choices: Mapping[str, Control]
    fields: Mapping[str, str]
    """The name under which a result reports each choice."""
    is_optional: bool

    @property
    def gain(self) -> str:
        """The symbol for that gain. A rate's own label stands for it, as with a switch."""
        return self.rate.label if self.rate else f"gain from {self.name}"

    @property
    def is_chosen(self) -> bool:
        """Whether its outcomes depend on v."""
        return self.is_optional or bool(self.choices)


class Push(NamedTuple):
    """It is used wherever direction . gradient of v would exceed its cost."""

    name: str
    direction: Mapping[str, Formula]
    cost: Formula


class Process(NamedTuple):
    """dx = drift dt + volatility dW along each interval, with jumps, death and entry."""

    drift: tuple[Formula, ...]
    volatility: tuple[Formula, ...]
    correlations: Mapping[tuple[int, int], Formula]
    switches: tuple[Switch, ...] = ()
    death: Formula | None = None
    entry: Entry | None = None
    no_density: str | None = None
    """Why there is no stationary density, if that is known before solving."""
    jumps: tuple[Jump, ...] = ()
    impulses: tuple[Jump, ...] = ()
    pushes: tuple[Push, ...] = ()
    pieces: int = FIRST_PIECES
    """Into which the range of a continuous draw is cut, for its integrals."""

    @property
    def landing(self) -> tuple[Jump, ...]:
        """All that send the states to another point."""
        return *self.jumps, *self.impulses

    @property
    def actions(self) -> tuple[Jump | Push, ...]:
        """All that an agent may do at once, in the place of waiting."""
        return *self.impulses, *self.pushes

    @property
    def has_jumps(self) -> bool:
        """Of any kind, but for switches."""
        return bool(self.jumps or self.actions)

    def rates(self) -> list[Formula]:
        """Of the switches and the jumps. Each label is also the symbol of what v then gains."""
        return [*(x.rate for x in self.switches), *(x.rate for x in self.jumps if x.rate)]

    def of_jumps(self) -> Iterator[Formula]:
        """The functions that say where jumps and pushes lead, and what they cost."""
        for jump in self.landing:
            bounds = (x for choice in jump.choices.values() for x in choice if x)
            yield from (*jump.to.values(), jump.cost, *bounds)
        for push in self.pushes:
            yield from (*push.direction.values(), push.cost)


class Objective(NamedTuple):
    """v is the discounted payoff, until exit or the horizon."""

    payoff: Formula
    discount: Formula
    exit_value: Formula | None = None
    terminal: Formula | None = None


class Field(NamedTuple):
    """An unknown. One with no axis is a price or an unknown number, and one along time a path."""

    axes: tuple[str, ...]
    guess: Formula | None = None
    search: tuple[float, float] | None = None
    """For a price, the range in which it is sought."""
    rate: str | None = None
    """The symbol of a path's derivative in time, if a condition takes it."""
    is_predetermined: bool = False
    """Then that path starts from the steady state before. Otherwise it ends in the one after."""


@dataclass(frozen=True, eq=False)
class Equation:
    """min(branches) = 0."""

    label: str
    field: str | None
    """The function that it decides; None for a condition, which is one number."""
    branches: tuple[Expr, ...]
    end: tuple[str, int] | None = None
    """The axis, and its lower (0) or upper (1) end, on which it holds. None is the inside."""

    @cached_property
    def reads(self) -> frozenset[str]:
        return symbols_of(*self.branches)


class Outputs(NamedTuple):
    """What a result reports beside the fields."""

    definitions: Mapping[str, Formula]
    constants: Mapping[str, Formula]
    """The definitions that are single numbers."""
    moments: Mapping[str, Formula]
    """Functions whose means under g are reported. A condition reads each mean by its name."""
    atoms: Mapping[str, tuple[str, int]] = {}
    """The ends on which mass may sit, by the name of the scalar that reports it."""
    statistics: Mapping[str, tuple[Statistic, Formula]] = {}
    """Each with its variable."""
    derived: Mapping[str, Formula] = {}
    """The moments that are functions of other scalars. In a condition they are written out."""

    def under_g(self) -> list[Formula]:
        """The functions behind the means and the statistics."""
        return [*self.moments.values(), *(x for _, x in self.statistics.values())]

    @property
    def mpcs(self) -> dict[str, tuple[MPC, Formula]]:
        return {k: (x, f) for k, (x, f) in self.statistics.items() if isinstance(x, MPC)}


class Time(NamedTuple):
    """An axis with drift one and no noise, and what is given at its ends."""

    horizon: float
    paths: Mapping[str, Formula]
    before: "Problem"
    """The stationary problem whose density is that of time zero."""
    after: "Problem"
    """The stationary problem at the paths' last values."""
    no_start: str | None
    """Why there is no density at time zero, if that is known before solving."""
    has_own_start: bool


@dataclass(frozen=True, eq=False)
class Risk:
    """Aggregate shocks. The problem's own paths are then those of the shocks at rest."""

    shocks: Shocks
    parameter_at: Callable[[str, Points], np.ndarray]
    """From the name of a parameter that follows them, and their values."""
    history_at: Callable[[np.ndarray], dict[str, np.ndarray]]
    horizon: float
    """Of the history."""


class Source(NamedTuple):
    """One of the user's functions, and what tracing made of it."""

    function: Any
    trace: Trace


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    model: Declaration = field(repr=False)
    """The declaration, which a result records. Solvers read their equations from the rest."""
    intervals: tuple[Interval, ...]
    regime_axes: tuple[Regimes, ...] = ()
    time: Time | None = None
    risk: Risk | None = None
    fields: Mapping[str, Field]
    terms: Mapping[str, Term]
    """The symbols that stand for a field or for one of its derivatives: v, v_x, v_xy."""
    controls: Mapping[str, Control] = field(default_factory=dict)
    process: Process
    objective: Objective | None = None
    equations: tuple[Equation, ...] = ()
    outputs: Outputs
    at_a_point: Mapping[str, Formula] = field(default_factory=dict)
    """Each function that an untraced condition may call, at the point (@0, @1)."""
    values: Mapping[str, np.float64]
    """Of the parameters that are still symbols: after lowering, the prices and those on a path."""
    allowed: Mapping[str, Range] = field(repr=False)
    """The values that each parameter may take."""
    sources: Mapping[str, Source] = field(repr=False)
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """What is worked out from the expressions. It is shared by the copies that `at` makes."""

    def at(self, values: Mapping[str, float]) -> Self:
        """At other prices, or at other values of the parameters that follow a path."""
        if not values:
            return self
        moved = {
            name: np.float64(self.allowed[name].checked(name, x)) for name, x in values.items()
        }
        other = object.__new__(type(self))
        vars(other).update(vars(self), values={**self.values, **moved})
        if self.has_moving_regimes:
            vars(other).pop("regimes", None)
        return other

    def _with_interval(self, axis: int, **changes: Any) -> Self:
        intervals = list(self.intervals)
        intervals[axis] = intervals[axis]._replace(**changes)
        return replace(self, intervals=tuple(intervals))

    def with_box(self, axis: int, low: float, high: float) -> Self:
        return self._with_interval(axis, box=(low, high))

    def with_end(self, axis: int, side: int, end: Boundary) -> Self:
        ends = self.intervals[axis].ends
        return self._with_interval(axis, ends=(ends[0], end) if side else (end, ends[1]))

    def with_cut(self, axis: int, side: int, at: float) -> Self:
        """With an infinite range cut at another place."""
        (low, high), first = self.intervals[axis].box, self.intervals[axis].first_box
        box = (low, float(at)) if side else (float(at), high)
        return self._with_interval(axis, box=box, declared_box=first)

    def at_first_cuts(self) -> Self:
        if not any(x.declared_box for x in self.intervals):
            return self
        intervals = (x._replace(box=x.first_box, declared_box=None) for x in self.intervals)
        return replace(self, intervals=tuple(intervals))

    def with_prices(self, names: Iterable[str]) -> Self:
        """With these parameters among the prices, so that solvers take derivatives in them."""
        own = {x: Field((TIME,), search=(0.0, 1.0)) for x in names if x not in self.prices}
        return replace(self, fields={**self.fields, **own})

    def with_guesses(self, prices: Mapping[str, float]) -> Self:
        """A solver that has a guess for each price need not survey their ranges."""
        known = self.prices.keys() & prices.keys()
        guesses = {x: self.fields[x]._replace(guess=Formula(x, number(prices[x]))) for x in known}
        return replace(self, fields={**self.fields, **guesses})

    def with_pieces(self, count: int) -> Self:
        return replace(self, process=self.process._replace(pieces=count))

    def remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        """Something that follows from the expressions alone, and so is made only once."""
        if key not in self.derived:
            self.derived[key] = make()
        return self.derived[key]

    # The axes.

    @property
    def outline(self) -> Outline:
        return self.model.outline

    @cached_property
    def states(self) -> list[str]:
        """The continuous ones."""
        return [x.name for x in self.intervals]

    @cached_property
    def dimensions(self) -> list[str]:
        """The states in the order in which solvers hold them: regimes come last."""
        return [*self.states, *(x.name for x in self.regime_axes)]

    @cached_property
    def box(self) -> Box:
        return {x.name: x.box for x in self.intervals}

    @cached_property
    def ends(self) -> list[tuple[int, int, Boundary]]:
        """Each with its axis, and its side: 0 for the lower, 1 for the upper."""
        return [(k, side, x.ends[side]) for k, x in enumerate(self.intervals) for side in (0, 1)]

    @property
    def cut_ends(self) -> list[tuple[int, int, Boundary]]:
        return [end for end in self.ends if end[2].is_cut]

    @cached_property
    def has_moving_regimes(self) -> bool:
        return any(x.reads for axis in self.regime_axes for x in axis.values)

    @cached_property
    def regimes(self) -> dict[str, Discrete]:
        """The values of each state that has regimes."""
        return {
            name: np.array([self.number(x) for x in values]).view(Discrete)
            for name, values in self.regime_axes
        }

    # The unknowns and the equations.

    @cached_property
    def prices(self) -> dict[str, tuple[float, float]]:
        """Each with the range in which it is sought."""
        return {name: x.search for name, x in self.fields.items() if x.search}

    @cached_property
    def rates(self) -> dict[str, str]:
        """By price, the symbols of the derivatives in time that the conditions take."""
        return {name: x.rate for name, x in self.fields.items() if x.rate}

    @cached_property
    def conditions(self) -> list[Equation]:
        return [x for x in self.equations if x.field is None]

    @cached_property
    def pointwise(self) -> frozenset[str]:
        """The symbols that differ from point to point."""
        return frozenset([*self.dimensions, *self.terms, *self.controls])

    @cached_property
    def _names(self) -> dict[Term, str]:
        return {term: name for name, term in reversed([*self.terms.items()])}

    def derivative(self, *axes: int) -> str:
        """The name of v's derivative along some axes."""
        return self._names[Term("v", axes)]

    def varies(self, formula: Formula) -> bool:
        return not self.pointwise.isdisjoint(formula.reads)

    def depends_on_control(self, formula: Formula) -> bool:
        return not formula.reads.isdisjoint(self.controls)

    @cached_property
    def has_zero_volatility(self) -> list[bool]:
        """For each continuous state."""
        return [x.is_zero for x in self.process.volatility]

    @property
    def takes_a_maximum(self) -> bool:
        """Over controls, over exit and staying, or at a jump."""
        chooses = self.process.actions or any(x.is_chosen for x in self.process.jumps)
        return bool(self.controls or chooses or (self.objective and self.objective.exit_value))

    @property
    def choices(self) -> list[str]:
        """The fields of a result that hold the controls, and the choices at jumps."""
        return [*self.controls, *(x for jump in self.process.landing for x in jump.fields.values())]

    def jumps_along(self, state: str) -> bool:
        """Whether any jump, impulse or push changes a state."""
        moves = [*(x.to for x in self.process.landing), *(x.direction for x in self.process.pushes)]
        return any(state in x for x in moves)

    @cached_property
    def age(self) -> int | None:
        """An axis with a constant drift and no noise, at whose last end all paths stop."""
        for axis, drift in enumerate(self.process.drift):
            if self.jumps_along(self.states[axis]):
                continue
            is_steady = (
                drift.expr.is_number() and not drift.is_zero and self.has_zero_volatility[axis]
            )
            if is_steady and self.intervals[axis].ends[int(drift.expr.data > 0)].kind == "value":
                return axis
        return None

    def coefficients(self) -> Iterator[Formula]:
        """The functions in the equations inside the box, but for those of the entry at a point."""
        process = self.process
        parts = [*(self.objective or ()), process.death, *process.correlations.values()]
        parts += [*process.drift, *process.volatility, *process.rates()]
        yield from (x for x in (*parts, self.entry_density) if x)

    # Evaluation.

    def evaluate(self, formula: Formula, points: Mapping[str, Array]) -> np.ndarray:
        """One function on points of one shape, finite or not."""
        (values,) = formula.program(points, self.values)
        shape = np.shape(next(iter(points.values()), 0))
        return values if np.shape(values) == shape else np.full(shape, values)

    def integrands(self) -> dict[str, Integrand]:
        """The function behind each of the model's own moments."""
        return {name: self.integrand(x) for name, x in self.outputs.moments.items()}

    def integrand(self, formula: Formula) -> Integrand:
        reads = formula.reads - self.values.keys()
        return Integrand(reads, partial(self.evaluate, formula), formula.is_polynomial)

    def checked(self, formula: Formula, points: Points) -> np.ndarray:
        """As `evaluate`; a value that is not finite, or is impossible, is named with its point."""
        return formula.checked(self.evaluate(formula, points), points)

    def number(self, formula: Formula, given: Mapping[str, float] = {}) -> float:
        """A function that is the same at every point."""
        return float(self.checked(formula, {name: np.array(x) for name, x in given.items()}))

    def on_grid(self, formula: Formula, axes: Sequence[np.ndarray]) -> np.ndarray:
        points = np.meshgrid(*axes, indexing="ij")
        return self.checked(formula, dict(zip(self.dimensions, points, strict=True)))

    @property
    def entry_density(self) -> Formula | None:
        return self.process.entry.density if self.process.entry else None

    def entry_points(self) -> list[tuple[dict[str, float], float]]:
        """The place and the rate of each entry at a point, with all regimes given."""
        found = []
        for at, rate in self.process.entry.points if self.process.entry else ():
            place = placed({k: self.number(x) for k, x in at.items()}, self.box, self.regimes)
            own = [(place, self.number(rate))]
            for state in (x for x in self.regimes if x not in at):
                law = list(zip(self.regimes[state], self._stationary_law(state), strict=True))
                own = [(x | {state: z}, flow * share) for x, flow in own for z, share in law]
            found += [({state: x[state] for state in self.dimensions}, flow) for x, flow in own]
        return found

    def _stationary_law(self, state: str) -> np.ndarray:
        rates = np.zeros((self.regimes[state].size,) * 2)
        for switch in (x for x in self.process.switches if x.state == state):
            rates[switch.start, switch.end] = self.number(switch.rate)
        return stationary_law(rates)

    def path(self, name: str, dates: np.ndarray) -> np.ndarray:
        """A parameter at some dates. Beyond the horizon it keeps its last value."""
        assert self.time
        return self.checked(self.time.paths[name], {TIME: np.minimum(dates, self.time.horizon)})

    def at_date(self, t: float, prices: Mapping[str, float] = {}) -> Self:
        assert self.time
        names, date = self.time.paths, np.array([t])
        paths = self.remembered(("date", t), lambda: {x: self.path(x, date)[0] for x in names})
        return self.at({**paths, **prices})
