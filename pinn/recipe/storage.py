"""A `Course` as the plain lists, dicts and tensors that a checkpoint holds."""

from typing import Any

import numpy as np
import torch

from ...numerics.roots import Root
from .agents import Policy
from .density import Density
from .exits import Exits
from .networks import Networks
from .pieces import Pieces
from .plan import Progress
from .population import Cells
from .schedule import Course, Fit, Outcome
from .value import Value

_PARTS = (
    Course,
    Fit,
    Outcome,
    Root,
    Value,
    Density,
    Networks,
    Pieces,
    Policy,
    Exits,
    Cells,
    Progress,
)
_BY_NAME, _PART = {x.__name__: x for x in _PARTS}, "__part__"


def stored(part: Any) -> Any:
    if isinstance(part, _PARTS):
        return {_PART: type(part).__name__} | {k: stored(x) for k, x in part._asdict().items()}
    if isinstance(part, tuple):
        return list(map(stored, part))
    if isinstance(part, np.ndarray):
        return torch.from_numpy(part.copy())
    return part.item() if isinstance(part, np.generic) else part


def restored(part: Any) -> Any:
    if isinstance(part, dict) and _PART in part:
        return _BY_NAME[part[_PART]](**{k: restored(x) for k, x in part.items() if k != _PART})
    if isinstance(part, list):
        return tuple(map(restored, part))
    return part.cpu().numpy() if isinstance(part, torch.Tensor) else part
