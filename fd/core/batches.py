"""Simulated moments, with standard errors from batches of paths."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...models import InputError
from .kernels import kernel

BATCHES = 50
COARSE_STRIDE = 4
BARRIER_SHIFT = 0.5826
"""A path seen only at steps misses crossings as if the barrier were this many step deviations
further off (Broadie, Glasserman and Kou, 1997)."""

Batch = dict[str, float]
"""What a batch of paths found. Its "mass" is its weight among the batches."""


class Simulator(NamedTuple):
    run: Callable[[list[np.ndarray], int], list[Batch]]
    """From the seeds of each batch's paths, and the time steps in a stride."""
    pooled: Callable[[list[Batch]], dict[str, float]]
    """The moments of some batches together."""
    paths: int
    time_step: float


class Estimate(NamedTuple):
    value: float
    standard_error: float
    time_step_bias: float


@kernel()
def reflect(x: float, low: float, high: float) -> float:
    return min(max(x, 2 * low - x), 2 * high - x)


def weighted_means(batches: list[Batch], names: Sequence[str]) -> dict[str, float]:
    mass = [batch["mass"] for batch in batches]
    return {
        name: float(np.average(np.nan_to_num([batch[name] for batch in batches]), weights=mass))
        for name in names
    }


def estimates(simulator: Simulator, paths: int, seed: int) -> dict[str, Estimate]:
    """Each moment, its jackknife error, and half its move under a longer time step."""
    seeds = np.array_split(np.random.default_rng(seed).integers(2**32, size=paths), BATCHES)
    with np.errstate(invalid="ignore"):
        fine, coarse = (simulator.run(seeds, stride) for stride in (1, COARSE_STRIDE))
    if min(sum(each["mass"] > 0 for each in run) for run in (fine, coarse)) < 2:
        raise InputError(f"Almost none of the {paths} entrants stayed. Simulate more paths.")
    rough = simulator.pooled(coarse)
    without_one = [simulator.pooled(fine[:k] + fine[k + 1 :]) for k in range(BATCHES)]
    return {
        name: Estimate(
            value,
            float(np.std([each.get(name, np.nan) for each in without_one]) * np.sqrt(BATCHES - 1)),
            abs(value - rough.get(name, np.nan)) / 2,
        )
        for name, value in simulator.pooled(fine).items()
    }
