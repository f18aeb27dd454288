"""Which of a file's variables are the model's states, fields, scalars and parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

import numpy as np

from ...models import InputError, Model
from ...models.contract import TIME, Outline
from ...models.errors import unknown_name
from .. import files
from ..formats import damaged
from ..named_values import aliases_of, require_name
from ..text import find_name, spelt_out
from . import twins
from .shelf import Shelf, Variable, to_numpy

MOST_NAMED = 12


@dataclass
class Source:
    """The arrays that a solution is made of, under the model's names."""

    label: str
    arrays: dict[str, np.ndarray]
    lines: np.ndarray | None = None
    flattened: Literal["C", "F"] = "C"
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For NetCDF, each array's named dimensions."""
    metadata: str | None = None
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each parameter, what the variables with its name or an alias hold."""
    lookalikes: dict[str, dict[str, float]] = field(default_factory=dict)
    """Likewise for those that only resemble its name, as Delta does delta."""
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)


def variables_of(model: Model) -> list[str]:
    outline = model.outline
    return [
        *outline.states,
        *outline.fields,
        *outline.reciprocals,
        *outline.series,
        *outline.scalars,
    ]


def names_of(model: Model) -> list[str]:
    return [*variables_of(model), *model.parameter_table, *aliases_of(model)]


def has_paths_alone(names: Collection[str], outline: Outline) -> bool:
    """Whether these are dates and series, and no other state."""
    states = [x for x in outline.states if x in names]
    return states == [TIME] and any(name in names for name in outline.series)


def _abbreviated(short: str, model: Model) -> str | None:
    """The one parameter that begins with these letters, as scripts write sig for sigma."""
    names = [x for x in model.parameter_table if len(short) > 1 and x.startswith(short)]
    return names[0] if len(names) == 1 else None


def shown(variables: Sequence[Variable]) -> str:
    names = [x.path for x in variables]
    more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    return ", ".join(names[:MOST_NAMED]) + more if names else "no names"


class Choice:
    """`picks` are the user's: for some of the model's names, the variable, or _ for none."""

    def __init__(self, shelf: Shelf, model: Model, picks: Mapping[str, str]) -> None:
        self.shelf, self.model, self.outline = shelf, model, model.outline
        self.parameters = {x: x for x in model.parameter_table} | aliases_of(model)
        self.picks = {find_name(k, names_of(model)) or k: self._picked(x) for k, x in picks.items()}
        taken = {x.path for each in self.picks.values() for x in each}
        exact = {spelt_out(x): x for x in names_of(model)} | {x: x for x in names_of(model)}
        self.named: dict[str, list[Variable]] = {x: [] for x in names_of(model)}
        self.resembling: list[tuple[str, Variable]] = []
        variables = variables_of(model)
        for each in (x for x in shelf.variables if x.path not in taken):
            own = exact.get(each.name) or exact.get(spelt_out(each.name))
            if name := own or find_name(each.name, variables):
                self.named[name].append(each)
            elif name := find_name(each.name, self.parameters):
                self.resembling.append((self.parameters[name], each))
            elif each.size == 1 and (name := _abbreviated(each.name, model)):
                self.resembling.append((name, each))
        # A group whose q was passed over is another solution, and its other fields are too.
        passed = {x.group for name in self.picks for x in self.named.get(name, [])}
        picked = [x for each in self.picks.values() for x in each]
        passed = passed - {x.group for x in picked} if picked else set()
        for name in set(variables) - set(self.outline.states):
            self.named[name] = [x for x in self.named[name] if x.group not in passed]
        self.named |= self.picks
        self.chosen: dict[str, Variable] = {}
        self._loaded: dict[int, np.ndarray] = {}

    def _picked(self, path: str) -> list[Variable]:
        if path == "_":
            return []
        variables = self.shelf.variables
        found = [x for x in variables if x.path in (path, path.replace(".", "/").lstrip("/"))]
        if not (found := found or [x for x in variables if x.name == path]):
            unknown = unknown_name("variable in --columns", path, [x.path for x in variables])
            raise InputError(f"{self.shelf.label}: {unknown}")
        return found

    def _arrays(self, name: str) -> list[Variable]:
        return [x for x in self.named[name] if x.size > 1]

    def has_states(self) -> bool:
        """Or the dates alone, with variables along them."""
        held = set(filter(self._arrays, self.named))
        return held >= set(self.outline.states) or has_paths_alone(held, self.outline)

    def _load(self, variable: Variable) -> np.ndarray:
        if (key := id(variable)) not in self._loaded:
            label = self.shelf.label
            files.require_size(
                8 * variable.size + sum(x.nbytes for x in self._loaded.values()), label
            )
            try:
                values = to_numpy(variable.load())
            except InputError:
                raise
            except Exception as error:
                raise damaged(label) from error
            if values.dtype.kind not in "fiub":
                raise InputError(
                    f"{label}: {variable.path} holds {values.dtype} values, not real numbers."
                )
            self._loaded[key] = values.astype(float).squeeze()
        return self._loaded[key]

    def _one_of(self, name: str, variables: list[Variable]) -> Variable:
        """By the group of what is chosen already, and by the spelling; else they must agree."""
        groups = {x.group for x in self.chosen.values()}
        variables = [x for x in variables if x.group in groups] or variables
        if self.shelf.lines is None:
            spelt = {x.group for x in variables if x.name == name}
            variables = [x for x in variables if x.name == name or x.group not in spelt]
        first, *rest = variables
        for other in rest:
            if first.size != other.size or not np.array_equal(
                self._load(first), self._load(other), equal_nan=True
            ):
                raise InputError(
                    f"{self.shelf.label}: both '{first.path}' and '{other.path}' name {name}, and "
                    f"they differ. Choose with --columns {name}={other.path}, or keep one."
                )
        return first

    def _has_nodes(self, meshes: Sequence[Variable], axes: Sequence[Variable]) -> bool:
        return all(
            np.array_equal(np.unique(self._load(x)), np.unique(self._load(y)))
            for x, y in zip(meshes, axes, strict=True)
        )

    def _choose_on_grid(self, has_order: bool) -> None:
        states = [x for x in self.outline.states if self._arrays(x)]
        layouts = list(product(*map(self._arrays, states)))

        def fits(variable: Variable, layout: Sequence[Variable]) -> bool:
            sizes = [x.size for x in layout]
            return variable.size == math.prod(sizes) or set(sizes) == {variable.size}

        names = [x for x in (*self.outline.fields, *self.outline.reciprocals) if self._arrays(x)]
        for name in sorted(names, key=lambda x: x not in self.picks):
            if fitting := [x for x in self._arrays(name) if any(fits(x, y) for y in layouts)]:
                self.chosen[name] = self._one_of(name, fitting)
                layouts = [x for x in layouts if fits(self.chosen[name], x)]
        fields = list(self.chosen.values())
        # What was asked for, or all that there is, goes on to the message about its shape.
        for name in (x for x in names if x not in self.chosen and (x in self.picks or not fields)):
            self.chosen[name] = self._arrays(name)[0]
        # Full meshes tell which way a field's axes run, where its shape does not.
        meshes = [x for x in layouts if fields and {y.size for y in x} == {fields[0].size}]
        axes = [x for x in layouts if not any(x is y for y in meshes)]
        meshes = [x for x in meshes if all(self._has_nodes(x, y) for y in axes[:1])]
        layouts = layouts if has_order else meshes or layouts
        for k, state in enumerate(states):
            self.chosen[state] = self._one_of(
                state, list({id(x[k]): x[k] for x in layouts}.values())
            )
            layouts = [x for x in layouts if x[k] is self.chosen[state]]

    def _constant(self, variable: Variable) -> float | None:
        """One number. A table repeats it down a column, or has it in one row."""
        if variable.size in (1, *(x.size for x in self.chosen.values())):
            with suppress(InputError):
                values = self._load(variable)
                if (values := values[~np.isnan(values)]).size and (values == values[0]).all():
                    return float(values[0])
        return None

    def _require_no_twins(self, others: Sequence[Variable], as_reference: bool) -> None:
        found: dict[str, str] = {}
        for name, own in self.chosen.items():
            if name in self.picks or name in self.outline.states or self.shelf.is_named_by_user:
                continue
            for other in (x for x in others if x.size == own.size):
                with suppress(InputError):
                    if other.path not in found.values() and twins.is_twin(
                        twins.addition(other.name, name),
                        self._load(own),
                        lambda other=other: self._load(other),  # type: ignore[misc]
                        self.shelf.lines is not None,
                        as_reference,
                    ):
                        found.setdefault(name, other.path)
        if found:
            pairs = ", and ".join(f"{x} beside {self.chosen[k].path}" for k, x in found.items())
            raise InputError(
                f"{self.shelf.label} has {pairs}, and either could be meant. Choose with --columns "
                f"{','.join(f'{k}={x}' for k, x in found.items())} or --columns "
                f"{','.join(f'{k}={self.chosen[k].path}' for k in found)}."
            )

    def _stated(self, pairs: Collection[tuple[str, Variable]]) -> dict[str, dict[str, float]]:
        found: dict[str, dict[str, float]] = {}
        for name, variable in pairs:
            if (value := self._constant(variable)) is not None:
                found.setdefault(name, {})[variable.path] = value
        return found

    def source(self, has_order: bool = False, as_reference: bool = False) -> Source:
        """Reads what is needed, and nothing else."""
        shelf, outline = self.shelf, self.outline
        for name in self.picks:
            require_name(name, names_of(self.model), "name in --columns")
        self._choose_on_grid(has_order)
        for name in filter(self._arrays, outline.series):
            self.chosen[name] = self._one_of(name, self._arrays(name))
        arrays = {name: self._load(x) for name, x in self.chosen.items()}
        for name in outline.scalars:
            if numbers := [x for x in self.named[name] if self._constant(x) is not None]:
                self.chosen[name] = self._one_of(name, numbers)
                arrays[name] = np.array(self._constant(self.chosen[name]))
        stated = self._stated([(k, x) for y, k in self.parameters.items() for x in self.named[y]])
        used = {x.path for x in self.chosen.values()} | {x for y in stated.values() for x in y}
        others = [x for x in shelf.variables if x.path not in used]
        known = {id(x) for each in self.named.values() for x in each}
        self._require_no_twins([x for x in others if id(x) not in known], as_reference)
        lost = [
            f"{x.path} is not read as {name}: "
            + ("it holds no real numbers." if x.shape is None else f"it has the shape {x.shape}.")
            for name in (*outline.graded, "g", *outline.reciprocals)
            if name not in self.chosen
            for x in self.named.get(name, [])[:1]
        ]
        return Source(
            shelf.label,
            arrays,
            shelf.lines,
            shelf.flattened,
            {name: x.dimensions for name, x in self.chosen.items() if x.dimensions},
            shelf.metadata,
            stated,
            self._stated(self.resembling),
            shelf.notes + [f"Not read: {shown(others)}."] * bool(others),
            lost,
        )
