"""The base of the two models that have solvers of their own."""

from collections.abc import Collection
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import pydantic

from .contract import Model
from .errors import InputError, require_choice
from .parameters import POSITIVE, Parameter, Range, Values


def parameter(default: float, description: str, allowed: Range = POSITIVE, alias: str = "") -> Any:
    """Declare a parameter with its default, meaning, range, and name in other tools' files."""
    field: Any = pydantic.Field(default, description=description)
    field.metadata += [allowed, alias.split()]
    return field


class Builtin(Model, pydantic.BaseModel):
    """Parameters are attributes. Unknown names and values out of range raise `InputError`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str]
    moment_names: ClassVar[tuple[str, ...]]
    orderings: ClassVar[tuple[tuple[str, str, str], ...]] = ()
    """Triples (smaller, "<" or "<=", larger) that must hold between parameters."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**{k: self.range_of(k).checked(k, x) for k, x in values.items()})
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

    @property
    def parameter_table(self) -> dict[str, Parameter]:
        return {
            name: Parameter(
                getattr(self, name),
                about=field.description or "",
                aliases=field.metadata[1],
                **field.metadata[0]._asdict(),
            )
            for name, field in type(self).model_fields.items()
        }

    def to_dict(self) -> dict[str, float]:
        return self.model_dump()

    def replace(self, /, **changes: Any) -> Self:
        return type(self)(**(self.model_dump(exclude_unset=True) | changes))

    @property
    def parameters_set(self) -> frozenset[str]:
        return frozenset(self.model_fields_set)

    def substitute(self, **changes: Any) -> Values:
        """The parameters with some replaced by arrays or tensors, unvalidated."""
        return SimpleNamespace(**(self.__dict__ | changes))

    def range_among(self, name: str, free: Collection[str]) -> Range:
        low, high = self.range_of(name)[:2]
        for small, _, large in self.orderings:
            if name == large and small not in free:
                low = max(low, getattr(self, small))
            if name == small and large not in free:
                high = min(high, getattr(self, large))
        return Range(low, high)

    def typical_size(self, name: str) -> float:
        return abs(getattr(self, name) or type(self).model_fields[name].default)
