"""Sending a function to workers that have macropinn, and none of the user's files."""

import site
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any

from ..models import InputError

_PACKAGE = __name__.partition(".")[0]


def _users_modules() -> list[ModuleType]:
    """The loaded modules that came with neither Python nor an installed package."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and module.__name__ == name
        and name.partition(".")[0] != _PACKAGE
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
    ]


def pack(function: Callable[..., Any], noun: str = "model") -> bytes:
    """With the code of the user's own modules, where that can be; else with their names."""
    import cloudpickle

    with suppress(Exception), ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in (each for each in _users_modules() if each.__name__ not in registered):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(function)
    try:
        return cloudpickle.dumps(function)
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
