"""New functions for a declaration, which takes each one's arguments by their names."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any


def arguments_of(function: Any) -> list[str]:
    """The names that a function needs. A number needs none."""
    declared = inspect.signature(function).parameters.values() if callable(function) else ()
    return [x.name for x in declared if x.default is x.empty]


def taking(names: Iterable[str], function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `**at`, made to ask for these names."""
    arguments = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in dict.fromkeys(names)]
    function.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return function


def combined(operation: Callable[..., Any], *parts: Any) -> Any:
    """An operation on numbers and functions. Of numbers alone, the result is a number."""
    if not any(map(callable, parts)):
        return operation(*parts)
    needs = [arguments_of(part) for part in parts]

    def function(**at: Any) -> Any:
        values = (
            part(**{name: at[name] for name in names}) if callable(part) else part
            for part, names in zip(parts, needs, strict=True)
        )
        return operation(*values)

    return taking([name for names in needs for name in names], function)


def named(name: str) -> Callable[..., Any]:
    """The function that is the quantity of this name."""
    return taking([name], lambda **at: at[name])
