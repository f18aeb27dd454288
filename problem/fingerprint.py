"""Digests of a model's functions, by which a sweep or a checkpoint tells that they were edited.

A traced function has the digest of its graph, which comments, layout and the order of a sum's two
terms do not change. Where the graph does not show all of a function, its code and the data that it
refers to have a digest too. Code differs between versions of Python, so that one is compared only
under the same version.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import astuple
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np

from ..models import InputError, Model, catalog
from ..models.declared.declaration import Declaration
from .evaluation import Program
from .expressions import Expr, in_order
from .form import Problem, Source
from .lowering import lower
from .tracing import Opaque

Digests: TypeAlias = Mapping[str, Mapping[str, str]]
"""By the label of each function, and by the kind of digest. Kinds that one side lacks are skipped,
so a later release may add kinds. It must never change what an existing kind means."""

KEY = "model_digests"
DIGITS = 10
"""Of a number. Further ones may differ between machines."""
PROBE_POINTS = 4096
"""For an untraced function, whose values may also come from a file or from another program."""
MOST_DEPTH = 6
"""Of objects within objects that a function refers to."""

_CODE = f"code in Python {sys.version_info.major}.{sys.version_info.minor}"
_LIBRARIES = {*sys.stdlib_module_names, "macropinn", "numba", "numpy", "pandas", "scipy", "torch"}
_SYMMETRIC = ("add", "multiply", "maximum", "minimum", "logical_and", "logical_or", "equal")
_CHANGING = {"append", "extend", "add", "update", "setdefault", "STORE_SUBSCR"}


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _of_graph(outputs: list[Expr]) -> str:
    digests: dict[Expr, str] = {}
    for node in in_order(outputs):
        parts = [digests[x] for x in node.args]
        own = (
            f"{node.data:.{DIGITS}g}" if node.op == "number" and not node.is_boolean else node.data
        )
        if callable(own):
            # A ufunc is known by its name, and an untraced function has digests of its own.
            own = getattr(own, "role", None)
        digests[node] = _hashed(
            node.op, str(own), sorted(parts) if node.op in _SYMMETRIC else parts
        )
    return _hashed([digests[x] for x in outputs])


def _is_library(thing: Any) -> bool:
    """Whether it is part of Python, of an installed package or of ours, and so is not edited."""
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    top = str(name).partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    return top != "__main__" and (is_installed or top in _LIBRARIES)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (x for x in code.co_consts if isinstance(x, CodeType)):
        yield from _codes(inner)


def _of_function(function: FunctionType, seen: set[int], depth: int) -> list[Any]:
    """Its instructions, and what it refers to, but for counters and caches that it changes."""
    steps = [x for code in _codes(function.__code__) for x in dis.get_instructions(code)]
    names = [x for code in _codes(function.__code__) for x in code.co_names]
    known = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            known[name] = cell.cell_contents
    stored = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    changes = not _CHANGING.isdisjoint([*names, *(x.opname for x in steps)])
    used = [function.__defaults__, function.__kwdefaults__]
    for name, value in known.items():
        if isinstance(value, ModuleType) and not _is_library(value):
            used += [vars(value)[x] for x in names if x in vars(value)]
        elif name not in stored and not (changes and isinstance(value, list | dict | set)):
            used.append(value)
    code = [(x.opname, x.argval) for x in steps if not isinstance(x.argval, CodeType)]
    return [_of_object(x, seen, depth + 1) for x in (code, used)]


def _of_object(thing: Any, seen: set[int], depth: int = 0) -> Any:
    """Plain data that changes when a function, or something that it refers to, is edited."""
    if isinstance(thing, float):
        return f"{thing:.{DIGITS}g}"
    if thing is None or isinstance(thing, str | bytes | int | complex | np.generic):
        return str(thing)
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        return hashlib.sha256(thing.astype(np.float32).tobytes()).hexdigest()
    if isinstance(thing, tuple | list | frozenset):
        parts = [_of_object(x, seen, depth + 1) for x in thing] if depth < 4 * MOST_DEPTH else []
        return sorted(map(str, parts)) if isinstance(thing, frozenset) else parts
    if id(thing) in seen or depth > 4 * MOST_DEPTH or isinstance(thing, ModuleType | Model):
        return None
    seen.add(id(thing))
    if isinstance(thing, dict):
        return _of_object([*thing.items()], seen, depth)
    if isinstance(thing, FunctionType) and not _is_library(thing):
        return _of_function(thing, seen, depth)
    if isinstance(thing, partial):
        return _of_object([thing.func, thing.args, thing.keywords], seen, depth)
    if isinstance(thing, MethodType):
        return _of_object([thing.__func__, thing.__self__], seen, depth)
    # What a library wraps of its own may change with its version.
    wrapped = (getattr(thing, x, None) for x in ("__wrapped__", "pyfunc", "py_func"))
    inner = [getattr(thing, "__name__", None)]
    inner += [x for x in wrapped if isinstance(x, FunctionType) and not _is_library(x)]
    if not _is_library(type(thing)):
        inner += [vars(type(thing)).get("__call__"), getattr(thing, "__dict__", None)]
    return _of_object(inner, seen, depth)


def _of_values(problem: Problem, source: Source) -> dict[str, str]:
    """An untraced function's values on many fixed points, which crowd toward the ends."""
    node = in_order(source.trace.nodes.flat[:1])
    black_box = next(x for x in reversed(node) if x.op == "opaque")
    if not isinstance(function := black_box.data, Opaque):
        return {}
    rng, points = np.random.RandomState(0), {}
    for name in (x for x in function.scope.inputs(function.role) if x not in function.scope.values):
        points[name] = np.exp(
            rng.uniform(-3, 3, PROBE_POINTS if name in function.pointwise else None)
        )
        if name in problem.outline.regimes:
            points[name] = rng.choice(problem.outline.regimes[name], PROBE_POINTS)
        elif name in problem.outline.box:
            low, high = problem.outline.box[name]
            points[name] = low + (high - low) * np.sin(rng.uniform(0, np.pi / 2, PROBE_POINTS)) ** 2
    try:
        (values,) = Program([black_box])(points, function.scope.values)
    except InputError:
        return {}  # It need only have values where a solution goes.
    bounded = np.arctan(np.nan_to_num(values)).ravel()
    return {"values": f"{bounded @ rng.uniform(1, 2, bounded.size):.{DIGITS - 2}g}"}


def _digests(problem: Problem) -> dict[str, dict[str, str]]:
    digests = {}
    for label, source in problem.sources.items():
        nodes, kind = source.trace
        own: dict[str, str]
        own = _of_values(problem, source) if kind == "opaque" else {kind: _of_graph([*nodes.flat])}
        if kind != "symbolic":
            own[_CODE] = _hashed(_of_object(source.function, set()))
        # An edit may itself decide whether a function can be traced.
        digests[label] = own | {"traced": kind}
    for axis, side, end in problem.ends:
        # What holds on a cut is the solvers' choice, and no part of the model.
        digests[f"{problem.states[axis]}'s end {side}"] = {} if end.is_cut else {"kind": end.kind}
        digests |= {end.given.label: {}} if end.is_cut else {}
    for jump in problem.process.landing:
        digests[f"jumps['{jump.name}']"] = {"optional": str(jump.is_optional)}
        for law in jump.draws.values():
            digests[law.role] = {"law": f"{law.signature(problem.values):.{DIGITS - 2}g}"}
    for name, (low, high) in problem.prices.items():
        digests[f"prices['{name}']"] = {"range": f"{low:.{DIGITS}g}, {high:.{DIGITS}g}"}
    for statistic, variable in problem.outputs.statistics.values():
        numbers = [x if isinstance(x, str) else f"{x:.{DIGITS}g}" for x in astuple(statistic)[1:]]
        digests[f"{variable.label}'s kind"] = {"kind": str([type(statistic).__name__, *numbers])}
    for name in (name for name, x in problem.fields.items() if x.is_predetermined):
        digests[f"{name}'s start"] = {"kind": "predetermined"}
    if problem.time and problem.time.has_own_start:
        digests |= {f"start's {k}": x for k, x in _digests(problem.time.before).items()}
    return digests


def digests_of(model: Model) -> Digests:
    """Empty for a model that is not declared, or whose file was written without them."""
    if not isinstance(model, Declaration):
        return model.record().get(KEY, {})
    problem = lower(model)
    return problem.remembered("digests", lambda: _digests(problem))


def edits(ours: Digests, theirs: Digests) -> list[str]:
    """The functions that differ, or that only one side has. None, if a side has no digests."""
    if not (ours and theirs):
        return []
    return [
        label
        for label in {**ours, **theirs}
        if label not in ours
        or label not in theirs
        or any(x != theirs[label].get(kind, x) for kind, x in ours[label].items())
    ]


def differences(model: Model, other: Model) -> list[str]:
    """The functions that differ, among those that two models with the same parameters share."""
    ours, theirs = digests_of(model), digests_of(other)
    shared = [x for x in edits(ours, theirs) if x in ours and x in theirs]
    return catalog.differences(model, other) or shared


def untraced(model: Model) -> list[str]:
    """The labels of the functions that could not be traced."""
    return [label for label, own in digests_of(model).items() if own.get("traced") == "opaque"]


def record_of(model: Model) -> dict[str, Any]:
    """What a file needs, beside the name and the parameters, to say which model it solves."""
    digests = digests_of(model)
    return model.record() | ({KEY: digests} if digests else {})
