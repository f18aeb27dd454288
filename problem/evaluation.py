"""Evaluating expressions on arrays.

A graph is interpreted, one NumPy call for each node. Compiling it would take longer than most
solves do.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..models.arrays import Array
from .expressions import Expr, Reading, in_order

Reader: TypeAlias = Callable[[Reading, tuple[Array, ...]], Array]
"""Gives a field, or one of its derivatives, at any points."""


def _where(condition: Array, one: Array, other: Array) -> Array:
    if isinstance(condition, np.bool_):
        return one if condition else other
    return np.where(condition, one, other)


def _chain(one: Array, other: Array) -> Array:
    product = one * other
    if np.isnan(product).any():
        return np.where((one == 0) | (other == 0), 0.0, product)
    return product


def _at(reading: Reading, read: Reader, *point: Array) -> Array:
    return read(reading, point)


# Python's operators are quicker than the ufuncs on single numbers, and round as the user's did.
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "where": _where,
    "chain": _chain,
}


def function_of(node: Expr) -> Callable[..., Array]:
    """What gives a node's value from those of its arguments."""
    if node.op in _FUNCTIONS:
        return _FUNCTIONS[node.op]
    if node.op == "column":
        return operator.itemgetter((..., node.data))
    if node.op in ("at", "call"):
        return partial(_at, node.data)
    if not callable(node.data):
        raise TypeError(f"The operator {node.op} must be expanded before it is evaluated.")
    return node.data


class Program:
    """The steps that evaluate some expressions together."""

    def __init__(self, outputs: Sequence[Expr]) -> None:
        nodes = in_order(outputs)
        last_use = {x: node for node in nodes for x in node.args}
        slots: dict[Expr, int] = {}
        # The first slot holds the reader of other points.
        self._start: list[Any] = [None]
        self._inputs: list[tuple[int, str]] = []
        self._steps: list[tuple[Callable[..., Array], list[int], int]] = []
        spare, kept = list[int](), set(outputs)
        for node in nodes:
            # An array that is no longer needed gives up its slot, and so its memory.
            done = (x for x in dict.fromkeys(node.args) if last_use[x] is node and x not in kept)
            spare += [slots[x] for x in done if x.args]
            if node.args and spare:
                slots[node] = spare.pop()
            else:
                slots[node] = len(self._start)
                self._start.append(node.data if node.op == "number" else None)
            if node.op == "symbol":
                self._inputs.append((slots[node], node.data))
            elif node.op != "number":
                arguments = [0] * (node.op in ("at", "call")) + [slots[x] for x in node.args]
                self._steps.append((function_of(node), arguments, slots[node]))
        self._outputs = [slots[x] for x in outputs]

    @np.errstate(all="ignore")
    def __call__(
        self,
        given: Mapping[str, Array],
        defaults: Mapping[str, Array] = {},
        read: Reader | None = None,
    ) -> list[Array]:
        """Each expression's values, finite or not. One that is constant gives a single number."""
        slots = self._start.copy()
        slots[0] = read
        for slot, name in self._inputs:
            slots[slot] = given[name] if name in given else defaults[name]
        for function, arguments, slot in self._steps:
            slots[slot] = function(*[slots[k] for k in arguments])
        return [slots[k] for k in self._outputs]
