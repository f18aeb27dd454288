"""Checkpoints: plain arrays and one JSON text in an npz file, so that loading runs no code."""

import json
import zipfile
from typing import Any

import numpy as np
import torch

from ... import __version__
from ...data import files
from ...models import InputError
from .recipe import to_numpy

FORMAT_VERSION = 3
"""Version 2 names the form of its recipe. Every checkpoint of version 1 has the form "box". Version
3 adds the form "pieces", whose weights hold their own pieces and policy."""
_ARRAY = "__array__"


def write(path: files.PathLike, contents: dict[str, Any]) -> None:
    """Store nested dicts and lists of numbers, text and tensors."""
    arrays: dict[str, Any] = {}

    def stash(tensor: torch.Tensor) -> dict[str, str]:
        arrays[key := f"array_{len(arrays)}"] = to_numpy(tensor)
        return {_ARRAY: key}

    header = {"format_version": FORMAT_VERSION, "package_version": __version__}
    text = json.dumps(header | contents, default=stash)
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, checkpoint=np.frombuffer(text.encode(), np.uint8), **arrays)


def is_begun(path: files.PathLike) -> bool:
    return (path := files.as_path(path)).exists() and path.stat().st_size > 0


def read(path: files.PathLike, device: str) -> dict[str, Any]:
    path = files.require_readable(path)
    try:
        with files.open_npz(path) as arrays:

            def restore(entry: dict[str, Any]) -> Any:
                return (
                    torch.tensor(arrays[entry[_ARRAY]], device=device) if _ARRAY in entry else entry
                )

            contents = dict(json.loads(arrays["checkpoint"].tobytes(), object_hook=restore))
    except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a macropinn checkpoint, or is truncated. Use another path."
        ) from error
    files.require_known_format(contents, str(path), FORMAT_VERSION)
    return contents
