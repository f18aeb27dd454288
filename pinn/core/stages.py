"""A stage of a schedule."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .network import Weights
from .residuals import Residuals

BENDS = 4
"""For `Stage.bends`. More cost as much time as they save."""

Problem: TypeAlias = Callable[[Weights, np.random.Generator], Residuals]
"""Draws the points. It sees the weights at the time, and may hold anything from them fixed."""


def inverse_time_decay(initial: float, half_life: float) -> Callable[[int], float]:
    return lambda step: initial / (1 + step / half_life)


class Stage(NamedTuple):
    """A run of steps on one least-squares problem."""

    name: str
    trainable: Sequence[str]
    steps: int
    problem: Problem
    resample: int = 0
    """Steps between new points; 0 keeps the first."""
    damping: float = 1.0
    """Levenberg-Marquardt's first damping, over the loss."""
    damping_floor: float = 0.0
    """Its least damping, over the loss. On new points, this averages out their noise."""
    bends: int = 0
    """How often it may bend a step again. With any, the damping follows the step's gain."""
    learning_rate: Callable[[int], float] = inverse_time_decay(2e-3, 1000)
    good_enough: float = 0.0
    """A loss at which the stage ends early."""
    prepare: Callable[[Weights, np.random.Generator], Weights] | None = None
    """Changes the weights before the first step."""
    refresh: Callable[[Weights], Weights] | None = None
    """Changes them whenever new points are due, without resetting the optimiser."""
    finish: Callable[[Weights], Weights] | None = None
    """Changes the weights after the last."""
    needed: Callable[[Weights], bool] = lambda weights: True
    """Whether to run it, given the weights when its turn comes."""
    spare: bool = False
    """Seldom needed, so the progress bar does not count on it."""
    enough: Callable[[Weights], bool] = lambda weights: False
    """Whether the run may end in place of this stage and all after it."""
