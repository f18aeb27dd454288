"""The state of a schedule, as the plain lists, dicts and tensors that a checkpoint holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

_PART = "__part__"


def stored(part: Any) -> Any:
    """A named tuple is stored under the name of its class."""
    if hasattr(part, "_asdict"):
        return {_PART: type(part).__name__} | {k: stored(x) for k, x in part._asdict().items()}
    if isinstance(part, tuple):
        return list(map(stored, part))
    if isinstance(part, np.ndarray):
        return torch.from_numpy(part.copy())
    return part.item() if isinstance(part, np.generic) else part


def restored(part: Any, classes: Sequence[type]) -> Any:
    if isinstance(part, dict) and _PART in part:
        make = {x.__name__: x for x in classes}[part[_PART]]
        return make(**{k: restored(x, classes) for k, x in part.items() if k != _PART})
    if isinstance(part, list):
        return tuple(restored(x, classes) for x in part)
    return part.cpu().numpy() if isinstance(part, torch.Tensor) else part
