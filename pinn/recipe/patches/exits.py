"""Where agents exit, as one of the choices of policy iteration.

That moves a boundary by one point in a step, which on short pieces would take too long. If it
stalls, agents may exit only at the rate of a penalty, which then grows (Forsyth and Vetzal, 2002).
A step so moves the boundary as far as paths go in that time, whatever the pieces are.
"""

import numpy as np

from .focus import on_the_focus
from .hjb import Hjb, Rows
from .networks import Patchwork
from .operators import Motion

STALLED = 0.7
"""The share of its distance that a boundary has left to go, after a step of too little use."""
GROWTH, STIFFEST = 4.0, 1e12
"""Of the penalty in each step; and at most, over the rate at which paths cross the focus."""
NEGLIGIBLE = 1e-7
"""A distance that is left to go, over the width of the focus."""


def improved(hjb: Hjb, value: Patchwork, rows: Rows) -> np.ndarray:
    """Where exit is worth more than staying. On new patches, v's own gain is too rough to tell."""
    if not (hjb.may_exit and value.progress.steps):
        return hjb.is_forced | (value.stops & np.isfinite(hjb.floor))
    loses = rows.gain(value.v) < 0
    return hjb.is_forced | np.where(value.stops, loses, value.v < hjb.floor)


def distance_left(hjb: Hjb, v: np.ndarray, stops: np.ndarray, rows: Rows) -> float:
    """About how far the exit set is too large, over the width of the focus.

    A kink on its border gives a gain, which the loss from staying uses up over that distance.
    """
    gains = (on_the_focus(hjb) * rows.gain(v))[stops & ~hjb.is_forced]
    share = on_the_focus(hjb)[stops & ~hjb.is_forced].sum()
    return float(share * gains.clip(0).sum() / (np.abs(gains).sum() + 1e-300))


def _crossing_rate(hjb: Hjb, motion: Motion) -> float:
    rates = np.abs(motion.discount + motion.death)
    for interval, drift, diffusion in zip(
        hjb.problem.intervals, motion.drift, motion.diffusion, strict=True
    ):
        width = np.ptp(interval.focus)
        rates = rates + np.abs(drift) / width + diffusion / width**2
    return float((on_the_focus(hjb) * rates).sum())


def next_penalty(hjb: Hjb, motion: Motion, old: Patchwork, stops: np.ndarray, left: float) -> float:
    """Zero if agents may exit at once. `left` is the distance that is now left to go."""
    if old.penalty:
        has_moved = (stops != old.stops).any() or old.distance_left > 0
        return (
            GROWTH
            * old.penalty
            * (has_moved and old.penalty < STIFFEST * _crossing_rate(hjb, motion))
        )
    if (
        old.progress.steps
        and left > max(STALLED * old.distance_left, NEGLIGIBLE)
        and old.distance_left
    ):
        return _crossing_rate(hjb, motion) / (GROWTH * left) ** 2
    return 0.0
