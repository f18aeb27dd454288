"""The errors a user can meet. Each message names the cause and the way out."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any


class MacropinnError(Exception):
    """Base of every error that macropinn raises on purpose.

    Example:
        >>> try:
        ...     models.by_name("no such model")
        ... except models.MacropinnError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(MacropinnError, ValueError):
    """A parameter, option or file cannot be used.

    Example:
        >>> try:
        ...     models.Bank(alpha=2)
        ... except models.InputError as error:
        ...     print(error)
        alpha = 2... is out of range...
    """


class SolveError(MacropinnError, RuntimeError):
    """The input is valid, but no solution came of it.

    Example:
        >>> try:
        ...     fd.solve(models.BrunnermeierSannikov(a=0.2))
        ... except models.SolveError as error:
        ...     print(type(error).__name__)
        NoEquilibrium
    """


class NoEquilibrium(SolveError):
    """The model has no equilibrium at these parameters.

    Example:
        >>> try:
        ...     fd.solve(models.BrunnermeierSannikov(a=0.2))
        ... except models.NoEquilibrium as error:
        ...     print(error)
        No equilibrium: at a = 0.2 capital has no finite value...
    """


class NotConverged(SolveError):
    """An iteration ended short of its goal. `result` is the best it reached, if anything.

    Args:
        message: What fell short, and what to try.
        result: The best dataset that was reached, or None.

    Example:
        >>> try:
        ...     pinn.solve(models.by_name("contract"), tolerance=1e-15)
        ... except models.NotConverged as error:
        ...     print(error.result.attrs["converged"])
        0
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class CannotJudge(SolveError):
    """An audit has no number that could be believed.

    Example:
        >>> issubclass(models.CannotJudge, models.MacropinnError)
        True
    """


class MacropinnWarning(UserWarning):
    """A result stands, with a caveat.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=models.MacropinnWarning):
        ...     coarse = fd.solve(models.by_name("leland"), grid=33)
        >>> data.summary(coarse)["warnings"][0]  # The result keeps its warnings.
        'The answer is weak...'
    """


def listed(numbers: Mapping[str, float], digits: int = 6) -> str:
    return ", ".join(f"{name} = {x:.{digits}g}" for name, x in numbers.items())


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = {candidate.lower(): candidate for candidate in valid}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.0)
    hint = f" Did you mean '{names[nearest[0]]}'?" if nearest else ""
    return InputError(f"Unknown {kind} '{name}'.{hint} Valid: {', '.join(names.values())}.")


def require_choice(kind: str, name: str, valid: Iterable[str]) -> None:
    """Refuse a name that is not among the valid ones."""
    valid = list(valid)
    if name not in valid:
        raise unknown_name(kind, name, valid)


def require_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse anything but a whole number from low to high."""
    if not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} = {value} must be a whole number from {low:,} to {high:,}.")


def require_seed(seed: Any) -> None:
    require_count("seed", seed, 0, 2**63 - 1)


def require_positive(name: str, value: float | None) -> None:
    """Refuse zero, negative numbers, infinity and NaN. None means the option is not set."""
    if value is not None and not 0 < value < float("inf"):
        raise InputError(f"{name} = {value} must be a positive, finite number.")
