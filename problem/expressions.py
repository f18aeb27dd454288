"""Expressions as graphs: NumPy's arithmetic on symbols, and the operators of our equations.

Equal expressions are one object, so `is` compares them, and a part that they share is worked out
once. Building an expression never simplifies it: `simplification.py` does that.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from ..models.declared.functions import Term

Operand: TypeAlias = "Expr | float"

COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
LOGICAL = (np.logical_and, np.logical_or, np.logical_xor, np.logical_not)
TESTS = (np.isfinite, np.isnan, np.isinf, np.signbit)


class Expr:
    """One operation on the expressions in `args`.

    For NumPy's arithmetic, `op` is the name of a ufunc and `data` is that ufunc. Each other kind
    is made by one function of this module, which says what its `data` is.
    """

    __slots__ = ("op", "args", "data", "is_boolean", "__weakref__")
    op: str
    args: tuple["Expr", ...]
    data: Any
    is_boolean: bool

    def __add__(self, other: Operand) -> "Expr":
        return apply(np.add, self, other)

    def __radd__(self, other: Operand) -> "Expr":
        return apply(np.add, other, self)

    def __sub__(self, other: Operand) -> "Expr":
        return apply(np.subtract, self, other)

    def __rsub__(self, other: Operand) -> "Expr":
        return apply(np.subtract, other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply(np.multiply, self, other)

    def __rmul__(self, other: Operand) -> "Expr":
        return apply(np.multiply, other, self)

    def __truediv__(self, other: Operand) -> "Expr":
        return apply(np.divide, self, other)

    def __rtruediv__(self, other: Operand) -> "Expr":
        return apply(np.divide, other, self)

    def __pow__(self, other: Operand) -> "Expr":
        return apply(np.power, self, other)

    def __neg__(self) -> "Expr":
        return apply(np.negative, self)

    def __bool__(self) -> bool:
        raise TypeError("An expression has no truth value.")

    def is_number(self, value: float | None = None) -> bool:
        return self.op == "number" and (value is None or bool(self.data == value))

    def with_args(self, args: Sequence["Expr"]) -> "Expr":
        if all(new is old for new, old in zip(args, self.args, strict=True)):
            return self
        return _node(self.op, tuple(args), self.data, self.is_boolean)


_NODES: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...], data: Any = None, is_boolean: bool = False) -> Expr:
    # Numbers go by their digits, since NaN is not equal to itself and True is equal to one.
    key = op, args, (float(data).hex(), is_boolean) if op == "number" else data
    if (node := _NODES.get(key)) is None:
        node = _NODES[key] = Expr()
        node.op, node.args, node.data, node.is_boolean = op, args, data, is_boolean
    return node


def number(value: Any) -> Expr:
    is_boolean = isinstance(value, bool | np.bool_)
    return _node("number", (), np.bool_(value) if is_boolean else np.float64(value), is_boolean)


ZERO, ONE = number(0.0), number(1.0)


def symbol(name: str) -> Expr:
    """A state, a control, a parameter, a field or one of its derivatives, such as v_xx."""
    return _node("symbol", (), name)


def _expression(x: Operand) -> Expr:
    return x if isinstance(x, Expr) else number(x)


def numeric(x: Operand) -> Expr:
    """A condition as one or zero; anything else as it is."""
    return where(x, ONE, ZERO) if (x := _expression(x)).is_boolean else x


def boolean(x: Operand) -> Expr:
    return x if (x := _expression(x)).is_boolean else apply(np.not_equal, x, ZERO)


def apply(ufunc: np.ufunc, *operands: Operand) -> Expr:
    """One of NumPy's or SciPy's elementwise functions."""
    args = tuple(map(boolean if ufunc in LOGICAL else numeric, operands))
    return _node(ufunc.__name__, args, ufunc, ufunc in (*COMPARISONS, *LOGICAL, *TESTS))


def where(condition: Operand, one: Operand, other: Operand) -> Expr:
    branches = _expression(one), _expression(other)
    if is_boolean := all(x.is_boolean for x in branches):
        return _node("where", (boolean(condition), *branches), None, is_boolean)
    return _node("where", (boolean(condition), *map(numeric, branches)))


def chain(one: Operand, other: Operand) -> Expr:
    """A product in the chain rule: zero if either factor is, even if the other is not finite."""
    return _node("chain", (numeric(one), numeric(other)))


def total(terms: Iterable[Expr]) -> Expr:
    first, *rest = [*terms] or [ZERO]
    return sum(rest, first)


def opaque(function: Callable[..., Any], *args: Expr) -> Expr:
    """A function that can only be called. It may return several columns: see `column`."""
    return _node("opaque", args, function)


def column(wide: Expr, place: int) -> Expr:
    return _node("column", (wide,), place)


def call(name: str, *point: Operand) -> Expr:
    """A field or a definition at another point, as the user wrote it. Lowering makes it `at`."""
    return _node("call", tuple(map(numeric, point)), name)


class Reading(NamedTuple):
    """The `data` of `at`."""

    term: Term
    written: str
    """The name that was called, which messages show."""
    along: tuple[int, ...] = ()
    """The axes in which the reading itself is differentiated, as its point moves."""


def at(reading: Reading, *point: Operand) -> Expr:
    """A field, or a derivative of it, at another point than the one where its equation holds."""
    return _node("at", tuple(map(numeric, point)), reading)


def generator(field: str) -> Expr:
    """A f, for the generator A of the problem's process. It stays whole until a method needs it."""
    return _node("generator", (symbol(field),))


def adjoint(field: str) -> Expr:
    """A* g, the net inflow of mass under the process."""
    return _node("adjoint", (symbol(field),))


def maximum_over(controls: Sequence[str], expr: Expr) -> Expr:
    return _node("max", (expr,), tuple(controls))


def in_order(outputs: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Every node under these, each after its arguments. A long sum is too deep for recursion."""
    ordered: dict[Expr, None] = {}
    stack = [x for x in outputs if x not in known][::-1]
    while stack:
        if (node := stack[-1]) in ordered:
            stack.pop()
        elif missing := [x for x in node.args if x not in ordered and x not in known]:
            stack += missing[::-1]
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def rewritten(
    outputs: Sequence[Expr], rule: Callable[[Expr], Expr], done: dict[Expr, Expr] | None = None
) -> list[Expr]:
    """With a rule applied to each node, from the leaves up. `done` remembers earlier calls."""
    new = {} if done is None else done
    for node in in_order(outputs, new):
        new[node] = rule(node.with_args([new[x] for x in node.args]) if node.args else node)
    return [new[x] for x in outputs]


def substituted(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    """With expressions in the place of some symbols."""
    return rewritten([expr], lambda x: values.get(x.data, x) if x.op == "symbol" else x)[0]


def symbols_of(*outputs: Expr) -> frozenset[str]:
    return frozenset(x.data for x in in_order(outputs) if x.op == "symbol")


def terms_without(expr: Expr, names: Container[str]) -> Expr:
    """The sum of its terms that read none of these symbols, with common factors multiplied in."""
    parts: dict[Expr, Expr] = {}
    for node in in_order([expr]):
        own = [parts[x] for x in node.args]
        is_free = [part is x for part, x in zip(own, node.args, strict=True)]
        is_linear = (
            node.op in ("add", "subtract", "negative")
            or (node.op == "multiply" and any(is_free))
            or (node.op == "divide" and is_free[1])
        )
        if node.op == "symbol":
            parts[node] = ZERO if node.data in names else node
        elif all(is_free):
            parts[node] = node
        else:
            parts[node] = node.with_args(own) if is_linear else ZERO
    return parts[expr]


def degree_of(expr: Expr, name: str) -> float:
    """As a polynomial in one symbol; infinite if it is none."""
    degrees: dict[Expr, float] = {}
    for node in in_order([expr]):
        own = [degrees[x] for x in node.args]
        if not any(own):
            degrees[node] = float(node is symbol(name))
        elif node.op in ("add", "subtract", "negative") or (node.op == "divide" and not own[1]):
            degrees[node] = max(own)
        elif node.op == "multiply":
            degrees[node] = sum(own)
        elif node.op == "square" or (node.op == "power" and node.args[1].is_number(2)):
            degrees[node] = 2 * own[0]
        else:
            degrees[node] = np.inf
    return degrees[expr]
