"""The variables in each binary format, and in Octave's text. No reader runs code from a file."""

import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError
from .. import files
from ..text import read_text
from . import torch_files
from .shelf import MAX_DEPTH, Variable, listed, of_dataset

BY_COLUMNS = ("mat", "mat73", "octave", "octave_hdf5", "julia")
_MATLAB_NUMBERS = re.compile(r"double|single|logical|sparse|u?int\d+")
_OCTAVE_NUMBERS = re.compile(r"(float |bool |u?int\d+ )?(scalar|matrix)|(double_)?range")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def _npy(path: Path, stack: ExitStack) -> Iterator[Variable]:
    with path.open("rb") as file:
        if _header(file)[1].hasobject:
            raise InputError("it holds Python objects, which could run code. Use np.savez")
    return listed(np.load(path, mmap_mode="r", allow_pickle=False))


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npz(path: Path, stack: ExitStack) -> Iterator[Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: str, part: str | None = None) -> np.ndarray:
        files.require_size(archive.getinfo(member).file_size, path)
        with archive.open(member) as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
        return values[part] if part else values

    for member in (x for x in archive.namelist() if x.endswith(".npy")):
        with archive.open(member) as file:
            shape, dtype = _header(file)
        for part in dtype.names or [None]:
            is_real = (dtype[part] if part else dtype).kind in "fiub" and not dtype.hasobject
            name = member.removesuffix(".npy") + (f"/{part}" if part else "")
            yield Variable(name, shape if is_real else None, partial(load, member, part))


def _mat(path: Path, stack: ExitStack) -> Iterator[Variable]:
    import scipy.io

    def load(source: Any, name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.loadmat(source, variable_names=[name], simplify_cells=True)[name]

    file = stack.enter_context(path.open("rb"))
    found: list[Any]
    try:
        found = [(file, *x) for x in scipy.io.whosmat(file)]
    except TypeError:
        # SciPy cannot list an object, such as a table or a string, nor what follows it.
        found = []
        for name, own in scipy.io.matlab.varmats_from_mat(file):
            with suppress(TypeError):
                found.append((own, name, *scipy.io.whosmat(own)[0][1:]))
    for source, name, shape, kind in found:
        own = Variable(
            name, shape if _MATLAB_NUMBERS.fullmatch(kind) else None, partial(load, source, name)
        )
        parts = [own]
        if kind == "struct" and np.prod(shape) == 1:
            with suppress(Exception):
                parts = list(listed(own.load(), name))
        yield from parts


def _reversed(item: Any) -> np.ndarray:
    """MATLAB, Octave and Julia store an array by columns, so HDF5 has its axes in reverse."""
    return np.asarray(item).T


def _hdf5(path: Path, stack: ExitStack, by_columns: bool = False) -> Iterator[Variable]:
    import h5py

    def load(item: Any) -> np.ndarray:
        values = _reversed(item) if by_columns else np.asarray(item)
        if not (packing := {x: np.ravel(item.attrs[x])[0] for x in _PACKING if x in item.attrs}):
            return values
        packed = xr.Dataset({"x": ("point", values.ravel(), packing)})
        return xr.decode_cf(packed)["x"].to_numpy().reshape(values.shape)

    def text_of(item: Any, attribute: str) -> str:
        value = item.attrs.get(attribute, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def dimensions(item: Any) -> tuple[str, ...]:
        with suppress(Exception):
            scales = [item] if item.is_scale else [x[0] for x in item.dims]
            if len(scales) == item.ndim:
                return tuple(x.name for x, n in zip(scales, item.shape, strict=True) if n > 1)
        return ()

    items = [("", file := stack.enter_context(h5py.File(path)))]
    file.visititems(lambda *pair: items.append(pair))
    for name, item in (x for x in items if not x[0].startswith("#")):
        if isinstance(item, h5py.Group):
            for key in (x for x in item.attrs if x not in item and not x.startswith("MATLAB_")):
                with suppress(OSError, TypeError):
                    parts = listed(item.attrs[key], f"{name}/{key}".lstrip("/"))
                    yield from (x for x in parts if x.size == 1)
        elif isinstance(item, h5py.Dataset) and "not a netCDF" not in text_of(item, "NAME"):
            is_real = item.dtype.kind in "fiub" and "MATLAB_empty" not in item.attrs
            is_real &= bool(_MATLAB_NUMBERS.fullmatch(text_of(item, "MATLAB_class") or "double"))
            shape = (item.shape or ())[:: -1 if by_columns else 1]
            yield Variable(name, shape if is_real else None, partial(load, item), dimensions(item))


def _netcdf3(path: Path, stack: ExitStack) -> Iterator[Variable]:
    opened = xr.open_dataset(path, engine="scipy", decode_times=False, decode_timedelta=False)
    return iter(of_dataset(stack.enter_context(opened)))


def _torch(path: Path, stack: ExitStack) -> Iterator[Variable]:
    return listed(torch_files.contents_of(path, stack))


def is_octaves(path: Path) -> bool:
    """Whether Octave's save -hdf5 wrote this HDF5 file."""
    import h5py

    with suppress(OSError), h5py.File(path) as file:
        return any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in file)
    return False


def _octave_group(group: Any, path: str, depth: int = 0) -> Iterator[Variable]:
    """Each variable is a group with its `type` and its `value`, whose axes are reversed."""
    for name, item in group.items():
        if "OCTAVE_NEW_FORMAT" not in item.attrs:
            continue
        kind, value, own = item["type"][()].decode(), item["value"], f"{path}{name}"
        if kind == "scalar struct" and depth < MAX_DEPTH:
            yield from _octave_group(value, f"{own}/", depth + 1)
        elif kind.endswith("range"):
            first, last, step = (float(value[()][x]) for x in ("base", "limit", "increment"))
            count = _count_of_range(first, last, step)
            yield Variable(own, (count,), partial(_range, first, step, count))
        elif _OCTAVE_NUMBERS.fullmatch(kind) and "OCTAVE_EMPTY_MATRIX" not in item.attrs:
            yield Variable(own, value.shape[::-1], partial(_reversed, value))
        else:
            yield Variable(own, None, lambda: None)


def _octave_hdf5(path: Path, stack: ExitStack) -> Iterator[Variable]:
    import h5py

    return _octave_group(stack.enter_context(h5py.File(path)), "")


def _count_of_range(first: float, last: float, step: float) -> int:
    return max(int(np.floor((last - first) / step + 1e-9)) + 1, 0) if step else 0


def _range(first: float, step: float, count: int) -> np.ndarray:
    return first + step * np.arange(count)


def _octave_values(about: dict[str, str], body: str) -> np.ndarray:
    numbers = np.array(re.sub(r"(?m)^#.*", "", body).replace("NA", "nan").split(), float)
    if about["type"].endswith("range"):
        first, last, step = numbers[:3]
        return _range(first, step, _count_of_range(first, last, step))
    if "ndims" in about:
        return numbers[int(about["ndims"]) :].reshape(_octave_shape(about, body), order="F")
    return numbers.reshape(_octave_shape(about, body))


def _octave_shape(about: dict[str, str], body: str) -> tuple[int, ...]:
    first_line = re.search(r"(?m)^[^#\n]+|\Z", body)
    numbers = first_line[0].split() if first_line else []
    if about["type"].endswith("range"):
        return (_count_of_range(*map(float, numbers[:3])),)
    if "ndims" in about:
        return tuple(map(int, numbers))
    return (int(about["rows"]), int(about["columns"])) if "rows" in about else ()


def _octave(path: Path, stack: ExitStack) -> Iterator[Variable]:
    """The parts of a struct or a cell follow it, as blocks like any other."""
    holders: list[str] = []
    parts_left: list[int] = []
    for block in re.split(r"(?m)^# name: ", read_text(path, files.MAX_ARRAY_BYTES))[1:]:
        name, _, body = block.partition("\n")
        about = dict(re.findall(r"(?m)^# (\w+): (.*)", body))
        about["type"] = kind = about["type"].removeprefix("global ")
        while parts_left and not parts_left[-1]:
            del holders[-1], parts_left[-1]
        if parts_left:
            parts_left[-1] -= 1
        is_real = _OCTAVE_NUMBERS.fullmatch(kind)
        if all(holders) and kind != "scalar struct":
            shape = _octave_shape(about, body) if is_real else None
            yield Variable("/".join([*holders, name]), shape, partial(_octave_values, about, body))
        if kind in ("scalar struct", "struct", "cell", "function handle"):
            count = np.prod(_octave_shape(about, body)) if kind == "cell" else about.get("length")
            holders.append(name * (kind == "scalar struct"))
            parts_left.append(int(count or 0))


def _json(path: Path, stack: ExitStack) -> Iterator[Variable]:
    return listed(json.loads(read_text(path, files.MAX_FILE_BYTES)))


READERS: dict[str, Callable[[Path, ExitStack], Iterator[Variable]]] = {
    "npy": _npy,
    "npz": _npz,
    "mat": _mat,
    "mat73": partial(_hdf5, by_columns=True),
    "julia": partial(_hdf5, by_columns=True),
    "octave_hdf5": _octave_hdf5,
    "hdf5": _hdf5,
    "netcdf3": _netcdf3,
    "torch": _torch,
    "octave": _octave,
    "json": _json,
}
