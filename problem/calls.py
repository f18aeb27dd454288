"""Conditions that call functions at points, as in p_x(x_bar) - 1."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..models import InputError
from ..models.arrays import Array, real
from ..models.declared.advice import advice_on
from ..models.declared.functions import Scope, stand_in
from . import expressions
from .evaluation import Program
from .expressions import Expr, symbol
from .form import Equation, Formula
from .symbolic import Symbolic, nodes_of
from .tracing import Trace, Tracer, agree, symbolic_call


def coordinate(axis: int) -> str:
    """The symbol for one coordinate of the point at which a function is called."""
    return f"@{axis}"


class _Number(np.float64):
    """A definition without states may be called like any other."""

    def __call__(self, *point: Array) -> np.float64:
        return np.float64(self)


class _SymbolicNumber(Symbolic):
    def __call__(self, *point: Array) -> Symbolic:
        return self


@dataclass(frozen=True, eq=False)
class Procedure:
    """A condition as the user wrote it, which is run with functions that it may call."""

    scope: Scope
    role: str
    states: tuple[str, ...]
    callables: tuple[str, ...]

    def __call__(self, numbers: Mapping[str, Array], value_at: Callable[..., Array]) -> np.float64:
        """`value_at(name, *point)` gives a function's value at one point."""
        scope, known = self.scope, dict(numbers)
        try:
            for name in scope.bound[self.role].arguments:
                if name in self.callables:
                    known[name] = partial(self._called, value_at, name)
                elif name in scope.definitions:
                    known[name] = _Number(scope.call(scope.definitions[name], numbers))
            with np.errstate(all="ignore"):
                gap = scope.call(self.role, known)
        except InputError:
            raise
        except Exception as error:
            # Where NumPy gives NaN, the math module raises.
            if isinstance(error, ArithmeticError) or "domain" in str(error):
                return np.float64(np.nan)
            raise self._failure(error) from error
        if np.shape(gap) != () or (callable(gap) and not np.isreal(gap)):
            raise InputError(
                f"{self.role} must return one number, such as a function's at a point."
            )
        return np.float64(real(gap))

    def _called(self, value_at: Callable[..., Array], name: str, *point: Array) -> Array:
        if len(point) != len(self.states):
            raise InputError(
                f"{self.role} calls {name} with {len(point)} values. Give one for each state: "
                f"{name}({', '.join(self.states)})."
            )
        return np.vectorize(partial(value_at, name), [float])(*point)[()]

    def _failure(self, error: Exception) -> InputError:
        role = getattr(error, "role", self.role)
        return InputError(
            advice_on(role, error)
            or f"{role} failed: {type(error).__name__}: {error}. In a condition, call each "
            f"function at a point, as in {self.callables[0]}({', '.join(self.states)})."
        )


def traced_condition(
    tracer: Tracer, role: str, states: Sequence[str], callables: Sequence[str]
) -> Expr:
    """With `call` nodes; or if it cannot be traced, one opaque node that holds a `Procedure`."""
    scope, given = tracer.scope, dict[str, Any]()
    for name in scope.bound[role].arguments:
        if name in states:
            raise InputError(
                f"{role} takes the state {name}, and a condition is one number. Call functions "
                "at a point, such as an end of the range."
            )
        if name in callables:
            given[name] = partial(symbolic_call, name, len(states))
        elif name in scope.definitions:
            given[name] = _SymbolicNumber(tracer.argument(name).nodes)
    procedure = Procedure(scope, role, tuple(states), tuple(callables))
    numbers = {name: x for name, x in tracer.probe.items() if name not in tracer.pointwise}

    def any_function(name: Any, *point: Array) -> Array:
        return stand_in(callables.index(name), *point)

    def is_right(nodes: np.ndarray) -> bool:
        (traced,) = Program([nodes.item()])(
            numbers, scope.values, lambda x, at: any_function(x, *at)
        )
        return not nodes.ndim and agree(1.0 * traced, np.array(procedure(numbers, any_function)))

    black_box = expressions.opaque(procedure, *map(symbol, numbers))
    trace = tracer.attempt(role, given, is_right) or Trace(nodes_of(black_box), "opaque")
    tracer.traces[role] = trace
    return expressions.numeric(trace.nodes.item())


def procedure_of(equation: Equation) -> Procedure | None:
    data = equation.branches[0].data
    return data if isinstance(data, Procedure) else None


def at_any_point(
    equations: Sequence[Equation], count: int, callables: Collection[str]
) -> dict[str, Formula]:
    """The functions that the untraced conditions may call, each at a point that is left open."""
    point = [symbol(coordinate(k)) for k in range(count)]
    procedures = filter(None, map(procedure_of, equations))
    names = (x for each in procedures for x in each.scope.bound[each.role].arguments)
    return {x: Formula(x, expressions.call(x, *point)) for x in names if x in callables}


def require_solvable_calls(tracer: Tracer, count: int, of_the_density: Collection[str]) -> None:
    """Refuse the calls at another point, outside conditions, that the solvers cannot take."""
    scope = tracer.scope
    for role, trace in tracer.traces.items():
        used = {role, *(scope.definitions[x] for x in scope.uses(role) & scope.definitions.keys())}
        if role.startswith("conditions") or used.isdisjoint(scope.calling):
            continue
        fact = f"{role} reads an unknown at another point"
        if count > 1:
            raise InputError(f"{fact}. That needs a System of one state.")
        if role in of_the_density:
            raise InputError(
                f"{fact}. The drift, the volatility and the moments of a System are those of a "
                "diffusion, and may not."
            )
        if trace.kind == "opaque":
            raise InputError(
                f"{fact}, and could not be traced. Call an unknown or its first derivative with "
                "one value, and use only NumPy's functions."
            )
