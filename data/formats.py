"""What kind of file this is, by its contents, and what is inside a compressed one."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ..models import InputError

_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **dict.fromkeys((b"BZh%d1AY" % k for k in range(1, 10)), bz2.open),
    b"\xfd7zXZ": lzma.open,
}
_READ = {
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"\x89HDF": "hdf5",
    b"\x93NUMPY": "npy",
    b"# Created by Octave": "octave",
}
_NOT_READ = {
    b"CDF\x05": "a CDF-5 NetCDF file (64-bit data). Convert it: nccopy -k nc4 old.nc new.nc",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password. Save it as .xlsx",
    b"Octave-1-": "in Octave's binary format. Write it with save -v7",
    b"PAR1\x15": "a Parquet file. Save it as CSV",
    b"ARROW1\0": "an Arrow file. Save it as CSV",
    b"<stata_dta>": "a Stata file. Save it as CSV",
    (b"RDX2\nX", b"RDX3\nX", b"X\n\0\0"): "a file of R's. Save it as CSV",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which could run code. Write it with np.savez"
    ),
}
_OLDER_TORCH = re.compile(rb"\x80[\x02-\x05](\x95.{8})?\x8a\nl\xfc", re.S)
"""A pickle of torch's magic number."""
_JULIA = (b"HDF5-based Julia Data Format", b"Julia data file")
"""The headers of JLD2 and of JLD."""
_BY_SUFFIX = {".mat": "mat73", ".jld2": "julia", ".jld": "julia"}
"""For an HDF5 file without such a header."""
_BINARY_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".npz", ".npy", ".xlsx")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def damaged(label: object) -> InputError:
    return InputError(f"{label} is truncated or damaged. Copy it again, or save it again.")


def _start(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _members(path: Path, label: object) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return [x for x in archive.namelist() if x[-1] != "/" and "__MACOSX" not in x]
    except _DAMAGE:
        raise damaged(label) from None


def format_of(path: Path, label: object = None) -> str:
    """A key of the readers, "zip", "packed" or "text". A format that is not read is named."""
    start, label, suffix = _start(path, 520), label or path, path.suffix.lower()
    if _OLDER_TORCH.match(start):
        return "torch"
    for marks, what in _NOT_READ.items():
        if start.startswith(marks):  # type: ignore[arg-type]
            raise InputError(f"{label} is not read: it is {what}.")
    if start.startswith(_JULIA):
        return "julia"
    if start[512:516] == b"\x89HDF":
        return "mat73" if start.startswith(b"MATLAB") else _BY_SUFFIX.get(suffix, "hdf5")
    if found := next((x for mark, x in _READ.items() if start.startswith(mark)), None):
        return _BY_SUFFIX.get(suffix, found) if found == "hdf5" else found
    if re.match(rb"# name: \w+\s+# type: ", start):
        return "octave"
    if start.startswith(b"PK\x03\x04"):
        members = _members(path, label)
        if "xl/workbook.xml" in members:
            return "xlsx"
        if any(x.endswith("/data.pkl") for x in members):
            return "torch"
        return "npz" if any(x.endswith(".npy") for x in members) else "zip"
    if start.startswith(tuple(_PACKED)):
        return "packed"
    # MATLAB's version 4 has no mark of its own.
    if b"\0" in start and (start.startswith(b"MATLAB") or suffix == ".mat"):
        return "mat"
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"{label} is truncated, damaged, or not the {suffix} file that it says.")
    return "text"


def _stream(path: Path, stack: ExitStack) -> IO[bytes]:
    for mark, opener in _PACKED.items():
        if _start(path, len(mark)) == mark:
            return stack.enter_context(opener(path))
    if len(members := _members(path, path)) != 1:
        raise InputError(
            f"{path} is a zip archive of {len(members)} files. Unpack the one to read; save a "
            "spreadsheet as .xlsx."
        )
    return stack.enter_context(stack.enter_context(zipfile.ZipFile(path)).open(members[0]))


@contextmanager
def unpacked(path: Path, limit: int) -> Iterator[Path]:
    """The file itself, or a temporary copy of what it holds compressed."""
    if format_of(path) not in ("packed", "zip"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with ExitStack() as stack, (plain := Path(folder, path.stem)).open("wb") as copy:
            stream = _stream(path, stack)
            while copy.tell() <= limit:
                try:
                    chunk = stream.read(1 << 20)
                except _DAMAGE:
                    raise damaged(path) from None
                if not copy.write(chunk):
                    break
            else:
                raise InputError(f"{path} unpacks past the limit of {limit / 1e6:,.0f} MB.")
        yield plain
