"""The path of prices that clears the conditions at every date, by Newton's method."""

import numpy as np

from ....models import InputError, NotConverged, SolveError
from ....models.declared.prices import newton_step
from .jacobian import Outlook, jacobian
from .stepping import Course, Path

MOST_SWEEPS = 150
MOST_TO_LINEARISE = 700_000
"""Nodes times dates. A larger course keeps the tangents of a coarser one."""
SLOW = 0.6
"""A step that leaves more than this share of the distance calls for a new Jacobian."""
NEAR = 0.05
"""A share of the prices' responses, within which the exit boundary may be frozen."""


class NoPath(NotConverged):
    """Newton's method did not clear the conditions."""


class _Search:
    def __init__(self, course: Course, path: Path, outlook: Outlook) -> None:
        self.course, self.path, self.outlook = course, path, outlook
        self.frozen = self.is_fresh = False
        self.slopes, self.sweeps, self.failure = jacobian(outlook, course, path), 0, ""
        self.can_linearise = course.nodes.cells.size * course.dates.size <= MOST_TO_LINEARISE

    def move(self, path: Path) -> np.ndarray:
        return newton_step(self.slopes, path.gaps.ravel()).reshape(path.quotes.shape)

    def trial(self, move: np.ndarray) -> Path | None:
        self.sweeps += 1
        try:
            with np.errstate(all="ignore"):
                found = self.course.path(self.path.quotes + move, self.path, self.frozen)
        except (InputError, SolveError) as error:
            self.failure = f" At prices nearby: {error}"
            return None
        return found if np.isfinite(found.gaps).all() else None

    def advance(self, move: np.ndarray, least: float) -> float:
        """Take as much of a move as helps, and return the share of the distance that is left."""
        scale, share = (
            self.course.quotes.responses(self.path.quotes) + np.abs(move).max(axis=0),
            1.0,
        )
        length = np.linalg.norm(move / scale)
        while share >= least and np.isfinite(length):
            found = self.trial(share * move)
            left = np.linalg.norm(self.move(found) / scale) / length if found else np.inf
            if found and left < 1 - share / 4:
                # Broyden's update.
                step, change = share * move.ravel(), (found.gaps - self.path.gaps).ravel()
                weighted = (move / scale**2).ravel()
                self.slopes += np.outer(change - self.slopes @ step, weighted) / (weighted @ step)
                self.path, self.is_fresh = found, False
                return float(left)
            share /= 2 if left < 4 else 4
        return np.inf

    def refresh(self) -> None:
        if self.can_linearise:
            self.outlook = Outlook.along(self.course, self.path, self.frozen)
        elif self.frozen:
            self.outlook = self.outlook.frozen()
        self.slopes, self.is_fresh = jacobian(self.outlook, self.course, self.path), True


def cleared(
    course: Course, path: Path, outlook: Outlook, tolerance: float
) -> tuple[Path, Outlook, np.ndarray]:
    """The path, the tangents to go on with, and how far each price may be from clearing.

    The conditions jump when a node with mass turns to exit, so that they may have no exact root.
    Near one, the exit boundary is then frozen, and the distance until then counts as an error.
    """
    search, quotes = _Search(course, path, outlook), path.quotes
    left_open, exits = np.zeros(quotes.shape), course.model.agents.exit_value is not None
    while search.sweeps < MOST_SWEEPS:
        move = search.move(search.path)
        distance = np.abs(move / course.quotes.responses(search.path.quotes)).max()
        if distance <= tolerance:
            return search.path, outlook, np.abs(move) + left_open
        was_fresh = search.is_fresh
        left = search.advance(move, 1e-3 if was_fresh and distance > NEAR else 0.5)
        if left < SLOW:
            continue
        if exits and not search.frozen and distance < NEAR:
            search.frozen, left_open = True, np.abs(search.move(search.path))
        elif was_fresh and left == np.inf:
            if distance < 1e-3:
                return search.path, outlook, np.abs(move) + left_open
            break
        search.refresh()
        outlook = outlook if search.frozen else search.outlook
    gaps = np.nan_to_num(np.abs(search.path.gaps), nan=np.inf)
    step, k = np.unravel_index(gaps.argmax(), gaps.shape)
    raise NoPath(
        f"No path of prices was found that clears the conditions: on {len(quotes)} steps, "
        f"{course.model.conditions[k]} stayed at {search.path.gaps[step, k]:.3g} at "
        f"t = {course.dates[step + 1]:.3g}. There may be none, if a price would have to be "
        f"infinite for a moment. Try a smaller or a more gradual change.{search.failure}"
    )
