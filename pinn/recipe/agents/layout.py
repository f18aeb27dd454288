"""The first pieces, from the model's functions."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..pieces import Anchor, Pieces
from ..plan import BESIDE_NO_NOISE, FOLDS, MOST_PIECES
from .choices import Agents
from .start import first_controls

OF_THE_PAYOFF, STEEP_POWER = 4.0, 2.0
"""The most factors of e that the payoff spans on a piece beyond the focus,
 where it is steeper than this power."""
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
