"""The pieces on which the shocks' effect on v, and the distribution, get their networks."""

import numpy as np

from ..agents.layout import first_pieces
from ..agents.output import Solution
from ..patches.axis import Axis
from ..patches.units import Units
from ..pieces import Pieces

TAIL = 1e-3
"""Times the goal: the share of the state's variance that may lie beyond a cut."""
OF_THE_FOCUS = 0.2
"""The weight of the focus, where v is reported, beside that of the mass."""
ANYWHERE = 5e-4
"""The largest last mode of v's slope, over that slope. Shocks may move mass anywhere."""
FLAT = 1e-2
"""A slope is taken to be at least this share of its mean."""
OF_THE_DENSITY = 0.03
"""The weight of a wave in g, which moves a moment little, beside that of one in v's slope."""
OF_THE_ONE_BEFORE = 0.05
"""A mode is taken to be at least this share of the one before, since it can be small by chance."""
MOST_PIECES = 40


def _within_the_mass(steady: Solution, goal: float) -> Pieces:
    """The first pieces. The cut of an infinite range comes as near as the mass allows."""
    pieces, interval = first_pieces(steady.agents), steady.agents.interval
    x, masses = steady.quadrature.x, steady.quadrature.masses.sum(axis=1)
    weights = masses * (x - np.average(x, weights=masses)) ** 2
    ends = list(interval.box)
    for side in (k for k in (0, 1) if interval.ends[k].is_cut):
        inward = np.s_[:: 1 - 2 * side]
        place = x[inward][np.argmax(weights[inward].cumsum() > TAIL * goal * weights.sum())]
        ends[side] = (min, max)[side](place, interval.first_box[side])
    edges, folds = pieces = pieces.with_edges(ends)
    first, last = pieces.nearest_edge(np.array(ends))
    return Pieces(edges[first : last + 1], folds[first:last])


def _errors(steady: Solution, axis: Axis, goal: float) -> np.ndarray:
    """On each piece, the last modes of v's slope and of g, over what they may be."""
    pieces, units, (low, high) = axis.pieces, axis.units, steady.agents.interval.focus
    x, masses = steady.quadrature.x, steady.quadrature.masses.sum(axis=1)
    mean, total = np.average(x, weights=masses), masses.sum()
    shares = np.bincount(pieces.locate(x), masses / total, pieces.size)
    of_the_focus = np.diff(pieces.edges.clip(low, high)) / (high - low)
    fields = steady.fields(axis.inner())
    # The points lie just inside the edges, where g is finite.
    inside = 2 * pieces.share(axis.inner(), axis.piece)[: units.count] - 1
    modes = np.linalg.inv(np.polynomial.legendre.legvander(inside, units.count - 1))

    def by_piece(values: np.ndarray) -> np.ndarray:
        return values.reshape(pieces.size, units.count, -1)

    def last_mode(values: np.ndarray) -> np.ndarray:
        before, last = np.abs(modes[-2:] @ by_piece(values)).max(axis=2).T
        return np.maximum(last, OF_THE_ONE_BEFORE * before)

    slopes = fields[steady.agents.slope]
    sizes = np.abs(by_piece(slopes)).mean(axis=(1, 2))
    sizes = np.maximum(sizes, FLAT * shares @ sizes) + 1e-300
    of_v = (
        ((shares + OF_THE_FOCUS * of_the_focus) / goal + 1 / ANYWHERE) * last_mode(slopes) / sizes
    )
    waves = np.minimum(last_mode(fields["g"] * axis.lengths[:, None]) / total, shares)
    spread = np.average(np.abs(x - mean), weights=masses) or high - low
    return np.nan_to_num(
        of_v + OF_THE_DENSITY / goal * waves * np.minimum(pieces.widths / spread, 1)
    )


def pieces_for(steady: Solution, units: Units, goal: float) -> Pieces:
    """The worst piece is halved until these units fit the steady state, and so what is near it."""
    pieces = _within_the_mass(steady, goal)
    while pieces.size < MOST_PIECES:
        errors = _errors(steady, Axis(pieces, units), goal)
        halved = pieces.with_edges(pieces.place(np.array([0.5]))[errors.argmax()])
        if errors.max() < 1 or halved.size == pieces.size:
            break
        pieces = halved
    return pieces


def coarser_at_constraints(pieces: Pieces, steady: Solution) -> Pieces:
    """With the two pieces beside each as one.

    A constraint may bind only after a shock. v then has a root there that no units fit, so fewer
    units would show little of that error. A longer piece does.
    """
    for _, side, end in steady.problem.ends:
        if end.kind == "constraint" and not end.is_cut and pieces.size > 2:
            pieces = pieces.without(np.array([pieces.size - 1 if side else 1]))
    return pieces
