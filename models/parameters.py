"""A named number of a model, and the values that it may take."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from .errors import InputError

Values: TypeAlias = Any
"""Anything with the parameters as attributes: a model, a Numba record, or trainable tensors."""


class Range(NamedTuple):
    """The values a parameter may take. Ends are excluded unless marked as closed."""

    low: float = 0.0
    high: float = math.inf
    closed_low: bool = False
    closed_high: bool = False

    def holds(self, value: Any) -> Any:
        """Whether a number lies in it; for an array, at each entry."""
        above = value >= self.low if self.closed_low else value > self.low
        below = value <= self.high if self.closed_high else value < self.high
        return above & below

    def checked(self, name: str, value: Any) -> float:
        """The value as a float, unless it is no number of this range."""
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not self.holds(number):
            raise InputError(f"{name} = {value} is out of range: it must lie in {self}.")
        return number

    def __str__(self) -> str:
        return f"{'(['[self.closed_low]}{self.low:g}, {self.high:g}{')]'[self.closed_high]}"


POSITIVE = Range()
NON_NEGATIVE = Range(closed_low=True)
FINITE = Range(-math.inf)


@dataclass(frozen=True)
class Parameter:
    """A value in the open range (low, high). `aliases` are its names in other tools' files.

    Args:
        value: Its value.
        low: The lower end of its range.
        high: The upper end of its range.
        about: What it means, for listings and figures.
        aliases: Its names in other tools' files.
        closed_low: Whether it may equal `low`.
        closed_high: Whether it may equal `high`.

    Example:
        >>> models.Parameter(2.0, low=0, about="risk aversion", aliases=["ga"]).value
        2.0
    """

    value: float
    low: float = -math.inf
    high: float = math.inf
    about: str = ""
    aliases: Sequence[str] = ()
    _: KW_ONLY
    closed_low: bool = False
    closed_high: bool = False

    def __post_init__(self) -> None:
        for end, unbounded in (("low", -math.inf), ("high", math.inf)):
            given = unbounded if getattr(self, end) is None else getattr(self, end)
            number = Range(-math.inf, math.inf, True, True).checked(f"A Parameter's {end}", given)
            object.__setattr__(self, end, number)
        if not self.low < self.high:
            raise InputError(f"A Parameter needs low < high; this one has the range {self.range}.")
        aliases = [self.aliases] if isinstance(self.aliases, str) else self.aliases
        object.__setattr__(self, "aliases", tuple(map(str, aliases)))

    @property
    def range(self) -> Range:
        return Range(self.low, self.high, self.closed_low, self.closed_high)

    def at(self, name: str, value: Any) -> "Parameter":
        """This parameter with another value, which must lie in its range."""
        return replace(self, value=self.range.checked(name, value))
