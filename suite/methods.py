"""The methods to be scored: ours by name, a function in a user's file, or any function."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from .. import fd
from ..data import files
from ..models import InputError, own_files
from ..models.errors import require_choice
from ..sweep import parcels
from ..sweep.runner import METHODS

Given: TypeAlias = str | Callable[[Any], Any]
""" "fd", "pinn", "FILE.py:NAME", or a function of a model."""


class Method(NamedTuple):
    name: str
    parcel: bytes
    """The function, as it is sent to the workers."""
    digest: str
    """Of its source, so that stored scores are not taken for those of an edited method."""


def _text_of(part: Any) -> str:
    """A function's source and the plain values bound to it. Other objects give their type."""
    if isinstance(part, partial):
        bound = [part.func, *part.args, *part.keywords, *part.keywords.values()]
        return " ".join(map(_text_of, bound))
    if inspect.isfunction(part):
        source = str(part.__code__.co_code)
        with suppress(OSError):
            source = inspect.getsource(part)
        names = inspect.getclosurevars(part)
        values = {**names.globals, **names.nonlocals, "": part.__defaults__}
        return source + repr({k: x for k, x in values.items() if _is_plain(x)})
    return repr(part) if _is_plain(part) else type(part).__qualname__


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)


def _name_of(function: Any) -> str:
    """Our own are both called `solve`, so they go by their package."""
    plain = function.func if isinstance(function, partial) else function
    package = str(getattr(plain, "__module__", "")).removeprefix("macropinn.").removesuffix(".api")
    own = getattr(plain, "__name__", type(plain).__name__).strip("<>")
    return package if package in METHODS and own == "solve" else own


def _ours(name: str) -> Callable[[Any], Any]:
    require_choice("method (or give FILE.py:NAME)", name, METHODS)
    if name == "fd":
        return fd.solve
    from .. import pinn

    return pinn.solve


def _in_file(given: str) -> tuple[str, Any, str]:
    path, _, name = given.rpartition(":")
    if not path.endswith(".py"):
        raise InputError(f"Name the function inside the file, as in {given}:solve.")
    file = files.as_path(path)
    found = {key: x for key, x in own_files.run_file(file).items() if callable(x)}
    require_choice(f"function in {file}", name, found)
    return f"{file.stem}:{name}", found[name], file.read_text(encoding="utf-8")


def _method(given: Given) -> Method:
    if isinstance(given, str) and ".py" in given:
        name, function, text = _in_file(given)
    else:
        function = _ours(given) if isinstance(given, str) else given
        if not callable(function):
            raise InputError(f"A method is a function of a model, or its name; got {given!r}.")
        name, text = _name_of(function), _text_of(function)
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
    return Method(name, parcels.pack(function, "method"), digest)


def resolved(given: Given | Sequence[Given] | Mapping[str, Given]) -> list[Method]:
    """One method, a list of them, or a dict from names to them."""
    if isinstance(given, Mapping):
        found = [_method(x)._replace(name=str(name)) for name, x in given.items()]
    else:
        listed: Any = given if isinstance(given, list | tuple) else [given]
        found = list(map(_method, listed))
    if not (names := [x.name for x in found]):
        raise InputError("Give at least one method.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two methods are called {twice[0]}. Rename one, or in Python give a dict of names."
        )
    return found
