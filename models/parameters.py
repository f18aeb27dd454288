"""Validated, immutable parameter sets."""

import math
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import pydantic

from .errors import InputError, require_choice

Values: TypeAlias = Any
"""Anything with the parameters as attributes: a model, a Numba record, or trainable tensors."""


class Range(NamedTuple):
    """The values a parameter may take. Ends are excluded unless marked as closed."""

    low: float = 0.0
    high: float = math.inf
    closed_low: bool = False
    closed_high: bool = False

    def holds(self, value: float) -> bool:
        above = value >= self.low if self.closed_low else value > self.low
        below = value <= self.high if self.closed_high else value < self.high
        return above and below

    def __str__(self) -> str:
        return f"{'(['[self.closed_low]}{self.low:g}, {self.high:g}{')]'[self.closed_high]}"


POSITIVE = Range()
NON_NEGATIVE = Range(closed_low=True)
FINITE = Range(-math.inf)


def parameter(default: float, description: str, allowed: Range = POSITIVE) -> Any:
    """Declare a parameter with its default, meaning and range."""
    field: Any = pydantic.Field(default, description=description)
    field.metadata.append(allowed)
    return field


class Parameters(pydantic.BaseModel):
    """Base of the shipped models: unknown names and values out of range raise `InputError`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str]
    moment_names: ClassVar[tuple[str, ...]]
    orderings: ClassVar[tuple[tuple[str, str, str], ...]] = ()
    """Triples (smaller, "<" or "<=", larger) that must hold between parameters."""

    def __init__(self, /, **values: Any) -> None:
        for name, value in values.items():
            allowed = self.range_of(name)
            try:
                number = math.nan if isinstance(value, bool) else float(value)
            except (TypeError, ValueError, OverflowError):
                number = math.nan
            if not allowed.holds(number):
                raise InputError(f"{name} = {value} is out of range: it must lie in {allowed}.")
            values[name] = number
        super().__init__(**values)
        for small, relation, large in self.orderings:
            low, high = getattr(self, small), getattr(self, large)
            if low > high or (low == high and relation == "<"):
                raise InputError(
                    f"{large} = {high:g} with {small} = {low:g} is out of range: "
                    f"the model needs {large} {relation.replace('<', '>')} {small}."
                )

    @classmethod
    def range_of(cls, name: str) -> Range:
        """The range of one parameter, whatever the others are."""
        require_choice(f"{cls.name} parameter", name, cls.model_fields)
        return cls.model_fields[name].metadata[0]

    def to_dict(self) -> dict[str, float]:
        return self.model_dump()

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some parameters changed."""
        return type(self)(**(self.to_dict() | changes))

    def substitute(self, **changes: Any) -> Values:
        """The parameters with some replaced by arrays or tensors, unvalidated."""
        return SimpleNamespace(**(self.__dict__ | changes))
