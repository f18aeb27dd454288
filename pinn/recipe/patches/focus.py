"""Means over the focus, to which the errors of v are relative."""

import numpy as np

from .hjb import Hjb

LAYER = 2.0
"""How far a layer reaches to each side, in its own widths."""


def on_the_focus(hjb: Hjb) -> np.ndarray:
    """The weight of each point."""
    found = hjb.grid.weights
    for k, (axis, interval) in enumerate(zip(hjb.grid.axes, hjb.problem.intervals, strict=True)):
        (edges, _), (low, high) = axis.pieces, interval.focus
        is_inside = (axis.inner() > low) & (axis.inner() < high)
        # A focus may be so narrow that it lies between two points.
        overlaps = ((edges[1:] > low) & (edges[:-1] < high))[axis.piece]
        found = found * hjb.grid.along(k, is_inside if is_inside.any() else overlaps)
    return found / found.sum()


def size_of(hjb: Hjb, values: np.ndarray) -> float:
    """The root mean square; or one, if that is zero."""
    weights = on_the_focus(hjb)
    return float(np.sqrt(np.sum(weights * values**2, where=weights > 0))) or 1.0


def in_layers(hjb: Hjb, axis: int) -> np.ndarray:
    """Whether each piece lies where v turns sharply. A mean over the focus would not see it."""
    edges, found = hjb.grid.axes[axis].pieces.edges, np.zeros(hjb.grid.axes[axis].pieces.size, bool)
    for at, width in hjb.agents.marks[axis].layers:
        found |= (edges[1:] > at - LAYER * width) & (edges[:-1] < at + LAYER * width)
    return found
