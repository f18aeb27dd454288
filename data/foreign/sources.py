"""Other tools' files and functions, as named arrays."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError
from .. import files
from ..tables import name_columns, read_columns, read_matrix
from ..text import read_text

METADATA = "macropinn_metadata"
ARRAY_SUFFIXES = (".npz", ".mat")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".netcdf")


@dataclass
class Source:
    """What a file or function holds, before it is known to be a solution."""

    label: str
    arrays: dict[str, np.ndarray]
    others: list[str] = field(default_factory=list)
    """Names that mean nothing here."""
    lines: np.ndarray | None = None
    """For a table, each row's line in the file."""
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For NetCDF, each array's named dimensions."""
    metadata: str | None = None
    """What `export` stored beside the numbers."""


def sidecar(path: files.PathLike) -> Path:
    """Where the scalars and parameters of an exported CSV file are."""
    return Path(f"{path}.json")


def from_arrays(label: str, named: Mapping[str, Any], known: Collection[str]) -> Source:
    names = [name for name in named if name != METADATA and not name.startswith(("__", "#"))]
    positions, arrays = name_columns(names, known, label, is_code=True), {}
    for name, position in positions.items():
        # A script's sparse generator may share its name with a parameter.
        if hasattr(named[names[position]], "tocsc"):
            continue
        values = np.asarray(named[names[position]])
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"{label}: {names[position]} holds {values.dtype} values, not real numbers."
            )
        arrays[name] = values.astype(float).squeeze()
    others = [name for k, name in enumerate(names) if k not in positions.values()]
    return Source(
        label, arrays, others, metadata=str(named[METADATA]) if METADATA in named else None
    )


def _read_npz(path: Path, known: Collection[str]) -> dict[str, Any]:
    with files.open_npz(path) as archive:
        wanted = name_columns(archive.files, [*known, METADATA], str(path), True).values()
        return {
            name: archive[name] if k in wanted else None for k, name in enumerate(archive.files)
        }


def _read_mat(path: Path) -> dict[str, Any]:
    """A MATLAB file's variables, and the fields of its structs."""
    import h5py
    import scipy.io

    named: dict[str, Any] = {}
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            items = [
                *file.items(),
                *(
                    x
                    for key, group in file.items()
                    if isinstance(group, h5py.Group) and key[0] != "#"
                    for x in group.items()
                ),
            ]
            arrays = [(name, x) for name, x in items if isinstance(x, h5py.Dataset)]
            files.require_size(sum(x.nbytes for _, x in arrays), path)
            # Version 7.3 stores arrays in the reverse order of their axes.
            pairs = [(name, np.asarray(x).T) for name, x in arrays]
    else:
        files.require_size(
            sum(
                8 * np.prod(shape, dtype=float)
                for _, shape, kind in scipy.io.whosmat(path)
                if kind != "sparse"
            ),
            path,
        )
        loaded = scipy.io.loadmat(path, simplify_cells=True)
        pairs = [
            pair
            for name, x in loaded.items()
            for pair in (x.items() if isinstance(x, dict) else [(name, x)])
        ]
    for name, values in pairs:
        if name in named:
            raise InputError(f"{path} holds two variables named {name}. Keep one.")
        named[name] = values
    return named


def from_xarray(dataset: xr.Dataset, known: Collection[str], label: str) -> Source:
    numeric = {
        name: x for name, x in dataset.attrs.items() if isinstance(x, float | int | np.number)
    }
    variables = {str(name): x for name, x in dataset.squeeze().variables.items()}
    source, names = from_arrays(label, numeric | variables, known), list(variables)
    for name, position in name_columns(names, known, label, is_code=True).items():
        dimensions = tuple(map(str, variables[names[position]].dims))
        if not any(dimension.startswith("phony_dim") for dimension in dimensions):
            source.dimensions[name] = dimensions
    return source


def from_file(
    path: files.PathLike, known: Collection[str], columns: Sequence[str] | None
) -> Source:
    """A table, or an npz or mat file."""
    path = files.require_readable(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        try:
            named = _read_mat(path) if path.suffix.lower() == ".mat" else _read_npz(path, known)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path} is truncated, damaged, or holds more than plain arrays. Save it again."
            ) from error
        return from_arrays(str(path), named, known)
    arrays, lines, others = read_columns(path, known, columns)
    metadata = read_text(sidecar(path)) if sidecar(path).is_file() else None
    return Source(str(path), arrays, others, lines, metadata=metadata)


def from_published(
    folder: Path, layout: Mapping[str, Sequence[str]], states: Collection[str]
) -> Source:
    """A folder as a model's authors laid it out. A matrix that is no state may be missing."""
    arrays: dict[str, np.ndarray] = {}
    for file, names in layout.items():
        if not ((folder / file).exists() or set(names) & set(states)):
            continue
        matrix = read_matrix(folder / file)
        parts = [matrix] if len(names) == 1 else list(matrix.T)
        if len(parts) != len(names):
            raise InputError(f"{folder / file} should have the columns {', '.join(names)}.")
        for name, values in zip(names, parts, strict=True):
            if not np.array_equal(arrays.setdefault(name, values), values, equal_nan=True):
                raise InputError(f"{folder}: {' and '.join(layout)} should have the same {name}.")
    return Source(str(folder), arrays)


def _call(function: Callable[..., Any], points: Mapping[str, np.ndarray]) -> Any:
    """A module takes a matrix of points. A function takes that, or the states one by one."""
    torch, matrix = sys.modules.get("torch"), np.stack(list(points.values()), axis=1)
    if torch and isinstance(function, torch.nn.Module):
        like = next(function.parameters(), torch.zeros(0, dtype=torch.float64))
        modes = {module: module.training for module in function.modules()}
        try:
            with torch.no_grad():
                return function.eval()(torch.tensor(matrix, dtype=like.dtype, device=like.device))
        finally:
            for module, training in modes.items():
                module.training = training
    arguments = inspect.signature(function).parameters

    def call(convert: Callable[[np.ndarray], Any]) -> Any:
        if points.keys() <= arguments.keys():
            return function(**{name: convert(x) for name, x in points.items()})
        required = [
            x for x in arguments.values() if x.default is x.empty and x.kind is not x.VAR_POSITIONAL
        ]
        return (
            function(convert(matrix))
            if len(required) == 1 < len(points)
            else function(*map(convert, points.values()))
        )

    try:
        return call(np.copy)
    except (TypeError, AttributeError):
        if not torch:
            raise
        return call(torch.tensor)


def _to_numpy(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def from_function(
    function: Callable[..., Any],
    points: Mapping[str, np.ndarray],
    known: Collection[str],
    columns: Sequence[str] | None,
    first: str,
) -> Source:
    """A function or torch module at the points. A lone unnamed output is the field `first`."""
    label = getattr(function, "__name__", type(function).__name__)
    try:
        result = _call(function, points)
    except Exception as error:
        raise InputError(
            f"Calling {label} on the states ({', '.join(points)}) failed: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(result, Mapping):
        count = len(next(iter(points.values())))
        parts = [_to_numpy(x) for x in (result if isinstance(result, tuple | list) else [result])]
        if any(x.shape[:1] != (count,) for x in parts):
            raise InputError(
                f"{label} returned shape {parts[0].shape} for {count} points. Return a row "
                "for each point."
            )
        outputs = np.hstack([x.reshape(count, -1) for x in parts]).T
        names = [name for name in columns or [first] if name not in points]
        if len(names) != len(outputs):
            raise InputError(
                f"{label} has {len(outputs)} outputs. Name them with columns=[...], or return "
                "a dict."
            )
        result = dict(zip(names, outputs, strict=True))
    return from_arrays(
        label, {name: _to_numpy(x) for name, x in result.items()} | dict(points), known
    )
