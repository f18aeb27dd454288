"""Sending a function to workers that have macropinn, and none of the user's files."""

import site
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any

import cloudpickle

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


def pack(function: Callable[..., Any]) -> bytes:
    """With the code of the user's own modules, where that can be; else with their names."""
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
            f"The model cannot be sent to the workers ({error}). Keep open files, locks and the "
            "like out of its functions."
        ) from error
