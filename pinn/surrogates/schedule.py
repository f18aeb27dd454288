"""Where a surrogate trains next, and when it has done enough."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .family import Family, Joined, branch_at

CANDIDATES, ON_FACES = 1500, 0.15
"""Random points, from a cube that is so much larger on each side and is then pressed into ours.
Many so lie on its faces, where errors are largest."""
TESTS = 4
"""Training ends with so many random points in a row, which the surrogate had no say in."""
OF_THE_MEMBERS = 10.0
"""The goal is at least so many times the error of the trainings themselves."""
NEAR_ENOUGH = 0.01
"""The border of a branch is sought until no point is further than this from every side."""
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


def candidates(family: Family, rng: np.random.Generator) -> np.ndarray:
    """Some lie between two members, so that a small branch gets some too."""
    tried = family.shares(family.members)
    spread = rng.uniform(-ON_FACES, 1 + ON_FACES, (CANDIDATES, tried.shape[1])).clip(0, 1)
    one, other = tried[rng.integers(len(tried), size=(2, CANDIDATES // 3))]
    return np.vstack([spread, (one + other) / 2])


def worst_errors(family: Family, branches: Sequence[Joined]) -> dict[str, float]:
    """The largest that is stated anywhere, for each scalar and each graded field."""
    points, found = candidates(family, np.random.default_rng(0)), dict[str, float]()
    numbers = branch_at(branches, points)
    for k, joined in enumerate(branches):
        for name in (*joined.scalars, *(x for x in joined.outline.graded if x in joined.fields)):
            own = joined.errors(name, points[numbers == k])
            found[name] = float(own.max(initial=found.get(name, 0.0)))
    return found


def _shortfalls(joined: Joined, name: str, shares: np.ndarray, goal: float) -> np.ndarray:
    """An output's error between the members, over the goal for it."""
    own = np.median([x.errors.get(name, 0.0) for x in joined.members])
    return np.nan_to_num(joined.of_joining(name, shares) / max(goal, OF_THE_MEMBERS * own))


def _least_known(
    family: Family, branches: Sequence[Joined], points: np.ndarray
) -> np.ndarray | None:
    """The point that is furthest from every branch, and from the part without a solution."""
    regions = [x.region for x in branches]
    regions += [family.region(x) for x in np.unique(family.parts()) if x < 0]
    distances = np.min([x.distances(points) for x in regions], axis=0)
    return points[distances.argmax()] if distances.max(initial=0) > NEAR_ENOUGH else None


def next_point(
    family: Family,
    branches: Sequence[Joined],
    functions: Sequence[str],
    goal: float,
    most: int,
    rng: np.random.Generator,
) -> Choice | None:
    """None once the scalars and these `functions` meet the goal, or after the `most` trainings.

    Every other point narrows down a border between branches, if there is one. The rest go where
    the stated error is largest.
    """
    tried, left = family.shares(family.members), most - sum(len(x.members) for x in branches)
    if left <= 0 or len(tried) >= 2 * most:
        return None
    points = candidates(family, rng)
    distances = cdist(points, tried).min(axis=1)
    points, distances = points[distances > APART], distances[distances > APART]
    numbers, shortfalls = branch_at(branches, points), np.zeros(len(points))
    for k, joined in enumerate(branches):
        own = points[numbers == k]
        each = [_shortfalls(joined, x, own, goal) for x in (*joined.scalars, *functions)]
        shortfalls[numbers == k] = np.max(each, axis=0)
    meets_goal = shortfalls.max(initial=0) <= 1
    may_explore = left > TESTS and (meets_goal or len(tried) % 2)
    if may_explore and (undecided := _least_known(family, branches, points)) is not None:
        return Choice(undecided)
    is_done = meets_goal and len(family.solved) >= usual_trainings(tried.shape[1]) // 5
    if not (numbers >= 0).any() or is_done and all(x.is_test for x in family.members[-TESTS:]):
        return None
    if is_done or left <= TESTS:
        return Choice(points[numbers >= 0][0], is_test=True)
    # Among errors that are still unknown, or all small, the point furthest from others serves best.
    ranks = np.lexsort([distances * (numbers >= 0), shortfalls * (not meets_goal)])
    return Choice(points[ranks[-1]])
