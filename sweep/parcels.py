"""Sending a function to workers that have macropinn, and none of the user's files."""

import functools
import io
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle

from ..models import InputError
from ..models.own_files import folder_of, users_modules


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


def _cached_property(function: Callable[..., Any], name: str) -> Any:
    found = functools.cached_property(function)
    found.attrname = name
    return found


class _Pickler(cloudpickle.Pickler):
    """A cached function would travel by its name, which means nothing on a worker."""

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, functools.cached_property):
            return _cached_property, (part.func, part.attrname)
        if isinstance(part, functools._lru_cache_wrapper):
            by_value = cloudpickle.list_registry_pickle_by_value()
            is_found = getattr(sys.modules.get(part.__module__), part.__wrapped__.__name__, None)
            if part.__module__ in (*by_value, "__main__") or is_found is not part:
                return _cached, (part.__wrapped__, part.cache_parameters())
        return super().reducer_override(part)


def _dumps(part: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(part)
    return buffer.getvalue()


def _loaded_from(folders: list[str], parcel: bytes) -> Any:
    sys.path.extend(x for x in folders if x not in sys.path)
    return pickle.loads(parcel)


class _ByName:
    """A parcel that names the user's modules, for a worker that can read their folders."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.folders = sorted({str(folder_of(x)) for x in users_modules().values()})
        self.parcel = _dumps(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded_from, (self.folders, self.parcel)


def pack(function: Callable[..., Any], noun: str = "model") -> bytes:
    """With the code of the user's own modules, where that can be; else with their names."""
    with suppress(Exception), ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in (x for name, x in users_modules().items() if name not in registered):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return _dumps(function)
    try:
        return _dumps(_ByName(function))
    except Exception as error:
        raise InputError(
            f"The {noun} cannot be sent to the workers ({error}). Keep open files, locks and the "
            "like out of its functions."
        ) from error


def standalone() -> tuple[Callable[[], str], Callable[[str, bytes, bytes], Any]]:
    """What tells a release, and what runs a parcel on a worker that has the right one.

    The scheduler unpickles both. Being nested, they travel as code, so it needs no macropinn.
    """

    def release() -> str:
        import hashlib
        from pathlib import Path

        try:
            import macropinn
        except ImportError:
            return "no macropinn"
        # Two checkouts may share a version number.
        if "_release" not in vars(macropinn):
            digest, root = hashlib.sha256(), Path(next(iter(macropinn.__path__)))
            for package in sorted(root.glob("[a-z]*/__init__.py")):
                for file in sorted(package.parent.rglob("[!.]*.py"), key=Path.as_posix):
                    digest.update(file.read_text("utf-8").encode())
            version = getattr(macropinn, "__version__", "of no version")
            vars(macropinn)["_release"] = f"macropinn {version} (code {digest.hexdigest()[:8]})"
        return vars(macropinn)["_release"]

    def task(wanted: str, parcel: bytes, item: bytes) -> tuple[str, str, Any]:
        import pickle

        from distributed import get_worker

        if (own := release()) != wanted:
            return get_worker().address, own, None
        from threadpoolctl import threadpool_limits

        function = pickle.loads(parcel)
        with threadpool_limits(1):
            return get_worker().address, own, function(pickle.loads(item))

    return release, task
