"""Compiling kernels with Numba, cached under a digest of the package's whole source.

Numba's own stamp covers a kernel's file alone, so it misses a change to a function that the
kernel calls in another.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_path

PACKAGE = Path(__file__).parents[2]
IN_PACKAGE = PACKAGE / "fd/__pycache__/kernels"


def _sources(folder: Path) -> Iterator[Path]:
    yield from sorted(folder.glob("*.py"))
    for marker in sorted(folder.glob("*/__init__.py")):
        yield from _sources(marker.parent)


@cache
def cache_folder() -> Path | None:
    """A writable folder for this very source, or None if there is none."""
    digest = hashlib.sha256()
    for source in _sources(PACKAGE):
        digest.update(source.read_bytes())
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for parent in [*([Path(chosen)] if chosen else []), IN_PACKAGE, user_cache_path("macropinn")]:
        folder = parent / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Other installs may share the other two places.
        if parent == IN_PACKAGE:
            for stale in set(parent.iterdir()) - {folder}:
                shutil.rmtree(stale, ignore_errors=True)
        return folder
    return None


def _unless_full(save: Callable[..., None], *arguments: Any) -> None:
    """A full disk costs the cache, and not the solve."""
    with suppress(OSError):
        save(*arguments)


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C inside a kernel comes out of Numba as a SystemError. This turns it back."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause:
            raise cause from None
        raise


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, and a cache wherever one can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        config: Any = numba.config
        folder, callers = cache_folder(), config.CACHE_DIR
        config.CACHE_DIR = str(folder or "")
        try:
            compiled = numba.njit(cache=folder is not None, **options)(function)
        finally:
            config.CACHE_DIR = callers
        if store := getattr(compiled, "_cache", None):
            store.save_overload = partial(_unless_full, store.save_overload)
        return compiled

    return decorate
