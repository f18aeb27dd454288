"""The sizes and the goals of a run, and how its pieces are laid out and split."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .agents import Agents
from .pieces import Anchor, Pieces
from .start import first_controls

FOLDS = 2.0
"""The most factors of e that a piece spans at the start."""
OF_THE_PAYOFF, STEEP_POWER = 4.0, 2.0
"""The same for the payoff beyond the focus, where it is steeper than this power."""
BESIDE_NO_NOISE = 1e-6
"""Pieces shrink toward such an end, down to this share of the length on which the model varies
there, since v may go like a fractional power of the distance."""
BESIDE_A_CONSTRAINT = {False: 0.05, True: 1e-3}
"""The same toward a constraint, by whether it binds."""
MOST_PIECES = 240
WORST = 0.03
"""A piece is split if its error is above the goal, and above this share of the largest."""
FAR_OFF = 1e4
"""A piece whose error is so many times the goal is split in four."""
TOWARD_A_CORNER = np.array([1 / 64, 1 / 16, 1 / 4])
"""Beside a corner, the error is made at the corner itself. Such a piece is split at these shares."""
PATIENCE, GAIN = 4, 0.7
"""Refinement ends after so many rounds in a row that leave more than this share of the error."""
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
    is_done: bool = False

    def after(self, error: float) -> "Progress":
        is_idle = GAIN * self.least <= error < FAR_FROM_DONE
        return Progress(0, np.inf, error, min(error, self.least), (self.idle + 1) * is_idle)


def _anchors(agents: Agents, binds: Sequence[bool]) -> list[Anchor]:
    marks, interval, found = agents.marks, agents.interval, agents.marks.anchors()
    for side, (end, own) in enumerate(zip(marks.ends, interval.ends, strict=True)):
        if own.is_cut:
            found += [] if own.is_infinite else [(interval.origin(side), 0.0)]
        elif own.kind == "constraint":
            found.append((end.at, BESIDE_A_CONSTRAINT[binds[side]] * agents.length_at(side)))
        elif end.degenerate:
            found.append((end.at, BESIDE_NO_NOISE * agents.length_at(side)))
        else:
            found.append((end.at, end.length))
    return found


def _toward_a_cut(agents: Agents, side: int) -> list[float]:
    """The edge of the focus, and wherever the payoff has since changed by some factors of e."""
    interval = agents.interval
    edge, origin = interval.focus[side], interval.origin(side)
    x = origin + np.geomspace(edge - origin, interval.box[side] - origin, 1000)[:-20]
    payoffs = agents.values(agents.objective.payoff, x, **agents.named(first_controls(agents, x)))
    sizes = np.log(np.abs(payoffs).max(axis=1))
    changes = np.maximum.accumulate(np.nan_to_num(np.abs(sizes - sizes[0]), posinf=0))
    # The first pieces already suit a low power.
    changes -= STEEP_POWER * np.abs(np.log((x - origin) / (edge - origin)))
    levels = OF_THE_PAYOFF * np.arange(1, MOST_PIECES // 8)
    places = np.searchsorted(np.maximum.accumulate(changes), levels)
    return [edge, *x[places[places < x.size]]]


def first_pieces(
    agents: Agents, splits: Iterable[float] = (), binds: Sequence[bool] = (False, False)
) -> Pieces:
    """From the model's functions. They are finer beside a constraint that `binds`."""
    joints = [x.at for x in agents.marks.breaks()]
    for _, side, _ in agents.problem.cut_ends:
        joints += agents.remembered(("joints", side), partial(_toward_a_cut, agents, side))
    return Pieces.graded(agents.interval.box, _anchors(agents, binds), joints, FOLDS).with_edges(
        splits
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
