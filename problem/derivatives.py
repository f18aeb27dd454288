"""Derivatives of expressions: exact where the graph allows, and else by differences.

This is the one place at which a user's function is differenced for its derivative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..models.arrays import Array
from .expressions import (
    ONE,
    ZERO,
    Expr,
    Operand,
    apply,
    at,
    chain,
    in_order,
    opaque,
    total,
    where,
)
from .simplification import simplified

FIRST_STEP, SECOND_STEP = 1e-6, 1e-4
"""Relative steps for a first and a second difference. Each about balances the truncation error of
a central difference against rounding."""
LEAST_SIZE = 1e-2
"""Near zero, a step is relative to this share of the argument's mean size instead."""

_STEPWISE = ("sign", "floor", "ceil", "rint", "trunc", "floor_divide", "heaviside")


def difference(function: Callable[[Array], Array], x: Array, step: float = FIRST_STEP) -> Array:
    """The central difference; or a one-sided one, where the function has no value on one side."""
    size = np.abs(x)
    h = step * (size + LEAST_SIZE * (np.mean(size) or 1.0))
    above, below = function(x + h), function(x - h)
    if np.isfinite(slope := (above - below) / (2 * h)).all():
        return slope
    middle = function(x)
    one_sided = np.where(np.isfinite(above), above - middle, middle - below) / h
    return np.where(np.isfinite(slope), slope, one_sided)


@dataclass(frozen=True)
class Differenced:
    """The derivative of a function in its argument at `place`; or of one `column` of it."""

    function: Callable[..., Array]
    place: int
    column: int | None = None

    def __call__(self, *args: Array) -> Array:
        def moved(x: Array) -> Array:
            values = self.function(*args[: self.place], x, *args[self.place + 1 :])
            return values if self.column is None else values[..., self.column]

        is_second = isinstance(self.function, Differenced)
        return difference(moved, args[self.place], SECOND_STEP if is_second else FIRST_STEP)


def _selected(is_second: Expr) -> list[Operand]:
    return [where(is_second, ZERO, ONE), where(is_second, ONE, ZERO)]


def _partials(y: Expr) -> Sequence[Operand]:
    """The derivative of a node in each of its arguments."""
    a, b = y.args[0], y.args[-1]
    match y.op:
        case "add":
            return [1, 1]
        case "subtract":
            return [1, -1]
        case "negative":
            return [-1]
        case "positive":
            return [1]
        case "multiply" | "chain":
            return [b, a]
        case "divide":
            return [1 / b, -y / b]
        case "power":
            return [chain(b, a ** (b - 1)), chain(y, apply(np.log, a))]
        case "square":
            return [2 * a]
        case "sqrt":
            return [0.5 / y]
        case "cbrt":
            return [1 / (3 * y * y)]
        case "reciprocal":
            return [-y * y]
        case "exp":
            return [y]
        case "expm1":
            return [y + 1]
        case "log":
            return [1 / a]
        case "log1p":
            return [1 / (1 + a)]
        case "logaddexp":
            return [apply(np.exp, a - y), apply(np.exp, b - y)]
        case "sin":
            return [apply(np.cos, a)]
        case "cos":
            return [-apply(np.sin, a)]
        case "arctan":
            return [1 / (1 + a * a)]
        case "sinh":
            return [apply(np.cosh, a)]
        case "cosh":
            return [apply(np.sinh, a)]
        case "tanh":
            return [1 - y * y]
        case "hypot":
            return [a / y, b / y]
        case "ndtr":
            return [apply(np.exp, -a * a / 2) / np.sqrt(2 * np.pi)]
        case "erf":
            return [apply(np.exp, -a * a) * (2 / np.sqrt(np.pi))]
        case "expit":
            return [y * (1 - y)]
        case "absolute" | "fabs":
            return [apply(np.sign, a)]
        case "maximum" | "minimum" | "fmax" | "fmin":
            # On a tie the first counts. fmax and fmin pass over a NaN, which is equal to nothing.
            return _selected(apply(np.not_equal, y, a))
        case "where":
            return [0, *_selected(a)[::-1]]
        case "at":
            moved = (y.data._replace(along=(*y.data.along, k)) for k in range(len(y.args)))
            return [at(reading, *y.args) for reading in moved]
        case op if op in _STEPWISE:
            return [0] * len(y.args)
    return [opaque(Differenced(y.data, k), *y.args) for k in range(len(y.args))]


def _inputs_of(node: Expr) -> tuple[Expr, ...]:
    """A column's derivative is taken straight in the arguments of its function."""
    return node.args[0].args if node.op == "column" else node.args


def gradient(expr: Expr, inputs: Sequence[Expr]) -> list[Expr]:
    """The derivatives in some symbols or `at` nodes, by the chain rule from the top down.

    A `where`, a maximum or a minimum has the derivative of the branch that holds.
    """
    nodes, moves = in_order([expr]), set(inputs)
    for node in nodes:
        if not node.is_boolean and not moves.isdisjoint(node.args):
            moves.add(node)
    shares: dict[Expr, list[Expr]] = {expr: [ONE]}
    for node in reversed(nodes):
        if node not in shares or moves.isdisjoint(args := _inputs_of(node)) or node.is_boolean:
            continue
        if node.op == "column":
            function = node.args[0].data
            partials: Sequence[Operand] = [
                opaque(Differenced(function, k, node.data), *args) for k in range(len(args))
            ]
        else:
            partials = _partials(node)
        share = total(shares[node])
        for arg, partial in zip(args, partials, strict=True):
            if arg in moves:
                shares.setdefault(arg, []).append(chain(share, partial))
    return simplified([total(shares.get(x, [])) for x in inputs])
