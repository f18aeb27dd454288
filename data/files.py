"""Reading and writing dataset files, so that no failure leaves a truncated one."""

import errno
import io
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..models import InputError
from .datasets import FORMAT_VERSION
from .formats import format_of, unpacked

PathLike: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 1_000_000_000
MAX_ARRAY_BYTES = 2_000_000_000
PARTIAL = ".partial"
_FULL = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def as_path(path: PathLike) -> Path:
    """A leading ~ is the home folder, which a shell leaves as it is in --output=~/x.nc."""
    return Path(os.path.expanduser(path))


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """The file, and the sheet that FILE.xlsx:SHEET names."""
    parts = re.fullmatch(r"(.+\.xls[xm]):([^/\\]+)", os.fspath(path), re.I)
    if parts and not os.path.exists(as_path(path)):
        return as_path(parts[1]), parts[2]
    return as_path(path), None


def _temporary(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")


def require_writable(path: PathLike) -> Path:
    """Find out before the work whether its result can be stored. Makes missing folders."""
    path = as_path(path)
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(0, "it is read-only, or not a plain file")
        path.parent.mkdir(parents=True, exist_ok=True)
        if (target := Path(os.path.realpath(path))).is_symlink():
            raise OSError(0, "its symbolic links go in a circle")
        (probe := _temporary(target)).touch()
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
    if as_path(output).resolve() in [split_sheet(path)[0].resolve() for path in inputs if path]:
        raise InputError(f"{output} is also an input, and would be lost. Choose another path.")


def require_readable(path: PathLike, limit: int | None = MAX_FILE_BYTES) -> Path:
    path = as_path(path)
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied.")
    if limit and path.stat().st_size > limit:
        raise InputError(f"{path} is past the limit of {limit / 1e6:,.0f} MB for such a file.")
    return path


def readable_file(path: PathLike) -> Path:
    """The file of a path that may name a sheet. It may be of any size, as only parts are read."""
    return require_readable(split_sheet(path)[0], None)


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
    """A temporary path, which becomes `path` once it is written whole.

    A symbolic link stays one, and an old file's permissions pass to the new.
    """
    path = require_writable(path).resolve()
    temporary, old = _temporary(path), path.stat() if path.exists() else None
    try:
        temporary.touch(0o600 if old else 0o666)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            for owner in (-1, old.st_uid):
                with suppress(OSError, AttributeError):
                    os.chown(temporary, owner, old.st_gid)
            temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}."
            + " The old file is kept." * bool(old)
            + " Free some space, or choose another path." * (error.errno in _FULL)
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, contents: str | bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(
            contents.encode(errors="replace") if isinstance(contents, str) else contents
        )


def to_bytes(dataset: xr.Dataset) -> bytes:
    """The contents of a dataset's file. It is made in memory, as HDF5 crashes on a full disk."""
    dataset = dataset.compute().drop_encoding()
    large = [
        name for name, x in dataset.variables.items() if x.size > 1000 and x.dtype.kind in "fiu"
    ]
    encoding = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in large}
    # On a Dask worker, `to_netcdf` would ask the scheduler for a lock, and fail for want of a path.
    with xr.backends.H5NetCDFStore.open(contents := io.BytesIO(), "w", lock=False) as store:
        dataset.dump_to_store(store, encoding=encoding)
    return contents.getvalue()


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a dataset as compressed NetCDF, also over the file that it came from.

    Args:
        dataset: A solution or an estimate.
        path: The file to write.

    Returns:
        Nothing.

    Example:
        >>> data.save(data.reference("bs"), "bs.nc")
        >>> Path("bs.nc").exists()
        True
    """
    write(require_writable(path), to_bytes(dataset))


def read_netcdf(path: PathLike) -> xr.Dataset:
    """Any NetCDF file, read fully and closed."""
    path = require_readable(path)
    with unpacked(path, MAX_FILE_BYTES) as plain:
        engine = "scipy" if format_of(plain, path) == "netcdf3" else "h5netcdf"
        options = {"mmap": False} if engine == "scipy" else {"phony_dims": "sort"}
        try:
            with xr.open_dataset(
                plain, engine=engine, decode_times=False, backend_kwargs=options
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
    """Read a dataset that macropinn wrote.

    Args:
        path: A NetCDF file from `save`, or from a command's --output.

    Returns:
        The dataset, read into memory.

    Example:
        >>> data.save(data.reference("bs"), "bs.nc")
        >>> data.load("bs.nc").attrs["model"]
        'bs'
    """
    dataset = read_netcdf(path)
    if not is_ours(dataset):
        raise InputError(
            f"{path} is not a macropinn dataset. `macropinn compare` reads other tools' files."
        )
    return dataset
