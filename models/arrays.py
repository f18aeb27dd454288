"""The few array functions that the equations need, for NumPy and torch alike.

torch is looked up, never imported: a tensor can only exist once its owner has imported it.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A float, a NumPy array, a torch tensor, or a PINN's `Jet` of them."""

IMAGINARY = 1e-10
"""An imaginary part under this share of the real one is rounding, as in a cubic's real root."""


def _torch_for(*values: Array) -> Any:
    torch = sys.modules.get("torch")
    tensor = getattr(torch, "Tensor", ())
    return torch if any(isinstance(value, tensor) for value in values) else None


def _as_tensors(torch: Any, *values: Array) -> list[Array]:
    device = next(value.device for value in values if isinstance(value, torch.Tensor))
    return [torch.as_tensor(value, dtype=torch.float64, device=device) for value in values]


def minimum(a: Array, b: Array) -> Array:
    for one, other in ((a, b), (b, a)):
        if hasattr(one, "smaller_branch"):
            return one.smaller_branch(other)
    torch = _torch_for(a, b)
    return torch.minimum(*_as_tensors(torch, a, b)) if torch else np.minimum(a, b)


def maximum(a: Array, b: Array) -> Array:
    return -minimum(-a, -b)


def where(condition: Array, a: Array, b: Array) -> Array:
    torch = _torch_for(condition)
    if torch:
        return torch.where(condition, *_as_tensors(torch, condition, a, b)[1:])
    return np.where(condition, a, b)


def exp(x: Array) -> Array:
    return x.exp() if _torch_for(x) else np.exp(x)


def log(x: Array) -> Array:
    return x.log() if _torch_for(x) else np.log(x)


def sqrt(x: Array) -> Array:
    return x**0.5


def sin(x: Array) -> Array:
    return x.sin() if _torch_for(x) else np.sin(x)


def cos(x: Array) -> Array:
    return x.cos() if _torch_for(x) else np.cos(x)


def real(values: Array) -> np.ndarray:
    """As floats. A complex number is NaN, unless its imaginary part is only rounding."""
    if (values := np.asarray(values)).dtype.kind == "c":
        values = np.where(abs(values.imag) <= IMAGINARY * abs(values.real), values.real, np.nan)
    return values.astype(float, copy=False)


def on_numpy(
    function: Callable[[Mapping[str, Array]], Array], points: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A user's function of named arrays, also if it is written for tensors alone."""
    try:
        return real(function(points))
    except (TypeError, AttributeError) as error:
        try:
            tensors = {name: sys.modules["torch"].tensor(x) for name, x in points.items()}
            return function(tensors).detach().numpy().astype(float)
        except Exception:
            raise error from None


def normal_cdf(x: Array) -> Array:
    from scipy.special import ndtr  # Listing the models should not wait for SciPy.

    torch = _torch_for(x)
    return torch.special.ndtr(x) if torch else ndtr(x)
