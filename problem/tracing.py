"""Tracing: running each of a user's functions on symbols, which gives its expression.

A function is traced with its parameters as symbols. An `if` on one is followed both ways, and
becomes a `where`. If the function needs true numbers, as math.log does, it is traced again with
the parameters that do not move at their values. Each trace is then checked against the function
itself on probe points. What fails stays `Opaque`, which is called and differenced.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ..models import InputError
from ..models.arrays import Array
from ..models.declared.functions import Scope, stand_in
from . import expressions
from .evaluation import Program
from .expressions import Expr, in_order, symbol, symbols_of
from .symbolic import Symbolic, Untraceable, decide, nodes_of

MOST_RUNS = 32
"""Of one function, down the branches of its `if`s. A loop that tests a parameter never ends."""
MOST_DECISIONS = 12
"""In one run, for the same reason."""
MOST_NODES = 20_000
"""Beyond this, as for a dense matrix on many states, NumPy's own call is much quicker."""
AGREEMENT = 1e-9
"""Relative, between a function and its trace. Only the order of a sum may differ."""


class Trace(NamedTuple):
    nodes: np.ndarray
    """Expressions, in the shape that the function returns for one point."""
    kind: Literal["symbolic", "at_values", "opaque"]
    """With "at_values", the parameters that do not move are numbers in it."""


@dataclass(frozen=True, eq=False)
class Opaque:
    """A function that is called as it is, on the variables and parameters that it depends on."""

    scope: Scope
    role: str
    pointwise: frozenset[str]
    """The names that differ from point to point."""

    def __call__(self, *values: Array) -> Array:
        given = dict(zip(self.scope.inputs(self.role), values, strict=True))
        moving = [x for x in given if x not in self.pointwise and np.ndim(given[x])]
        shape = np.broadcast_shapes(*map(np.shape, values))
        for name in (x for x in given if x in self.pointwise or x in moving):
            # A subclass is kept, for the scan that watches a function's comparisons.
            given[name] = np.broadcast_to(given[name], shape, subok=True).ravel()
        try:
            flat = self._at(given)
        except InputError:
            if not moving:
                raise
            flat = self._value_by_value(given, moving)
        is_flat = flat.shape[:1] == (np.prod(shape),) and any(map(np.ndim, given.values()))
        return flat.reshape((*shape, *flat.shape[1:])) if is_flat else flat

    def _at(self, given: Mapping[str, Array]) -> np.ndarray:
        if self.scope.is_wide(self.role):
            return self.scope.values_of(self.role, given)
        parameters = {k: x for k, x in given.items() if k in self.scope.values and not np.ndim(x)}
        points = {name: x for name, x in given.items() if name not in parameters}
        points = dict(zip(points, np.broadcast_arrays(*points.values(), subok=True), strict=True))
        return self.scope.at(parameters).evaluate(self.role, points)

    def _value_by_value(self, given: Mapping[str, Array], moving: list[str]) -> np.ndarray:
        """For a function that takes one date, or one value of a parameter, at a time."""
        distinct, group = np.unique([given[x] for x in moving], axis=1, return_inverse=True)
        # NumPy 2.0.0 gives the groups an extra axis.
        group, values = group.ravel(), np.empty(group.size)
        for k, own in enumerate(distinct.T):
            points = {name: x[group == k] if np.ndim(x) else x for name, x in given.items()}
            values[group == k] = self._at(points | dict(zip(moving, own, strict=True)))
        return values


def explored(run: Callable[[], Any], may_test: Callable[[Expr], bool]) -> np.ndarray:
    """What `run` returns down every branch of its `if`s, joined by `where`."""
    runs = 0

    def under(decided: Mapping[Expr, bool]) -> np.ndarray:
        nonlocal runs
        if (runs := runs + 1) > MOST_RUNS:
            raise Untraceable
        met: list[Expr] = []

        def answer(condition: Expr) -> bool:
            if not (condition in decided or condition in met):
                if len(met) + len(decided) >= MOST_DECISIONS or not may_test(condition):
                    raise Untraceable
                met.append(condition)
            return decided.get(condition, True)

        token = decide.set(answer)
        try:
            result = Symbolic(nodes_of(run()))
        finally:
            decide.reset(token)
        for k in reversed(range(len(met))):
            otherwise = under({**decided, **dict.fromkeys(met[:k], True), met[k]: False})
            result = np.where(Symbolic(met[k]), result, Symbolic(otherwise))  # type: ignore
        return result.nodes

    return under({})


def agree(traced: np.ndarray, true: np.ndarray) -> bool:
    if (is_same := (traced == true) | (np.isnan(traced) & np.isnan(true))).all():
        return True
    typical = np.median(np.abs(np.nan_to_num(true, posinf=0, neginf=0)))
    is_close = np.abs(traced - true) < AGREEMENT * (np.abs(true) + typical)
    return bool((is_same | is_close).all())


def symbolic_call(name: str, count: int, *point: Any) -> Symbolic:
    calling = np.frompyfunc(partial(expressions.call, name), count, 1)
    return Symbolic(calling(*map(nodes_of, point)))


class _SymbolicUnknown(Symbolic):
    """It may also be called at another point."""

    def __call__(self, *point: Any) -> Symbolic:
        return symbolic_call(self.nodes.item().data, len(point), *point)


class Tracer:
    """Traces the functions of one scope, each once."""

    def __init__(
        self,
        scope: Scope,
        probe: Mapping[str, Array],
        pointwise: Collection[str],
        moving: Collection[str] = (),
    ) -> None:
        """`probe` has values for the variables, and arrays for the `pointwise` ones.

        The parameters that are `moving` stay symbols, whatever it takes.
        """
        self.scope, self.probe, self.pointwise = scope, probe, frozenset(pointwise)
        self.moving = frozenset(moving)
        self.traces: dict[str, Trace] = {}

    def expression(self, role: str, place: Mapping[str, float] = {}) -> Expr:
        """Of a function with one value at each point. It may be written for one `place` alone."""
        whole, k = self.scope.components.get(role, (role, 0))
        probe = {**self.probe, **{name: 0 * self.probe[name] + x for name, x in place.items()}}
        trace = self.trace(whole, probe)
        if trace.kind == "opaque" and not self.pointwise.isdisjoint(self.scope.needs[role]):
            points = dict(zip(probe, np.broadcast_arrays(*probe.values()), strict=True))
            # On an end that is one point, a function may take single numbers only.
            if not place or self._takes_arrays(role, points):
                self.scope.require_pointwise(role, points)
        return expressions.numeric(trace.nodes.flat[k % trace.nodes.size])

    def _takes_arrays(self, role: str, points: Mapping[str, Array]) -> bool:
        try:
            self.scope.evaluate(role, points)
        except InputError:
            return False
        return True

    def trace(self, role: str, probe: Mapping[str, Array] | None = None) -> Trace:
        if role not in self.traces:
            self.traces[role] = self._traced(role, probe or self.probe)
        return self.traces[role]

    def _traced(self, role: str, probe: Mapping[str, Array]) -> Trace:
        if not callable(function := self.scope.bound[role].function):
            return Trace(nodes_of(function), "symbolic")
        try:
            # On numbers first, so that a function which keeps a cache keeps no symbols in it.
            (true,) = Program([self.opaque(role)])(probe, self.scope.values)
        except InputError:
            # It may have values only where a solution goes. If not, the solve will say so.
            return self._as_opaque(role, probe)
        trace = self.attempt(role, {}, partial(self._is_right, role, probe, true))
        return trace or self._as_opaque(role, probe)

    def attempt(
        self, role: str, given: Mapping[str, Any], is_right: Callable[[np.ndarray], bool]
    ) -> Trace | None:
        """The first way of tracing that passes a check. Some arguments may be `given`."""
        for kind in ("symbolic", "at_values"):
            run = partial(self._run, role, given, kind == "at_values")
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                    nodes = explored(run, lambda x: self.pointwise.isdisjoint(symbols_of(x)))
                    if len(in_order(nodes.flat)) <= MOST_NODES and is_right(nodes):
                        return Trace(nodes, kind)
            except (Exception, Untraceable):
                continue
        return None

    def opaque(self, role: str) -> Expr:
        function = Opaque(self.scope, role, self.pointwise)
        return expressions.opaque(function, *map(symbol, self.scope.inputs(role)))

    def _run(self, role: str, given: Mapping[str, Any], at_values: bool) -> Any:
        function, positional, named = self.scope.bound[role]
        own = {x: self.argument(x, at_values) for x in positional + named if x not in given}
        own |= given
        return function(*(own[x] for x in positional), **{x: own[x] for x in named})

    def argument(self, name: str, at_values: bool = False) -> Any:
        """A fresh array, since the function may change it."""
        scope = self.scope
        if name in scope.vectors:
            return Symbolic([[symbol(x) for x in scope.vectors[name]]])
        if name in scope.definitions:
            role = scope.definitions[name]
            if at_values and not scope.needs[role] and self.moving.isdisjoint(scope.uses(role)):
                return scope.call(role, {})
            return Symbolic(self.trace(role).nodes.copy())
        if at_values and name in scope.values and name not in self.moving:
            return scope.values[name]
        if name in scope.callables:
            return _SymbolicUnknown([symbol(name)])
        return Symbolic([symbol(name)] if name in self.pointwise else symbol(name))

    def _is_right(
        self, role: str, probe: Mapping[str, Array], true: Array, nodes: np.ndarray
    ) -> bool:
        is_wide = self.scope.is_wide(role)
        if nodes.size > 1 and not is_wide:
            return False

        def read(name: Any, point: tuple[Array, ...]) -> Array:
            return stand_in(self.scope.callables.index(name), *point)

        columns = Program(list(nodes.flat))(probe, self.scope.values, read)
        traced = np.stack(np.broadcast_arrays(*columns), -1) if is_wide else columns[0]
        return agree(*np.broadcast_arrays(1.0 * traced, true))

    def _as_opaque(self, role: str, probe: Mapping[str, Array]) -> Trace:
        scope, node = self.scope, self.opaque(role)
        axes = (1,) * (not self.pointwise.isdisjoint(scope.needs[role]))
        if scope.is_wide(role):
            width = Program([node])(probe, scope.values)[0].shape[-1]
            columns = [expressions.column(node, k) for k in range(width)]
            return Trace(np.array(columns, object).reshape(*axes, width), "opaque")
        if role in scope.definitions.values() and self._is_condition(role, probe):
            node = expressions.boolean(node)
        return Trace(np.full(axes, node, object), "opaque")

    def _is_condition(self, role: str, probe: Mapping[str, Array]) -> bool:
        """Whether a definition gives booleans, on which + and * mean "or" and "and"."""
        try:
            with np.errstate(all="ignore"):
                return bool(np.asarray(self.scope.call(role, probe)).dtype == bool)
        except Exception:
            return False
