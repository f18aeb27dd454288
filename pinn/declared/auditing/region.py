"""The part of the states' space that matters to the focus, and scattered points in it."""

from collections.abc import Sequence

import numpy as np

from ..scattered.equations import Equations
from ..scattered.walk import Walk, even_points
from .units import Warp, warped

PATIENCE = 2.5
"""Paths that mark out the region go on this many times as long as the discount would have them."""


class Region:
    """A box where units can fill one, and otherwise the cloud of the paths themselves."""

    def __init__(
        self, equations: Equations, warps: Sequence[Warp], walk: Walk, rng: np.random.Generator
    ) -> None:
        self.equations, self.warps, self.box = equations, warps, equations.ends.copy()
        self.is_cloud, self.walk = equations.count + equations.is_unbounded > 3, walk
        if not self.is_cloud and (equations.focus != equations.ends).any():
            seen = walk.run(*walk.starts(300, rng), 2 * walk.step, rng, 2, PATIENCE).inside.x
            seen = np.vstack([seen, equations.focus])
            low, high = seen.min(axis=0), seen.max(axis=0)
            margin = 0.1 * np.maximum(equations.focus[0] - low, high - equations.focus[1])
            self.box = np.array([low - margin, high + margin]).clip(*equations.ends)
            is_cut = [equations.model.is_cut(x, 0) for x in equations.model.continuous]
            self.box[0] = np.where(is_cut & (equations.ends[0] == 0), low / 2, self.box[0])
        self.corners = None if self.is_cloud else warped(warps, self.box)[0]

    def placed(self, shares: np.ndarray, box: np.ndarray) -> np.ndarray:
        """From shares of a box in the stretched coordinates."""
        columns = zip(self.warps, shares.T, box.T, strict=True)
        return np.transpose([warp.places(x, *ends) for warp, x, ends in columns])

    def shares(self, x: np.ndarray) -> np.ndarray:
        assert self.corners is not None
        return (warped(self.warps, x)[0] - self.corners[0]) / np.ptp(self.corners, axis=0)

    def draw(
        self, count: int, lifetime: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points inside; and points on the sides, with their numbers."""
        states = self.equations.count
        if self.is_cloud:
            inside, ends, *_ = self.walk.run(
                *self.walk.starts(count // 4, rng), lifetime / 4, rng, 2
            )
            k = rng.permutation(len(ends.x))[: count // 2]
            return inside.x, ends.x[k], ends.detail[k]
        each = round(1.5 * count ** (1 - 1 / states))
        walls, sides = np.arange(2 * states).repeat(each), []
        for axis, side in np.ndindex(states, 2):
            across = even_points(each, states - 1, rng)
            sides.append(self.placed(np.insert(across, axis, side, axis=1), self.box))
            sides[-1][:, axis] = self.box[side, axis]
        return self.placed(even_points(count, states, rng), self.box), np.vstack(sides), walls

    def on_focus(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the share of the focus that each stands for."""
        if self.is_cloud:
            return self.walk.starts(count, rng)[0], np.full(count, 1 / count)
        x = self.placed(even_points(count, self.equations.count, rng), self.equations.focus)
        sizes = 1 / warped(self.warps, x)[1].prod(axis=1)
        return x, sizes / sizes.sum()
