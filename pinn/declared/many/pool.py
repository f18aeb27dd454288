"""Training points. An error is made along discounted paths from the focus, so they lie there."""

from typing import NamedTuple

import numpy as np

from ..scattered.derivatives import Derivatives
from ..scattered.walk import Walk

INSIDE = -1
SAMPLES = 4
"""From each path."""
TAIL = 2.5
"""On an infinite range paths go on so many times as long, to hold v where they seldom go."""


class Pool(NamedTuple):
    x: np.ndarray
    regime: np.ndarray
    wall: np.ndarray
    """The number of each point's end, or INSIDE."""
    effect: np.ndarray
    """What a gap of one would add to v, if it held inside or all over that end."""
    chance: np.ndarray
    """In proportion to the time that each point stands for, or to its push. One in all, inside and
    on each end."""
    guides: Derivatives

    def part(self, k: np.ndarray) -> "Pool":
        x, regime, wall, effect, chance = (each[k] for each in self[:5])
        return Pool(x, regime, wall, effect, chance, self.guides.at(k))

    def draw(self, count: int, rng: np.random.Generator) -> "Pool":
        """So many points inside, and half as many on the ends."""
        k = []
        for kind, size in ((self.wall == INSIDE, count), (self.wall != INSIDE, count // 2)):
            k.append(rng.permutation(np.flatnonzero(kind))[:size])
        found = self.part(np.concatenate(k))
        return found._replace(chance=shares(found.wall, found.chance))


def shares(wall: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights / np.bincount(wall - INSIDE, weights)[wall - INSIDE]


def walked(
    walk: Walk, lifetime: float, count: int, rng: np.random.Generator, patience: float = 1.0
) -> tuple[np.ndarray, ...]:
    """All of a pool but its guides."""
    paths = count // SAMPLES + 1
    # Late in a path, an early policy that steers by the state itself has run away.
    tail = TAIL if walk.equations.is_unbounded and not walk.equations.plain.size else 1.0
    quantum = tail * lifetime / SAMPLES
    inside, ends, *_ = walk.run(*walk.starts(paths, rng), quantum, rng, 1, patience, tail)
    pushes = np.bincount(ends.detail, ends.weight) / paths
    # Each end gets its share of the rows, however seldom it is met.
    keys = rng.standard_exponential(len(ends.x)) * pushes[ends.detail] / (ends.weight + 1e-300)
    k = np.argsort(keys)[: count // 2]
    is_thinned = k.size < len(ends.x)
    wall = np.append(np.full(len(inside.x), INSIDE), ends.detail[k])
    effect = np.append(np.full(len(inside.x), inside.weight.sum() / paths), pushes[ends.detail[k]])
    weights = np.append(inside.weight, np.ones(k.size) if is_thinned else ends.weight[k]) + 1e-300
    x, regime = np.vstack([inside.x, ends.x[k]]), np.append(inside.regime, ends.regime[k])
    return x, regime, wall, effect, shares(wall, weights)
