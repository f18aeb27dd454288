"""Results on standard output; progress, warnings and errors on standard error."""

import json
import math
import shlex
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

EXCEEDED, BAD_INPUT, NO_SOLUTION, INTERRUPTED = 1, 2, 3, 130

arguments: list[str] = []
"""The command line being run."""


def command_line() -> str:
    return shlex.join(["macropinn", *arguments])


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def note(text: str) -> None:
    print(_printable(text), file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        note(f"Warning: {message}")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and "inf"."""
    if isinstance(value, dict):
        return {key: _strict(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def show(as_json: bool, contents: dict[str, Any], blocks: Iterable[str]) -> None:
    print(
        json.dumps(_strict(contents), indent=2)
        if as_json
        else _printable("\n\n".join(filter(None, blocks)))
    )


def untraced(labels: list[str]) -> str:
    if not labels:
        return ""
    return f"These functions could not be traced, so are called as they are: {', '.join(labels)}."


def counter(noun: str) -> Callable[[int, int], None]:
    """Reports finished cases or trials, at most every two seconds."""
    last = 0.0

    def report(finished: int, total: int) -> None:
        nonlocal last
        if total > 1 and (finished == total or time.monotonic() > last + 2):
            last = time.monotonic()
            note(f"{finished} of {total} {noun} finished")

    return report
