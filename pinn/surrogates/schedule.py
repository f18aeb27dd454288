"""Where a surrogate trains next, and when it has done enough."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .family import Joined, shares_of

CANDIDATES, ON_FACES = 1500, 0.15
"""Random points, from a cube that is so much larger on each side and is then pressed into ours.
Many so lie on its faces, where errors are largest."""
TESTS = 4
"""Training ends with so many random points in a row, which the surrogate had no say in."""
OF_THE_MEMBERS = 5.0
"""The goal is at least so many times the error of the trainings themselves."""
APART = 0.01
"""No two trainings are nearer than this share of the cube."""


def usual_trainings(count: int) -> int:
    """The most that succeed, for so many parameters: 35 for one, 115 for three and 310 for six."""
    return 10 + 20 * count + 5 * count**2


class Choice(NamedTuple):
    shares: np.ndarray
    is_test: bool = False


def opening(own: np.ndarray) -> np.ndarray:
    """The centre and the corners. A half-space that has no solution holds one of the corners.

    Then come the model's `own` values, as the likeliest to have a solution if those have none.
    """
    corners = np.array(list(product((0.0, 1.0), repeat=own.size)))
    # Each is followed by its opposite, so that a run that is cut short has seen all ends.
    order = np.ravel([np.arange(len(corners)), np.arange(len(corners))[::-1]], "F")[: len(corners)]
    return np.vstack([np.full(own.size, 0.5), corners[order], own])


def candidates(joined: Joined, rng: np.random.Generator) -> np.ndarray:
    """Points that have a solution, as far as is known. Some lie between two members."""
    solved = shares_of(joined.solved, joined.count)
    spread = rng.uniform(-ON_FACES, 1 + ON_FACES, (CANDIDATES, joined.count)).clip(0, 1)
    between = solved[rng.integers(len(solved), size=(2, CANDIDATES // 10))].mean(axis=0)
    found = np.vstack([spread, between, solved[:1]])
    return found[joined.region().holds(found)]


def worst_errors(joined: Joined) -> dict[str, float]:
    """The largest that is stated anywhere, for each scalar and each graded field."""
    points = candidates(joined, np.random.default_rng(0))
    graded = [x for x in joined.outline.graded if x in joined.fields]
    return {
        name: float(joined.errors(name, points)[joined.has(name, points)].max(initial=0))
        for name in filter(joined.holders, (*joined.scalars, *graded))
    }


def _shortfalls(joined: Joined, name: str, shares: np.ndarray, goal: float) -> np.ndarray:
    """An output's error between the members, over the goal for it."""
    own = np.median([x.errors.get(name, 0.0) for x in joined.holders(name)])
    found = joined.of_joining(name, shares) / max(goal, OF_THE_MEMBERS * own)
    return np.nan_to_num(found * joined.has(name, shares))


def next_point(
    joined: Joined, deciding: list[str], goal: float, most: int, rng: np.random.Generator
) -> Choice | None:
    """None once the errors of the `deciding` outputs meet the goal, or after the `most` trainings.

    Every other point narrows down the border of a part that has no solution. The rest go where the
    stated error is largest.
    """
    family = joined.family
    tried, left = shares_of(family.members, joined.count), most - len(joined.solved)
    if left <= 0 or len(tried) >= 2 * most:
        return None
    points = candidates(joined, rng)
    shortfalls = np.max([_shortfalls(joined, x, points, goal) for x in deciding], axis=0)
    is_done = shortfalls.max() <= 1 and len(joined.solved) >= usual_trainings(joined.count) // 5
    if left > TESTS and (is_done or len(tried) % 2):
        for name in (None, *deciding):
            if (middle := joined.region(name).next_to_try()) is not None:
                return Choice(middle)
    is_new = cdist(points, tried).min(axis=1) > APART
    if not is_new.any() or (is_done and all(x.is_test for x in family.members[-TESTS:])):
        return None
    if is_done or left <= TESTS:
        return Choice(points[is_new][0], is_test=True)
    # While an error is still unknown, the point furthest from all others serves best.
    if shortfalls.max() > 1e100 or shortfalls.max() <= 1:
        shortfalls = cdist(points, tried).min(axis=1)
    return Choice(points[np.argmax(shortfalls * is_new)])
