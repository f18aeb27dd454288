"""Reading and writing dataset files, so that no failure leaves a truncated one."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..models import InputError
from .datasets import FORMAT_VERSION

PathLike: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 1_000_000_000
MAX_ARRAY_BYTES = 2_000_000_000
PARTIAL = ".partial"


def _temporary(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")


def require_writable(path: PathLike) -> Path:
    """Find out before the work whether its result can be stored. Makes missing folders."""
    path = Path(path)
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(0, "it is read-only, or not a plain file")
        path.parent.mkdir(parents=True, exist_ok=True)
        (probe := _temporary(path)).touch()
        probe.unlink()
    except OSError as error:
        cause = (
            "a file is in the place of its folder"
            if isinstance(error, FileExistsError)
            else error.strerror
        )
        raise InputError(f"Cannot write {path}: {cause}. Choose another path.") from None
    return path


def require_distinct(output: PathLike, *inputs: PathLike | None) -> None:
    """Refuse to write a result over a file that the same command reads."""
    if Path(output).resolve() in [Path(path).resolve() for path in inputs if path]:
        raise InputError(f"{output} is also an input, and would be lost. Choose another path.")


def require_readable(path: PathLike, limit: int = MAX_FILE_BYTES) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied.")
    if path.stat().st_size > limit:
        raise InputError(f"{path} is past the limit of {limit / 1e6:,.0f} MB for such a file.")
    return path


def require_size(unpacked: float, path: PathLike) -> None:
    if unpacked > MAX_ARRAY_BYTES:
        raise InputError(f"{path} unpacks past the limit of {MAX_ARRAY_BYTES / 1e9:g} GB.")


@contextmanager
def open_npz(path: Path) -> Iterator[Any]:
    """An archive of plain arrays, of a size that may be read."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        require_size(sum(entry.file_size for entry in archive.zip.infolist()), path)
        yield archive


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path, which becomes `path` once it is written whole."""
    path = require_writable(path).resolve()
    temporary = _temporary(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, contents: str | bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(
            contents.encode(errors="replace") if isinstance(contents, str) else contents
        )


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.compute().drop_encoding()
    large = [
        name for name, x in dataset.variables.items() if x.size > 1000 and x.dtype.kind in "fiu"
    ]
    encoding = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in large}
    dataset.to_netcdf(path, engine="h5netcdf", encoding=encoding)


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a dataset as compressed NetCDF, also over the file that it came from."""
    with atomic(path) as temporary:
        _write_netcdf(dataset, temporary)


def to_bytes(dataset: xr.Dataset) -> bytes:
    """The contents of a dataset's file, to send to another machine."""
    with tempfile.TemporaryDirectory() as folder:
        _write_netcdf(dataset, path := Path(folder, "dataset.nc"))
        return path.read_bytes()


def read_netcdf(path: PathLike) -> xr.Dataset:
    """Any NetCDF file, read fully and closed."""
    path = require_readable(path)
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    options = {"mmap": False} if engine == "scipy" else {"phony_dims": "sort"}
    try:
        with xr.open_dataset(
            path, engine=engine, decode_times=False, backend_kwargs=options
        ) as dataset:
            require_size(dataset.nbytes, path)
            dataset.load()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated, damaged or not NetCDF. Copy it again, or solve again."
        ) from error
    require_known_format(dataset.attrs, str(path))
    return dataset


def require_known_format(attributes: dict, source: str, newest: int = FORMAT_VERSION) -> None:
    """Refuse what a later release wrote. Other tools' files have no `package_version`."""
    version = attributes.get("format_version", FORMAT_VERSION)
    ours = "package_version" in attributes
    if ours and not (isinstance(version, int | np.integer) and version <= newest):
        raise InputError(
            f"{source} has format version {version}, newer than this macropinn reads "
            f"({newest}). Upgrade macropinn."
        )


def is_ours(dataset: xr.Dataset) -> bool:
    return {"format_version", "package_version", "model", "states"} <= dataset.attrs.keys()


def load(path: PathLike) -> xr.Dataset:
    """A dataset that macropinn wrote."""
    dataset = read_netcdf(path)
    if not is_ours(dataset):
        raise InputError(
            f"{path} is not a macropinn dataset. `macropinn compare` reads other tools' files."
        )
    return dataset
