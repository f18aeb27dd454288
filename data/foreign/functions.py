"""A user's function or torch module, evaluated at points."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...models import InputError
from .shelf import Shelf, in_memory, to_numpy

CHUNK = 10_000
"""Points in one call with tensors, whose graph may be kept."""

Points = Mapping[str, np.ndarray]
Convert = Callable[[np.ndarray], Any]


def _modules_of(function: Any) -> list[Any]:
    """The torch modules that a function is, belongs to, or names."""
    torch, near = sys.modules.get("torch"), [function, getattr(function, "__self__", None)]
    with suppress(TypeError, ValueError):
        names = inspect.getclosurevars(function)
        near += [*names.nonlocals.values(), *names.globals.values(), *(function.__defaults__ or ())]
    return [x for x in near if torch and isinstance(x, torch.nn.Module)]


@contextmanager
def _evaluating(modules: Sequence[Any]) -> Iterator[None]:
    """Without dropout or batch statistics, and with autograd, which a `forward` may call."""
    with ExitStack() as stack:
        for part, training in {x: x.training for each in modules for x in each.modules()}.items():
            stack.callback(setattr, part, "training", training)
        for module in modules:
            module.eval()
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.enable_grad())
        yield


def _converters(function: Any, modules: Sequence[Any]) -> list[Convert]:
    """What the points may have to be, the likeliest first."""
    if not (torch := sys.modules.get("torch")):
        return [np.copy]
    like = next((x for each in modules for x in each.parameters()), torch.zeros(0).double())
    kinds = dict.fromkeys([like.dtype, torch.float64, torch.float32])
    tensors: list[Convert] = [
        partial(torch.tensor, dtype=kind, device=like.device, requires_grad=grad)
        for kind, grad in product(kinds, (False, True))
    ]
    return tensors if isinstance(function, torch.nn.Module) else [np.copy, *tensors]


def _ways(function: Any, states: Sequence[str]) -> list[Callable[[Points, Convert], Any]]:
    """A function takes a matrix of points, or the states one by one, flat or as columns."""
    is_module = any(x is function for x in _modules_of(function))
    try:
        arguments = dict(inspect.signature(function.forward if is_module else function).parameters)
    except (TypeError, ValueError):
        arguments = {}
    required = [x for x in arguments.values() if x.default is x.empty and x.kind.name[:3] != "VAR"]
    by_name = set(states) <= arguments.keys()

    def matrix(points: Points, convert: Convert) -> Any:
        return function(convert(np.stack(list(points.values()), axis=1)))

    def apart(shape: tuple[int, ...], points: Points, convert: Convert) -> Any:
        own = {name: convert(x.reshape(shape)) for name, x in points.items()}
        return function(**own) if by_name else function(*own.values())

    flat, columns = partial(apart, (-1,)), partial(apart, (-1, 1))
    if len(states) == 1:
        return [matrix, flat] if is_module else [flat, columns]
    is_whole = not by_name and (len(required) == 1 or (is_module and not required))
    return [matrix] if is_whole else [flat, columns]


def _outputs(result: Any) -> dict[Any, np.ndarray]:
    """By name, or by position."""
    if isinstance(result, Mapping):
        return {str(name): to_numpy(x) for name, x in result.items()}
    parts = result if isinstance(result, tuple | list) else [result]
    return dict(enumerate(map(to_numpy, parts)))


def _evaluate(function: Any, points: Points) -> dict[Any, np.ndarray]:
    modules, failures, count = _modules_of(function), [], len(next(iter(points.values())))
    with _evaluating(modules):
        for way, convert in product(_ways(function, list(points)), _converters(function, modules)):
            step = count if convert is np.copy else CHUNK
            try:
                parts = [
                    _outputs(way({name: x[k : k + step] for name, x in points.items()}, convert))
                    for k in range(0, count, step)
                ]
            except Exception as error:
                failures.append(error)
                continue
            return {
                name: np.concatenate([x[name] for x in parts]) if first.ndim else first
                for name, first in parts[0].items()
            }
    raise failures[0]


def from_function(
    function: Callable[..., Any], points: Points, columns: Sequence[str] | None, first: str
) -> Shelf:
    """A lone unnamed output is the field `first`."""
    label = getattr(function, "__name__", type(function).__name__)
    try:
        result = _evaluate(function, points)
    except Exception as error:
        raise InputError(
            f"Calling {label} on the states ({', '.join(points)}) failed: "
            f"{type(error).__name__}: {error}"
        ) from error
    if 0 in result:
        count = len(next(iter(points.values())))
        if any(x.shape[:1] != (count,) for x in result.values()):
            raise InputError(
                f"{label} returned shape {result[0].shape} for {count} points. Return a row "
                "for each point."
            )
        outputs = np.hstack([x.reshape(count, -1) for x in result.values()]).T
        # A run's module names its own columns.
        own = getattr(function, "fields", None)
        columns = columns or (own if isinstance(own, list) else [first])
        names = [name for name in columns if name not in points]
        if len(names) != len(outputs):
            raise InputError(
                f"{label} has {len(outputs)} outputs. Name them with columns=[...], or return "
                "a dict."
            )
        result = dict(zip(names, outputs, strict=True))
    return in_memory(label, result | dict(points))
