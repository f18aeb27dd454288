"""Lets Numba compile the equations of `models` as they stand."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from ...models import Model, arrays

overload(arrays.minimum, strict=False)(lambda a, b: lambda a, b: min(a, b))
overload(arrays.maximum, strict=False)(lambda a, b: lambda a, b: max(a, b))
overload(arrays.where, strict=False)(lambda test, a, b: lambda test, a, b: a if test else b)


def allow(*equations: Callable[..., Any]) -> None:
    """Make plain functions callable from compiled code."""
    for equation in equations:
        register_jitable(error_model="numpy")(equation)


def as_record(model: Model) -> Any:
    """The parameters in a form that compiled code can read by name."""
    values = model.to_dict()
    return np.array([tuple(values.values())], [(name, float) for name in values]).view(np.recarray)[
        0
    ]
