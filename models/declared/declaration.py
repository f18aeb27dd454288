"""What every kind of declaration shares: named parameters, a name, and its source."""

import inspect
import keyword
import linecache
import unicodedata
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from ..contract import Model, require_parameters
from ..errors import InputError, require_choice
from ..parameters import Parameter, Range

MAX_SOURCE = 200_000
"""Characters of source that a dataset records."""


class Source(NamedTuple):
    origin: str
    """A gallery name, FILE.py:NAME, or the name of the script."""
    text: str


def _declaring_source() -> Source:
    """The file, or the notebook's cell, that is making a declaration now."""
    frame = inspect.currentframe()
    while frame and (
        frame.f_globals.get("__name__", "").startswith((str(__package__), "dataclasses"))
        or frame.f_code.co_name == "__init__"
    ):
        frame = frame.f_back
    file = frame.f_code.co_filename if frame else ""
    return Source(Path(file).name, "".join(linecache.getlines(file))[:MAX_SOURCE])


def normalised(name: object) -> str:
    """A name as Python spells an argument."""
    return unicodedata.normalize("NFKC", str(name))


def by_name(role: str, entries: object) -> Mapping[str, Any]:
    """A read-only copy of one of a declaration's dicts."""
    if not isinstance(entries, Mapping):
        raise InputError(f"{role} must be a dict keyed by names, not {type(entries).__name__}.")
    found = {normalised(name): entry for name, entry in entries.items()}
    if len(found) < len(entries):
        twice = next(x for x in found if list(map(normalised, entries)).count(x) > 1)
        raise InputError(f"The name '{twice}' is used twice in {role}, in two spellings.")
    return MappingProxyType(found)


def require_distinct(groups: Mapping[str, Iterable[str]], taken: Collection[str]) -> None:
    """Refuse names that cannot be arguments, that the result needs, or that come twice."""
    seen: dict[str, str] = {}
    for noun, names in groups.items():
        for name in names:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(
                    f"'{name}' cannot name a {noun}: functions take it as an argument, so it must "
                    "be an identifier, and no keyword of Python's."
                )
            if name in taken:
                raise InputError(f"'{name}' cannot name a {noun}: the result needs that name.")
            if name in seen:
                raise InputError(
                    f"The name '{name}' is used twice: for a {seen[name]} and a {noun}."
                )
            seen[name] = noun


@dataclass(frozen=True, kw_only=True, eq=False)
class Declaration(Model):
    parameters: Mapping[str, Any] = field(default_factory=dict)
    source: Source = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(source=_declaring_source())
        self._settle()

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _settle(self) -> None:
        if not isinstance(self.name, str) or not self.name.isprintable() or not self.name:
            raise InputError(f"name = {self.name!r} must be one line of text.")
        self._set(parameters=by_name("parameters", self.parameters))
        table = {
            k: x if isinstance(x, Parameter) else Parameter(x) for k, x in self.parameters.items()
        }
        self._set(_table={name: x.at(name, x.value) for name, x in table.items()})
        aliases = [alias for name, x in table.items() for alias in set(x.aliases) - {name}]
        for alias in aliases:
            if alias in table or aliases.count(alias) > 1:
                raise InputError(f"The alias '{alias}' would name two parameters.")
        self._resolve()

    @abstractmethod
    def _resolve(self) -> None:
        """Check the declaration, and work out what its parameters decide."""

    def __getstate__(self) -> dict[str, Any]:
        declared = {each.name: getattr(self, each.name) for each in fields(self)}
        return {k: dict(x) if isinstance(x, Mapping) else x for k, x in declared.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        self._settle()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> float:
            if name not in vars(self).get("_table", ()):
                raise AttributeError(f"'{type(self).__name__}' has no attribute '{name}'")
            return self._table[name].value

    def copy_with(self, **declared: Any) -> Self:
        """A copy with other parts, which keeps the source unless that is one of them."""
        copy = object.__new__(type(self))
        copy.__setstate__(self.__getstate__() | declared)
        return copy

    @property
    def parameter_table(self) -> Mapping[str, Parameter]:
        return MappingProxyType(vars(self)["_table"])

    def range_of(self, name: str) -> Range:
        self.refuse_outcomes([name])
        return self.range_among(name, ())

    def replace(self, /, **changes: Any) -> Self:
        if not changes:
            return self
        self.refuse_outcomes(changes)
        require_parameters(self, f"Setting {', '.join(changes)}")
        table = dict(self.parameter_table)
        for name, value in by_name("the changes", changes).items():
            require_choice(f"{self.name} parameter", name, table)
            table[name] = table[name].at(name, value)
        (copy := self.copy_with(parameters=table))._set(_replaced=self.parameters_set | {*changes})
        return copy

    @property
    def parameters_set(self) -> frozenset[str]:
        return vars(self).get("_replaced", frozenset())

    def may_be_called(self, name: str) -> bool:
        """A declaration's name follows its file, so only its parameters' names can tell."""
        return True

    def record(self) -> dict[str, Any]:
        return dict(self._record)

    @cached_property
    def _record(self) -> dict[str, Any]:
        return {
            "model_origin": self.source.origin,
            "model_source": self.source.text,
            "model_outline": asdict(self.outline) | {"parameters": list(self.parameter_table)},
            "model_fingerprint": self.fingerprint(),
        }
