"""Kinks and jumps in a candidate. Its residual at points cannot see them, but paths feel them."""

from typing import NamedTuple

import numpy as np

from ..scattered.derivatives import Smooth

HALVINGS = 24
MOST = 400
FAINT = 3e-6
"""A relative break that the rounding of float32 could explain."""


class Breaks(NamedTuple):
    sides: np.ndarray
    """Points just before and just after each, shaped (2, breaks, states)."""
    sizes: np.ndarray
    """The change in v that each makes over the length given."""


def breaks_on(
    candidate: Smooth, starts: np.ndarray, moves: np.ndarray, lengths: np.ndarray, size: np.ndarray
) -> Breaks:
    """On the segments from starts to starts + moves. Each is a share `lengths` of the scale."""

    def read(k: np.ndarray, at: np.ndarray) -> np.ndarray:
        v = candidate(starts[k] + at[:, None] * moves[k], 1)
        return np.array([v.value, (v.first * moves[k]).sum(axis=-1)])

    def defects(ends: list[np.ndarray]) -> np.ndarray:
        (low, behind), (_, slope), (high, ahead) = ends
        jump = high - low - width * (behind + 4 * slope + ahead) / 6
        return (np.abs(behind - 2 * slope + ahead) / lengths[k] + np.abs(jump)).max(axis=0)

    k, at, width = np.arange(len(starts)), np.zeros(len(starts)), 1.0
    ends = [read(k, at + share) for share in (0, 0.5, 1)]
    sizes = defects(ends)
    for turn in range(HALVINGS):
        kept = np.flatnonzero(sizes > FAINT * size[k])
        kept = kept[np.argsort(-(sizes / size[k])[kept])[: MOST if turn > 2 else None]]
        k, at, sizes, ends = k[kept], at[kept], sizes[kept], [x[..., kept] for x in ends]
        if not k.size:
            break
        width, k, at = width / 2, np.tile(k, 2), np.append(at, at + width / 2)
        lows, highs = (np.concatenate(ends[j : j + 2], axis=-1) for j in (0, 1))
        ends = [lows, read(k, at + width / 2), highs]
        # What is smooth falls to a quarter, and a break stays.
        sizes = np.where((new := defects(ends)) > 0.4 * np.tile(sizes, 2), new, 0)
    found = sizes > FAINT * size[k]
    k, at = k[found], at[found]
    sides = [starts[k] + (at + share * width)[:, None] * moves[k] for share in (0, 1)]
    return Breaks(np.array(sides), sizes[found])
