"""Simplifying an expression, so that what a model is does not depend on how it was spelled.

Sums and products are never reordered. The result therefore rounds just as the user's function
does, except that zero times anything is zero.
"""

from collections.abc import Sequence

import numpy as np

from .evaluation import function_of
from .expressions import ONE, ZERO, Expr, number, rewritten

_NOT_ARITHMETIC = ("at", "call", "generator", "adjoint", "max", "opaque", "column")


def _identity(node: Expr) -> Expr:
    """The node without an operation that does nothing."""
    one, other = node.args[0], node.args[-1]
    match node.op:
        case "add" | "subtract" if other.is_number(0):
            return one
        case "add" if one.is_number(0):
            return other
        case "subtract" if one.is_number(0):
            return _identity(-other)
        case "subtract" if one is other:
            return ZERO
        case "multiply" | "chain" if one.is_number(0) or other.is_number(0):
            return ZERO
        case "multiply" | "chain" | "divide" | "power" if other.is_number(1):
            return one
        case "multiply" | "chain" if one.is_number(1):
            return other
        case "chain" if any(x.is_number() and np.isfinite(x.data) for x in node.args):
            return one * other
        case "divide" if one.is_number(0):
            return ZERO
        case "power" if other.is_number(0):
            return ONE
        case "negative" if one.op == "negative":
            return one.args[0]
        case "positive":
            return one
        case "where" if one.is_number():
            return node.args[1] if one.data else other
        case "where" if node.args[1] is other:
            return other
    return node


def simpler(node: Expr) -> Expr:
    """One node, whose arguments are simple already."""
    if not node.args:
        return node
    if node.op not in _NOT_ARITHMETIC and all(x.is_number() for x in node.args):
        with np.errstate(all="ignore"):
            return number(function_of(node)(*(x.data for x in node.args)))
    return _identity(node)


def simplified(outputs: Sequence[Expr]) -> list[Expr]:
    return rewritten(outputs, simpler)
