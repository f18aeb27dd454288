"""A declared model as a file describes it. Its functions are not there, and nothing is run."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, ClassVar, Self

from .contract import Model, Outline
from .declared.diffusion import outline_of
from .errors import InputError
from .parameters import Parameter

RECORD_TEXTS = ("model_origin", "model_source")
RECORD_TABLES = ("model_outline", "model_fingerprint", "model_digests")


class Recorded(Model):
    """Enough to read and compare solutions, and not to solve."""

    kind: ClassVar[str] = "recorded"
    name = ""

    def __init__(
        self, name: str, states: Sequence[str], values: Mapping[str, float], record: dict[str, Any]
    ) -> None:
        self.name, self.values, self._record = name, dict(values), record
        if stored := record.get("model_outline"):
            parts = {x.name: stored[x.name] for x in fields(Outline) if x.name in stored}
            parts["box"] = {state: (low, high) for state, (low, high) in stored["box"].items()}
            self._outline, names = Outline(**parts), stored["parameters"]
        else:
            # The first release had no parameters, and recorded the box in their place.
            box = {x: (values[f"{x}_min"], values[f"{x}_max"]) for x in states}
            self._outline, names = outline_of(box), []
        self._table = {name: Parameter(values[name]) for name in names}

    @property
    def parameter_table(self) -> Mapping[str, Parameter]:
        return self._table

    @property
    def outline(self) -> Outline:
        return self._outline

    def to_dict(self) -> dict[str, float]:
        return dict(self.values)

    def replace(self, /, **changes: Any) -> Self:
        if any(self.values.get(name) != x for name, x in changes.items()):
            raise self.refusal("Changing a parameter")
        return self

    def fingerprint(self) -> dict[str, float]:
        return self._record.get("model_fingerprint", {})

    def record(self) -> dict[str, Any]:
        return self._record

    def may_be_called(self, name: str) -> bool:
        return True

    def refusal(self, purpose: str) -> InputError:
        origin = self._record.get("model_origin")
        return InputError(
            f"{purpose} needs the model's functions, and code in a file of results is never run. "
            "Give the model, as --model FILE.py:NAME or model="
            + (f"; this one came from {origin}." if origin else ".")
        )
