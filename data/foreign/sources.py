"""Opening other tools' files and folders."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np

from ...models import InputError
from .. import files
from ..formats import damaged, format_of, unpacked
from ..tables import MAX_TABLE_BYTES, Text, is_index_name, read_matrix
from ..text import find_name, read_text
from . import twins, workspaces
from .shelf import Shelf, Variable, in_memory, with_metadata


def sidecar(path: files.PathLike) -> Path:
    """Where the scalars and parameters of an exported CSV file are."""
    return files.as_path(f"{path}.json")


def is_dataset(path: files.PathLike) -> bool:
    """Whether macropinn wrote this NetCDF file."""
    import h5py
    import scipy.io

    if files.as_path(path).is_dir():
        return False
    path = files.readable_file(path)
    if format_of(path) not in ("hdf5", "netcdf3") and ".nc" not in path.suffixes:
        return False
    with unpacked(path, files.MAX_FILE_BYTES) as plain, suppress(Exception):
        if format_of(plain) == "hdf5":
            with h5py.File(plain) as file:
                return "package_version" in file.attrs
        with scipy.io.netcdf_file(plain) as old:
            return hasattr(old, "package_version")
    return False


def _table(
    path: files.PathLike,
    gridded: Collection[str],
    known: Collection[str],
    columns: Sequence[str] | None,
) -> Shelf:
    """The columns that may matter are parsed in one pass. A bad one fails only if it is used."""
    text = Text(path, MAX_TABLE_BYTES, gridded)
    line, names = text.names(known, columns)
    wanted = {
        k: not find_name(name, gridded)
        for k, name in enumerate(names)
        if find_name(name, known) or any(twins.addition(name, x) for x in gridded)
    }
    parsed, lines = text.columns(line, len(names), wanted) if wanted else ({}, np.array([line + 1]))

    def load(k: int) -> np.ndarray:
        if isinstance(found := parsed[k], InputError):
            raise found
        return found

    variables = [
        Variable(name.replace("/", "|"), lines.shape if k in wanted else None, partial(load, k))
        for k, name in enumerate(names)
        if k in wanted or not (is_index_name(name) or name == "_")
    ]
    metadata = read_text(sidecar(path)) if sidecar(path).is_file() else None
    return Shelf(text.label, variables, "C", lines, metadata, text.notes, columns is not None)


@contextmanager
def open_file(
    path: files.PathLike,
    gridded: Collection[str],
    known: Collection[str],
    columns: Sequence[str] | None,
) -> Iterator[Shelf]:
    """`gridded` are the `known` names that have a value at every point."""
    with ExitStack() as stack:
        file = files.readable_file(path)
        plain = stack.enter_context(unpacked(file, files.MAX_ARRAY_BYTES))
        kind = "json" if plain.suffix.lower() == ".json" else format_of(plain, path)
        if kind in ("hdf5", "mat73") and workspaces.is_octaves(plain):
            kind = "octave_hdf5"
        if kind not in workspaces.READERS:
            yield _table(path, gridded, known, columns)
            return
        try:
            variables = list(workspaces.READERS[kind](plain, stack))
            flattened = "F" if kind in workspaces.BY_COLUMNS else "C"
            shelf = with_metadata(Shelf(str(path), variables, flattened))  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"{path} is not read: {str(error).rstrip('.')}.") from None
        except Exception as error:
            raise damaged(path) from error
        if columns and not any(find_name(x.name, gridded) for x in variables):
            shelf.name_columns(columns)
        yield shelf


def from_published(
    folder: Path, layout: Mapping[str, Sequence[str]], states: Collection[str]
) -> Shelf:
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
    return in_memory(str(folder), arrays)
