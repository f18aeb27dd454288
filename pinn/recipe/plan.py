"""The sizes and the goals of a run, and how its pieces are split."""

from typing import NamedTuple

import numpy as np

from .pieces import Pieces

FOLDS = 2.0
"""The most factors of e that a piece spans at the start."""
BESIDE_NO_NOISE = 1e-6
"""Pieces shrink toward such an end, down to this share of the length on which the model varies
there, since v may go like a fractional power of the distance."""
MOST_PIECES = 240
WORST = 0.03
"""A piece is split if its error is above the goal, and above this share of the largest."""
FAR_OFF = 1e4
"""A piece whose error is so many times the goal is split in four."""
TOWARD_A_CORNER = np.array([1 / 64, 1 / 16, 1 / 4])
"""Beside a corner, the error is made at the corner itself. That piece is split at these shares."""
PATIENCE, GAIN = 4, 0.7
"""Refinement ends after so many rounds in a row that leave more than this share of the error."""
ROUNDING = 1e-7
"""Below this error, two such rounds are enough: what is left is likely to be rounding."""
FAR_FROM_DONE = 1e-2
"""Above this error, a round may well make things worse before the next makes them better."""


class Plan(NamedTuple):
    depth: int
    width: int
    points: int
    """On each piece."""
    optimizer: str
    goal: float
    """For the relative error that the residuals on any one piece could cause."""


class Progress(NamedTuple):
    """Of the training of one function."""

    steps: int = 0
    """Since its residuals were last measured."""
    change: float = np.inf
    """In the last of these."""
    error: float = np.inf
    """What the residuals then were, on the worst piece."""
    least: float = np.inf
    idle: int = 0
    """Rounds since that least error last fell."""
    rough_rounds: int = 0
    """In a row, with an error that is far from done."""
    is_done: bool = False

    def after(self, error: float) -> "Progress":
        is_idle = GAIN * self.least <= error < FAR_FROM_DONE
        idle = (self.idle + (PATIENCE // 2 if error < ROUNDING else 1)) * is_idle
        return Progress(
            0,
            np.inf,
            error,
            min(error, self.least),
            idle,
            (self.rough_rounds + 1) * (error > FAR_FROM_DONE),
        )


def splits_of(pieces: Pieces, errors: np.ndarray, corners: np.ndarray, goal: float) -> np.ndarray:
    """Where to split the pieces that make the most error. `corners` marks some of the edges."""
    found, worst = list[float](), np.argsort(-errors, kind="stable")
    for k in worst[errors[worst] > max(goal, WORST * errors.max())]:
        shares = np.array([0.25, 0.5, 0.75] if errors[k] > FAR_OFF * goal else [0.5])
        if corners[k] != corners[k + 1] and errors[k] == errors[max(k - 1, 0) : k + 2].max():
            near = np.append(TOWARD_A_CORNER, 0.6)
            shares = near if corners[k] else 1 - near
        if pieces.size + len(found) + shares.size <= MOST_PIECES:
            found += pieces.place(shares)[k].tolist()
    return np.array(found)
