"""Arrays of expressions, which stand in for NumPy's while a user's function is traced.

A state is an array for one point, and a parameter is an array with no axis. NumPy itself moves the
entries about, so transposing, stacking and indexing mean just what they mean on numbers.
"""

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .expressions import Expr, apply, boolean, number, numeric, where

decide: ContextVar[Callable[[Expr], bool]] = ContextVar("decide")
"""Says which way an `if` on a condition goes, in the run that is being traced."""


class Untraceable(BaseException):
    """It is no `Exception`, so that a `try` in the user's function does not swallow it."""


_ON_CONDITIONS: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.add: np.logical_or,
    np.multiply: np.logical_and,
    np.maximum: np.logical_or,
    np.minimum: np.logical_and,
}
"""What these mean when every operand is a condition."""
# fmt: off
_REARRANGING = {
    "append", "atleast_1d", "atleast_2d", "broadcast_arrays", "broadcast_to", "column_stack",
    "concatenate", "copy", "diagonal", "dstack", "expand_dims", "flip", "hstack", "moveaxis",
    "ravel", "repeat", "reshape", "roll", "squeeze", "stack", "swapaxes", "take", "tile",
    "transpose", "vstack",
}
"""NumPy's functions that only move the entries."""
_SUMMING = {
    "cumprod", "cumsum", "diff", "dot", "einsum", "inner", "matmul", "mean", "outer", "prod", "sum",
    "tensordot", "trace", "trapezoid",
}
"""Those that need only + - * / of them."""
_METHODS = {
    "all", "any", "clip", "copy", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "ravel",
    "repeat", "squeeze", "sum", "swapaxes", "take", "transpose",
}
"""The methods of an array that are also functions."""
# fmt: on


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    result = np.empty(np.broadcast_shapes(*map(np.shape, arrays)), object)
    return np.frompyfunc(function, len(arrays), 1)(*arrays, out=result)


def _entry(x: Any) -> Expr:
    if isinstance(x, Symbolic | np.ndarray) and not x.ndim:
        return nodes_of(x).item()
    if not isinstance(x, Expr | int | float | np.bool_ | np.integer | np.floating):
        raise Untraceable
    return x if isinstance(x, Expr) else number(x)


def nodes_of(x: Any) -> np.ndarray:
    """Any array, list or number as an array of expressions."""
    return x.nodes if isinstance(x, Symbolic) else _each(_entry, np.asarray(x))


def _applied(ufunc: np.ufunc, *operands: Expr) -> Expr:
    if ufunc in _ON_CONDITIONS and all(x.is_boolean for x in operands):
        return apply(_ON_CONDITIONS[ufunc], *operands)
    # Only these libraries' functions are known by their names alone, as a fingerprint needs.
    libraries = (np, sys.modules.get("scipy.special"))
    is_known = any(getattr(x, ufunc.__name__, None) is ufunc for x in libraries)
    if not is_known or {"d" * ufunc.nin + f"->{x}" for x in "d?"}.isdisjoint(ufunc.types):
        raise Untraceable
    return apply(np.power if ufunc is np.float_power else ufunc, *operands)


def _reduced(ufunc: np.ufunc, x: Any, axis: Any = None, keepdims: bool = False) -> "Symbolic":
    nodes = _each(numeric, nodes_of(x)) if ufunc in (np.add, np.multiply) else nodes_of(x)
    if axis is None:
        nodes, axis = nodes.ravel(), 0
    pairwise = np.frompyfunc(partial(_applied, ufunc), 2, 1)
    return Symbolic(pairwise.reduce(nodes, axis, keepdims=keepdims))


def _where(condition: Any, one: Any, other: Any) -> "Symbolic":
    return Symbolic(_each(where, *map(nodes_of, (condition, one, other))))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    above = x if low is None else np.maximum(x, low)
    return above if high is None else np.minimum(above, high)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = [*zip(condlist, choicelist, strict=True)][::-1]
    return reduce(lambda rest, pair: _where(pair[0], pair[1], rest), pairs, default)


def _full_like(x: "Symbolic", fill_value: Any, dtype: Any = None) -> "Symbolic":
    if dtype not in (None, float, bool):
        raise Untraceable
    is_boolean = dtype is bool or (dtype is None and x.nodes.flat[0].is_boolean)
    filling = np.broadcast_to(nodes_of(fill_value), x.shape)
    return Symbolic(_each(boolean if is_boolean else numeric, filling))


def _linspace(start: Any, stop: Any, num: int = 50) -> "Symbolic":
    values = Symbolic(nodes_of(np.arange(num) * ((stop - start) / max(num - 1, 1)) + start))
    values[-1] = stop if num > 1 else start
    return values


def _norm(x: Any, *, axis: int | None = None, keepdims: bool = False) -> Any:
    return np.sqrt(_reduced(np.add, x * x, axis, keepdims))


_OWN: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.linspace: _linspace,
    np.linalg.norm: _norm,
    np.polyval: lambda p, x: reduce(lambda y, coefficient: y * x + coefficient, p, 0 * x),
    np.full_like: _full_like,
    np.zeros_like: partial(_full_like, fill_value=0.0),
    np.empty_like: partial(_full_like, fill_value=np.nan),
    np.ones_like: partial(_full_like, fill_value=1.0),
    np.real: lambda x: x,
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x: x.size,
    **dict.fromkeys([np.max, np.amax], partial(_reduced, np.maximum)),
    **dict.fromkeys([np.min, np.amin], partial(_reduced, np.minimum)),
    np.all: partial(_reduced, np.logical_and),
    np.any: partial(_reduced, np.logical_or),
}


def _unwrapped(x: Any, is_summed: bool) -> Any:
    if isinstance(x, tuple | list):
        return type(x)(_unwrapped(each, is_summed) for each in x)
    if not (isinstance(x, Symbolic) or (isinstance(x, np.ndarray) and x.dtype == object)):
        return x
    return _each(numeric, nodes_of(x)) if is_summed else nodes_of(x)


def _refuse(*arguments: Any) -> Any:
    raise Untraceable


class Symbolic(NDArrayOperatorsMixin):
    def __init__(self, nodes: Any) -> None:
        """From an expression or an array of them, which is not copied. Some may be numbers."""
        nodes = np.asarray(nodes, object)
        is_pure = all(isinstance(x, Expr) for x in nodes.flat)
        self.nodes: np.ndarray = nodes if is_pure else nodes_of(nodes)
        self.shape, self.ndim, self.size = nodes.shape, nodes.ndim, nodes.size

    __float__ = __int__ = __index__ = __complex__ = __hash__ = _refuse

    def __bool__(self) -> bool:
        return decide.get()(boolean(self.nodes.item()))

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Symbolic"]:
        return map(Symbolic, self.nodes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """For np.array([x, y]). Python's operators still work on its entries."""
        return _each(Symbolic, self.nodes) if dtype in (None, object) else _refuse()

    def __getitem__(self, index: Any) -> "Symbolic":
        """Under a mask, the one point stays: what is stored under that mask selects it again."""
        if not isinstance(index, Symbolic):
            return Symbolic(self.nodes[index])
        self._require_mask(index)
        return Symbolic(self.nodes.copy())

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Symbolic):
            self._require_mask(index)
            self.nodes[...] = _where(index, value, self).nodes
        else:
            self.nodes[index] = nodes_of(value)[()]

    def _require_mask(self, index: "Symbolic") -> None:
        if index.shape != self.shape or not all(x.is_boolean for x in index.nodes.flat):
            raise Untraceable

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,), mask = options.pop("out", [None]), options.pop("where", None)
        if method == "reduce" and out is None and mask is None:
            options.setdefault("axis", 0)
            return _reduced(ufunc, *inputs, **options)
        if method != "__call__" or options:
            raise Untraceable
        if ufunc is np.matmul:
            result = Symbolic(np.matmul(*(_each(numeric, nodes_of(x)) for x in inputs)))
        else:
            result = Symbolic(_each(partial(_applied, ufunc), *map(nodes_of, inputs)))
        # A parameter is a NumPy float, which `+=` replaces and does not change.
        if mask is None and (out is None or (isinstance(out, Symbolic) and not out.ndim)):
            return result
        if not isinstance(out, Symbolic):
            raise Untraceable
        out.nodes[...] = (result if mask is None else _where(mask, result, out)).nodes
        return out

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        if function in _OWN:
            return _OWN[function](*arguments, **options)
        name = function.__name__
        is_known = name in _REARRANGING | _SUMMING and getattr(np, name) is function
        if not is_known or {"out", "dtype"} & options.keys():
            raise Untraceable
        result = function(*_unwrapped(arguments, name in _SUMMING), **options)
        return list(map(Symbolic, result)) if isinstance(result, tuple | list) else Symbolic(result)

    @property
    def T(self) -> "Symbolic":
        return Symbolic(self.nodes.T)

    def reshape(self, *shape: Any) -> "Symbolic":
        return Symbolic(self.nodes.reshape(*shape))

    def flatten(self) -> "Symbolic":
        return Symbolic(self.nodes.flatten())

    def astype(self, dtype: Any) -> "Symbolic":
        if dtype not in (float, np.float64, bool):
            raise Untraceable
        return Symbolic(_each(boolean if dtype is bool else numeric, self.nodes))

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp asks each entry for its method exp.
        if name in _METHODS or isinstance(vars(np).get(name), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(name)
