"""Paths that start from a density on a grid, and the sums along them, batch by batch."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..core.batches import Batch

PATHS = 5000
STEPS, SETTLING_STEPS = 2000, 500
STRIDE = 0.07
"""A step's deviation over the distance in which things change. Its drift is held to the square."""


class Crowd:
    def __init__(self, seeds: list[np.ndarray], stride: int, names: Iterable[str]) -> None:
        """`names` are those of the sums, beside "mass", which is the time spent."""
        self.rng, self.stride = np.random.default_rng([stride, *seeds[0][:4]]), stride
        self.batch = np.repeat(np.arange(len(seeds)), [each.size for each in seeds])
        self.sums = {name: np.zeros(self.batch.size) for name in ("mass", *names)}

    def start(self, axes: Mapping[str, np.ndarray], chances: np.ndarray) -> dict[str, np.ndarray]:
        drawn = self.rng.choice(chances.size, self.batch.size, p=chances.ravel() / chances.sum())
        places = zip(axes.items(), np.unravel_index(drawn, chances.shape), strict=True)
        return {state: np.asarray(x)[k] for (state, x), k in places}

    def steps(self, shortness: float) -> range:
        """For steps this many times shorter than usual. Those below zero are to settle in."""
        length = max(shortness, 1.0) / self.stride
        return range(-round(SETTLING_STEPS * length), round(STEPS * length))

    def batches(self) -> list[Batch]:
        totals = {name: np.bincount(self.batch, each) for name, each in self.sums.items()}
        means = {name: x / totals["mass"] for name, x in totals.items()} | {"mass": totals["mass"]}
        return [{name: x[k] for name, x in means.items()} for k in range(self.batch[-1] + 1)]
