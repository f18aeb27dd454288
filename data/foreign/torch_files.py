"""The tensors and arrays in a file from `torch.save`, in its zip format or its older one.

Such a file is a pickle, which names classes and functions to call. Here every name stands for a
class that only records its arguments, so nothing is imported and no code runs. Tensors and arrays
are then rebuilt from those records.
"""

import io
import pickle
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...models import InputError
from .. import files
from .shelf import MAX_DEPTH

STORAGES = {
    **{"Double": "f8", "Float": "f4", "Half": "f2", "BFloat16": "u2", "Bool": "?"},
    **{"Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1", "Untyped": "u1"},
    **{"ComplexDouble": "c16", "ComplexFloat": "c8", "QInt8": "V1", "QUInt8": "V1", "QInt32": "V4"},
}
"""NumPy's type for each of torch's. It has no bfloat16, which is the upper half of a float32."""


class _Record:
    """What a pickle did with one name: its arguments, its state, and any items put in it."""

    name = ""
    arguments: tuple[Any, ...]
    state: Any
    entries: dict[Any, Any]
    elements: list[Any]

    def __new__(cls, *arguments: Any, **_: Any) -> "_Record":
        made = super().__new__(cls)
        made.arguments, made.state, made.entries, made.elements = arguments, None, {}, []
        return made

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def append(self, value: Any) -> None:
        self.elements.append(value)


class _Storage(NamedTuple):
    kind: str
    key: str

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(STORAGES[self.kind])


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> type:
        return type("Record", (_Record,), {"name": name})

    def persistent_load(self, saved: Any) -> Any:
        if saved[0] != "storage":
            return saved[1]
        storage = _Storage(saved[1].name.removesuffix("Storage"), str(saved[2]))
        return self.storages.setdefault(storage.key, storage)


@dataclass
class _Lazy:
    """An array that is read only if it is needed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.load(), dtype)


def _bytes_of(data: Any) -> bytes:
    """Older pickles hold bytes as a call that encodes a text."""
    text = (*data.arguments, "")[0] if isinstance(data, _Record) else data
    return text.encode("latin1") if isinstance(text, str) else bytes(memoryview(text))


def _array(data: Any, dtype: _Record, shape: tuple[int, ...], order: Any) -> np.ndarray | None:
    if (own := np.dtype(str(dtype.arguments[0]))).kind not in "fiub":
        return None
    return np.frombuffer(_bytes_of(data), own.newbyteorder(dtype.state[1])).reshape(
        shape, order=order
    )


class _Contents:
    """Turns records into dicts, lists and arrays. Anything else becomes None."""

    def __init__(self, read: Callable[[_Storage], bytes]) -> None:
        self.read, self.seen = read, dict[int, Any]()

    def _tensor(self, storage: _Storage, offset: int, shape: Any, strides: Any) -> _Lazy:
        def load() -> np.ndarray:
            size = storage.dtype.itemsize
            steps = [size * x for x in strides]
            values = np.ndarray(shape, storage.dtype, self.read(storage), size * offset, steps)
            return (values.astype("u4") << 16).view("f4") if storage.kind == "BFloat16" else values

        return _Lazy(tuple(map(int, shape)), storage.dtype, load)

    def _sparse(self, parts: Any) -> _Lazy | None:
        """From coordinates and values."""
        places, values, size = parts[:3]
        if getattr(size, "name", "") != "Size":
            return None

        def load() -> np.ndarray:
            dense = np.zeros(size.arguments[0])
            np.add.at(dense, tuple(np.asarray(self(places))), np.asarray(self(values)))
            return dense

        return _Lazy(tuple(size.arguments[0]), np.dtype(float), load)

    def _of_a_record(self, record: _Record, depth: int) -> Any:
        name, arguments = record.name, record.arguments
        if name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return self._tensor(*arguments[:4])
        if name == "_rebuild_from_type_v2":
            return self._of_a_record(arguments[0](*arguments[2]), depth)
        if name.startswith("_rebuild_parameter"):
            return self(arguments[0], depth)
        if name == "_rebuild_sparse_tensor":
            return self._sparse(arguments[1])
        if name == "_reconstruct" and isinstance(record.state, tuple):
            _, shape, dtype, by_columns, data = record.state[:5]
            return _array(data, dtype, shape, "F" if by_columns else "C")
        if name == "_frombuffer":
            return _array(*arguments[:4])
        if name == "scalar":
            return _array(arguments[1], arguments[0], (), "C")
        return self(record.entries or record.elements or None, depth)

    def __call__(self, part: Any, depth: int = 0) -> Any:
        if isinstance(part, int | float | str):
            return part
        if depth > MAX_DEPTH or not isinstance(part, dict | list | tuple | _Record):
            return None
        # A part may be held many times over. It is kept, so that its id stays its own.
        if id(part) not in self.seen:
            found: Any
            if isinstance(part, _Record):
                found = self._of_a_record(part, depth)
            elif isinstance(part, dict):
                found = {key: self(x, depth + 1) for key, x in part.items()}
            else:
                found = [self(x, depth + 1) for x in part]
            self.seen[id(part)] = part, found
        return self.seen[id(part)][1]


def _from_a_zip(path: Path, stack: ExitStack) -> tuple[Any, Callable[[_Storage], bytes]]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    folder = next(x for x in archive.namelist() if x.endswith("/data.pkl")).rpartition("/")[0]

    def read(name: str) -> bytes:
        files.require_size(archive.getinfo(f"{folder}/{name}").file_size, path)
        return archive.read(f"{folder}/{name}")

    return _Unpickler(io.BytesIO(read("data.pkl"))).load(), lambda x: read(f"data/{x.key}")


def _from_the_older_format(path: Path, stack: ExitStack) -> tuple[Any, Callable[[_Storage], bytes]]:
    """Three pickles of a header, the contents, the storages' keys, and then each storage."""
    file, places = stack.enter_context(path.open("rb")), {}
    for _ in range(3):
        _Unpickler(file).load()
    contents = (reader := _Unpickler(file)).load()
    for key in _Unpickler(file).load():
        size = int.from_bytes(file.read(8), "little") * reader.storages[key].dtype.itemsize
        places[key] = file.tell(), size
        file.seek(size, io.SEEK_CUR)

    def read(storage: _Storage) -> bytes:
        start, size = places[storage.key]
        files.require_size(size, path)
        file.seek(start)
        return file.read(size)

    return contents, read


def contents_of(path: Path, stack: ExitStack) -> Any:
    saved, read = (_from_a_zip if zipfile.is_zipfile(path) else _from_the_older_format)(path, stack)
    if (found := _Contents(read)(saved)) is None:
        raise InputError(
            "it holds a network or another object, which could run code. Save its predictions, "
            "or give the module itself to compare.errors"
        )
    return found
