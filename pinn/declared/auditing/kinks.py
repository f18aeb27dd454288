"""Kinks and jumps in a candidate. Its residual at points cannot see them, but paths feel them."""

from typing import NamedTuple

import numpy as np

from ..scattered.derivatives import Derivatives, Smooth
from ..scattered.equations import Equations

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


def with_joints(sides: np.ndarray, joints: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """For one state: the sides of breaks found and of places known, merged where they meet."""
    gaps = 1e-7 / paces[:, 0]
    reach = np.append(np.zeros(sides.shape[1]), 50 * gaps)
    sides = np.hstack([sides[..., 0], [joints - gaps, joints + gaps]])
    merged: list[list[float]] = []
    reached = -np.inf
    for (low, high), near in sorted(zip(sides.T.tolist(), reach, strict=True)):
        if low - near > reached:
            merged.append([low, high])
        merged[-1][1], reached = max(merged[-1][1], high), max(reached, high + near)
    return np.reshape(merged, (-1, 2)).T[..., None]


class Mending:
    """For one state: the local function that cancels a candidate's breaks, and its residual's."""

    def __init__(
        self,
        equations: Equations,
        candidate: Smooth,
        sides: np.ndarray,
        widths: np.ndarray,
        inside: np.ndarray,
    ) -> None:
        """Of a break that is not `inside`, only the jump in v is cancelled."""
        (below, above), gap = (candidate(x, 2) for x in sides), np.diff(sides[..., 0], axis=0)
        self.at, self.widths, self.curved = sides.mean(axis=0)[:, 0], widths, len(equations.pairs)
        jumps = above.value - below.value - gap * (above.first + below.first)[..., 0] / 2
        kinks, bends = (above.first - below.first)[..., 0], 0 * jumps
        for k, row in enumerate(bends if self.curved else ()):
            regime = np.full(inside.size, k)
            first, last = (
                equations.hjb(equations.motion(x, regime, v), regime, v)
                for x, v in zip(sides, (below, above), strict=True)
            )
            diffusion = np.minimum(first.second, last.second)[:, 0]
            diffuses = diffusion > 0.1 * np.abs(first.first[:, 0]) * widths
            np.divide(last.gap - first.gap, 2 * diffusion, row, where=diffuses)
        self.terms = jumps, kinks * inside, bends * inside

    def __call__(self, x: np.ndarray, order: int) -> Derivatives:
        z = x - self.at
        pull = -(z**3) / self.widths**4
        window = np.where(z > 0, -0.5, 0.5) * np.exp(z * pull / 4)
        parts = [window, window * pull, window * (pull**2 - 3 * z * z / self.widths**4)]
        found = np.zeros((3, len(self.terms[0]), len(x)))
        for terms in self.terms:
            found += terms @ np.transpose(parts, (0, 2, 1))
            parts = [parts[0] * z, parts[1] * z + parts[0], parts[2] * z + 2 * parts[1]]
        return Derivatives(found[0], found[1][..., None], found[2][..., None][..., : self.curved])
