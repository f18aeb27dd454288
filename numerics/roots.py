"""The root of a few conditions, each value of which costs a solve: prices, or unknown numbers.

The method is Newton's in a trust region, with Broyden's update between fresh Jacobians. A step is
accepted if it shortens the next Newton step (Deuflhard's natural monotonicity test), so progress
does not depend on the units of the conditions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

SUFFICIENT = 1 / 8
"""A share s of Newton's step must shorten the next one by s times this."""
SHORTEST = 1e-6
"""A fresh Jacobian whose step must be cut to this leads nowhere."""
EDGE = 1e-7
"""A range's ends may be open, so positions in the unit cube keep this far from them."""
TO_THE_EDGE = 0.7
"""The share of the way to a limit that one step may go."""
STRAIGHT = 0.15
"""A condition is about straight if it misses the chord by this share of the rise."""
MOST_BISECTIONS = 12
SINGULAR = 1e-8
"""A singular value of slopes whose rows are scaled to one."""
NO_WIDTH = 1e-11
"""A change of sign within this distance is a jump."""


class Root(NamedTuple):
    position: np.ndarray
    slopes: np.ndarray
    """Of the conditions in the position."""
    remaining: np.ndarray
    """Newton's next step, which is how far the position is from the root."""

    @property
    def distance(self) -> float:
        return float(np.abs(self.remaining).max())


def newton_step(slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(slopes).all() and np.isfinite(gaps).all():
            return -np.linalg.solve(slopes, gaps)
    return np.full(gaps.size, np.inf)


def least_step(slopes: np.ndarray, gaps: np.ndarray, cutoff: float) -> np.ndarray:
    """Gauss and Newton's step, which ignores directions whose slope is under this share."""
    if np.isfinite(slopes).all() and np.isfinite(gaps).all():
        return -np.linalg.pinv(slopes, cutoff) @ gaps
    return np.full(slopes.shape[1], np.inf)


def is_singular(slopes: np.ndarray) -> bool:
    """Whether some move leaves all the conditions as they are, up to the error of differences."""
    sizes = np.abs(slopes).max(axis=1, keepdims=True)
    if not np.isfinite(sizes).all():
        return False
    return bool(not sizes.all() or np.linalg.svd(slopes / sizes, compute_uv=False)[-1] < SINGULAR)


def step_to_any_root(slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Newton's step; or if the roots form a line, the shortest step to one of them."""
    if not is_singular(slopes):
        return newton_step(slopes, gaps)
    sizes = np.abs(slopes).max(axis=1) + 1e-300
    with np.errstate(all="ignore"):
        move = least_step(slopes / sizes[:, None], gaps / sizes, SINGULAR)
        is_root = np.abs((slopes @ move + gaps) / sizes).max() <= SINGULAR
    return move if is_root else np.full(gaps.size, np.inf)


class Conditions(ABC):
    """What `find_root` needs. The defaults suit positions that are of the order of one."""

    first_radius = 0.25
    least_share = 0.0
    """Of a step from a fresh Jacobian, below which the search gives up."""
    slow = np.inf
    """A step that leaves more than this share of the distance calls for a fresh Jacobian."""
    roughness = 0.0
    """Within this distance of a root, a step that fails has met the conditions' own noise."""
    norm = np.inf

    @abstractmethod
    def gaps(self, position: np.ndarray) -> np.ndarray:
        """NaN where the conditions have no value."""

    @abstractmethod
    def slopes(self, position: np.ndarray) -> np.ndarray:
        """A fresh Jacobian, at the position that was last accepted."""

    def step(self, slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return newton_step(slopes, gaps)

    def length(self, position: np.ndarray, move: np.ndarray) -> float:
        """In the units of the tolerance and the radius."""
        return float(np.abs(move).max())

    def weights(self, position: np.ndarray, move: np.ndarray) -> np.ndarray | float:
        """Of the entries of a step, where its progress is measured."""
        return 1.0

    def longest(self, position: np.ndarray, move: np.ndarray) -> float:
        """The share of a move that may be taken."""
        return 1.0

    def accept(self, position: np.ndarray) -> None:
        """The position whose gaps were last asked for is now the current one."""
        return None


def find_root(
    conditions: Conditions,
    position: np.ndarray,
    tolerance: float,
    slopes: np.ndarray | None = None,
    most: int = 60,
) -> Root:
    """It ends within `tolerance` of a root, or else where no step helps."""
    radius, is_fresh, failures = conditions.first_radius, False, 0
    gaps = conditions.gaps(position)
    for _ in range(most):
        if slopes is None:
            slopes, is_fresh = conditions.slopes(position), True
        root = Root(position, slopes, move := conditions.step(slopes, gaps))
        if not np.isfinite(length := conditions.length(position, move)):
            if is_fresh:
                break
            slopes = None
            continue
        if min(length, radius) <= tolerance:
            break
        share = min(1, radius / length, conditions.longest(position, move))
        taken = share * length
        if is_fresh and (taken < min(tolerance, SHORTEST) or share < conditions.least_share):
            break
        trial, weights = position + share * move, conditions.weights(position, move)
        new_gaps = conditions.gaps(trial)
        after, before = (
            np.linalg.norm(weights * x, conditions.norm)
            for x in (conditions.step(slopes, new_gaps), move)
        )
        # Broyden's update: the least change that explains this step.
        step = trial - position
        along = weights**2 * step
        with np.errstate(all="ignore"):
            updated = slopes + np.outer(new_gaps - gaps - slopes @ step, along) / (along @ step)
        if after < (1 - SUFFICIENT * share) * before:
            conditions.accept(trial)
            position, gaps, radius, is_fresh = trial, new_gaps, max(radius, 2 * taken), False
            root = Root(position, updated, conditions.step(updated, gaps))
            slopes = None if after > conditions.slow * before else updated
        elif length < conditions.roughness:
            if (failures := failures + 1) > 1:
                break
            radius = taken / 2
        elif not np.isfinite(new_gaps).all():
            radius = taken / 3
        elif gaps.size == 1 and gaps * new_gaps < 0:
            # The root lies between, and the condition is far from straight (the Illinois rule).
            slopes, radius = updated / 2, 0.7 * taken
        elif is_fresh:
            radius = taken / 3
        else:
            slopes, radius = None, taken
    return root


def spread_out(dimensions: int) -> Iterator[np.ndarray]:
    """Positions that fill the cube evenly, from its centre on (Roberts's additive sequence)."""
    ratio = max(np.roots([1, *[0] * (dimensions - 1), -1, -1]).real)
    for k in range(10**6):
        yield (0.5 + k / ratio ** np.arange(1, dimensions + 1)) % 1


class CubeSearch(Conditions):
    """Conditions on the unit cube, with slopes by differences. Every value is remembered."""

    def __init__(self, gaps: Callable[[np.ndarray], np.ndarray]) -> None:
        self._gaps, self.difference = gaps, 0.0
        self.limits = EDGE, 1 - EDGE
        self.seen: dict[tuple[float, ...], np.ndarray] = {}

    def gaps(self, position: np.ndarray) -> np.ndarray:
        if (key := tuple(position)) not in self.seen:
            self.seen[key] = self._gaps(position)
        return self.seen[key]

    def is_defined(self, position: np.ndarray) -> bool:
        return bool(np.isfinite(self.gaps(position)).all())

    def slopes(self, position: np.ndarray) -> np.ndarray:
        columns, (low, high) = [], self.limits
        for k, unit in enumerate(np.eye(position.size)):
            toward = self.difference if position[k] < 0.5 else -self.difference
            moves = (x for x in (toward, -toward) if low < position[k] + x < high)
            move = next((x for x in moves if self.is_defined(position + x * unit)), toward)
            columns.append((self.gaps(position + move * unit) - self.gaps(position)) / move)
        return np.transpose(columns)

    def longest(self, position: np.ndarray, move: np.ndarray) -> float:
        room = np.where(move > 0, self.limits[1] - position, position - self.limits[0])
        return (TO_THE_EDGE * room / (np.abs(move) + 1e-300)).min()

    def descend(
        self,
        position: np.ndarray,
        tolerance: float,
        difference: float,
        slopes: np.ndarray | None = None,
        most: int = 60,
    ) -> Root:
        """`difference` is a step that is long beside the noise of the conditions."""
        self.difference, self.roughness = difference, difference / 30
        return find_root(self, position, tolerance, slopes, most)

    def jump_beside(self, position: np.ndarray, k: int, reach: float) -> float:
        """How far one condition jumps where it changes sign, within about `reach` of a position.

        It is zero if bisection shows that the condition passes through zero.
        """
        own = self.gaps(position)[k]
        for move in (*np.eye(position.size), *-np.eye(position.size)):
            self.gaps(position + reach * move)
        others = [np.array(x) for x, gaps in self.seen.items() if gaps[k] * own < 0]
        if not others:
            return 0.0
        near, far = position, min(others, key=lambda x: np.abs(x - position).max())
        while (jump := abs(self.gaps(near)[k] - self.gaps(far)[k])) > abs(own) / 2:
            if np.abs(near - far).max() < NO_WIDTH:
                return float(jump)
            middle = (near + far) / 2
            near, far = (middle, far) if self.gaps(middle)[k] * own > 0 else (near, middle)
        return 0.0

    def within(self, ends: tuple[float, float], tolerance: float, difference: float) -> Root:
        """For one condition that changes sign: bisection until about straight, then the secant."""
        low, high = np.array(ends)[:, None]
        first, is_straight = np.abs([self.gaps(low), self.gaps(high)]).sum(), False
        for _ in range(MOST_BISECTIONS):
            middles = filter(self.is_defined, low + np.array([[0.5], [0.3], [0.7]]) * (high - low))
            if is_straight or (middle := next(middles, None)) is None:
                break
            share, rise = (middle - low) / (high - low), self.gaps(high) - self.gaps(low)
            miss = self.gaps(middle) - self.gaps(low) - share * rise
            is_straight = abs(miss) < STRAIGHT * abs(rise)
            low, high = (middle, high) if self.gaps(middle) * self.gaps(low) > 0 else (low, middle)
        slope = (rise := self.gaps(high) - self.gaps(low)) / (high - low)
        start = low - self.gaps(low) / slope
        # A change of sign that stays as it is narrowed down is a jump or a pole, and no root.
        if (not is_straight and abs(rise) > first / 4) or not self.is_defined(start):
            return Root(low, slope[None], np.full(1, np.inf))
        return self.descend(start, tolerance, difference, slope[None], 6)
