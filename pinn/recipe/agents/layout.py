"""The first pieces, from the model's functions."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from .. import scales
from ..pieces import Anchor, Pieces
from ..plan import BESIDE_NO_NOISE, FOLDS
from .choices import Agents, first_controls

BESIDE_A_CONSTRAINT = {False: 0.05, True: 1e-3}
"""Pieces shrink toward a constraint, to these shares of the model's length, by whether it binds."""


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
    def payoffs(x: np.ndarray) -> np.ndarray:
        return agents.values(agents.objective.payoff, x, **agents.named(first_controls(agents, x)))

    return scales.toward_a_cut(agents.interval, side, payoffs)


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
