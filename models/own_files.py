"""Running a user's file, and telling the user's own modules from installed ones."""

import importlib
import linecache
import runpy
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.metadata import distributions
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import InputError, MacropinnError

_PACKAGE = __name__.partition(".")[0]
_brought_along: dict[str, ModuleType] = {}
"""The modules that earlier files imported from their own folders."""


def _top(name: str) -> str:
    return name.partition(".")[0]


def folder_of(module: ModuleType) -> Path | None:
    """The entry of `sys.path` through which it was imported."""
    file, paths = vars(module).get("__file__"), vars(module).get("__path__")
    if not (place := next(iter(paths or ()), file)):
        return None
    return (
        Path(place).resolve().parents[min(module.__name__.count("."), len(Path(place).parts) - 2)]
    )


@cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The packages that pip has put into a folder, as it does with --target."""
    records = (x.read_text("RECORD") or "" for x in distributions(path=[str(folder)]))
    paths = (line.partition(",")[0] for record in records for line in record.splitlines())
    return frozenset(_top(path.partition("/")[0]) for path in paths)


def users_modules() -> dict[str, ModuleType]:
    """The loaded modules that came with neither Python nor an installed package."""
    usual = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    loaded = {k: x for k, x in list(sys.modules.items()) if isinstance(x, ModuleType)}
    files = {name: str(vars(x).get("__file__") or "") for name, x in loaded.items()}
    others = {_top(k) for k, x in files.items() if x.endswith(tuple(EXTENSION_SUFFIXES))}
    others |= {_top(k) for k, x in files.items() if x.startswith(usual)}
    others |= {_PACKAGE, *sys.stdlib_module_names}
    return {
        name: module
        for name, module in loaded.items()
        if module.__name__ == name
        and _top(name) not in others
        and (folder := folder_of(module))
        and _top(name) not in _installed_in(folder)
    }


@contextmanager
def _with_its_own_modules(folder: Path) -> Iterator[None]:
    """Python keeps one module of each name, but two folders may each have a helpers.py.

    So a module of the same name from another folder is set aside while the file runs. One that
    an earlier file brought along is read again, since it may have been edited.
    """
    importlib.invalidate_caches()
    set_aside, shadowed = dict[str, ModuleType](), set[str]()
    names = {_top(x.name) for x in folder.iterdir()} - {"__main__"}
    loaded = users_modules() if names & sys.modules.keys() else {}
    for name, module in loaded.items():
        if _top(name) in names and PathFinder.find_spec(_top(name), [str(folder)]):
            is_ours, is_foreign = _brought_along.get(name) is module, folder_of(module) != folder
            if is_ours or is_foreign:
                del sys.modules[name]
            set_aside |= {name: module} if is_foreign and not is_ours else {}
            shadowed |= {_top(name)} if is_foreign else set()
    before, writes_no_cache = set(sys.modules), sys.dont_write_bytecode
    # Python's cache of compiled files would miss an edit within the same second.
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = writes_no_cache
        for name in (x for x in sys.modules.keys() - before if _top(x) in names):
            if _top(name) in shadowed:
                del sys.modules[name]
            else:
                _brought_along[name] = sys.modules[name]
        sys.modules.update(set_aside)


@contextmanager
def running(file: Path) -> Iterator[dict[str, Any]]:
    """The names that a file defines. Until the block ends, it can import the modules beside it."""
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    linecache.checkcache(str(file))
    with _with_its_own_modules(file.resolve().parent):
        try:
            yield runpy.run_path(str(file))
        except MacropinnError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"Running {file} failed: {type(error).__name__}: {error}") from error


def run_file(file: Path) -> dict[str, Any]:
    with running(file) as names:
        return names
