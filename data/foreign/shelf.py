"""What a file holds, listed before any of it is read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from ...models import InputError

METADATA = "macropinn_metadata"
MAX_DEPTH = 8


class Variable(NamedTuple):
    path: str
    """With the groups or structs that hold it, as in solution/q."""
    shape: tuple[int, ...] | None
    """None if it is no array of real numbers."""
    load: Callable[[], Any]
    dimensions: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def size(self) -> int:
        return 0 if self.shape is None else math.prod(self.shape)


@dataclass
class Shelf:
    label: str
    variables: list[Variable]
    flattened: Literal["C", "F"] = "C"
    """How the tool that wrote it flattens an array: by rows, or as MATLAB does, by columns."""
    lines: np.ndarray | None = None
    """For a table, each row's line in the file."""
    metadata: str | None = None
    """What `export` stored beside the numbers."""
    notes: list[str] = field(default_factory=list)
    is_named_by_user: bool = False

    def name_columns(self, names: Sequence[str]) -> None:
        """Put the columns of the one matrix that has that many in its place."""
        matrices = [x for x in self.variables if len(x.shape or ()) == 2]
        matrices = [x for x in matrices if len(names) in (x.shape or ())]
        if len(matrices) != 1 or not (shape := matrices[0].shape):
            return
        axis = int(shape[1] == len(names))

        def column(k: int) -> np.ndarray:
            return to_numpy(matrices[0].load()).take(k, axis)

        self.variables.remove(matrices[0])
        self.variables += [
            Variable(name, (shape[1 - axis],), partial(column, k))
            for k, name in enumerate(names)
            if name != "_"
        ]
        self.is_named_by_user = True


def to_numpy(values: Any) -> np.ndarray:
    if hasattr(values, "toarray"):
        return values.toarray()
    if hasattr(values, "detach"):
        values = values.detach().cpu().to_dense()
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(values)


def _shape_of(values: Any) -> tuple[int, ...] | None:
    if hasattr(values, "detach"):
        return None if values.is_complex() else tuple(values.shape)
    try:
        is_array = isinstance(getattr(values, "dtype", None), np.dtype)
        values = values if is_array else np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        return None
    return tuple(values.shape) if values.dtype.kind in "fiub" else None


def listed(values: Any, path: str = "") -> Iterator[Variable]:
    """An object in memory; of a dict or a record, each part."""
    parts: Any = values.items() if hasattr(values, "items") and hasattr(values, "keys") else None
    if names := getattr(getattr(values, "dtype", None), "names", None):
        parts = ((name, values[name]) for name in names)
    # A pandas Series has items too.
    if parts is None or (getattr(values, "ndim", 0) == 1 and path and not names):
        yield Variable(path or "array", _shape_of(values), lambda: values)
    elif path.count("/") < MAX_DEPTH:
        for name, part in parts:
            yield from listed(part, f"{path}/{name}" if path else str(name))


def of_dataset(dataset: xr.Dataset) -> list[Variable]:
    found = [x for name, value in dataset.attrs.items() for x in listed(value, str(name))]
    found = [x for x in found if x.size == 1 and x.path not in dataset.variables]
    for name, variable in dataset.squeeze().variables.items():
        dimensions = tuple(map(str, variable.dims))
        is_named = not any(x.startswith("phony_dim") for x in dimensions)
        found.append(
            Variable(str(name), _shape_of(variable), variable.to_numpy, dimensions * is_named)
        )
    return found


def in_memory(label: str, named: Mapping[str, Any] | xr.Dataset) -> Shelf:
    if isinstance(named, xr.Dataset):
        return Shelf(label, of_dataset(named))
    return with_metadata(Shelf(label, list(listed(named))))


def with_metadata(shelf: Shelf) -> Shelf:
    for variable in [x for x in shelf.variables if x.path == METADATA]:
        shelf.variables.remove(variable)
        shelf.metadata = str(variable.load())
    return shelf


def split_columns(columns: Sequence[str] | str | None) -> tuple[list[str] | None, dict[str, str]]:
    """What --columns gives: names in order, or pairs such as q=q_pred."""
    parts = columns.split(",") if isinstance(columns, str) else list(columns or [])
    pairs = [x.partition("=") for x in parts]
    if not any(mark for _, mark, _ in pairs):
        return parts or None, {}
    if not all(name.strip() and source.strip() for name, _, source in pairs):
        raise InputError(
            "--columns takes names in order, as in x,v, or pairs, as in v=v_pred; not "
            f"'{','.join(parts)}'."
        )
    return None, {name.strip(): source.strip() for name, _, source in pairs}
