"""A system of one state on its unit range: the first pieces, and the networks of its guess."""

from collections.abc import Iterable, Mapping

import numpy as np

from ....models.declared import functions
from ....problem import Problem
from ....problem.system.equations import Equations
from ....problem.system.survey import marks_of
from .. import gauss_newton
from ..networks import Networks
from ..pieces import DIGITS, Pieces
from ..plan import FOLDS, Plan
from ..rows import Rows, Term, plain
from ..sample import Sample

BESIDE_A_SINGULARITY, DEEPER, DEEPEST = 1e-4, 1e-4, 1e-40
"""At first, pieces shrink toward a singular end down to the first share of the range. Each round
may take that down by the second share, as far as the third."""
LAYER, HAIR = 1e3, 1e-8
"""Definitions are read so many times the last piece away from a singular end, and this share of the
range from any other end with a given residual, where rounding would decide a divisor's sign."""


class Line:
    def __init__(self, problem: Problem) -> None:
        self.equations = equations = Equations(problem)
        (self.marks,), self.unknowns = marks_of(equations), equations.unknowns
        self.breaks = [x for x in self.marks.features if x.kind != "bump"]
        self.orders = np.array([equations.order(x, 0) for x in self.unknowns])
        self.is_given = np.array(
            [[(0, side, x) in equations.on_ends for x in self.unknowns] for side in (0, 1)]
        )
        """By end and unknown, whether a residual there takes the place of the equation."""
        self.is_straight = self.is_given & np.array(self.marks.singular)[:, None]
        """From a value that is given on a singular end, a function may rise like any power. It is
        taken to be straight on the last piece, which is too short for that to matter."""

    def terms(self, u: np.ndarray) -> dict[functions.Term, np.ndarray]:
        """From the networks' outputs, with their derivatives along the first axis."""
        return {
            functions.Term(name, (0,) * order): u[order, ..., k]
            for k, name in enumerate(self.unknowns)
            for order in range(3)
        }

    def _shortest(self, side: int) -> float:
        """The least share of the range that the digits of the state can tell from an end."""
        (ends,) = self.equations.problem.box.values()
        return max(10 * DIGITS * max(side, abs(ends[side]) / np.ptp(ends)), DEEPEST)

    def span(self, x: np.ndarray) -> np.ndarray:
        """The distance over which the equations change."""
        return np.minimum(x + self.marks.lengths[0], 1 - x + self.marks.lengths[1])

    def first_pieces(self) -> Pieces:
        bumps = [(x.at, x.width) for x in self.marks.features if x.kind == "bump"]
        lengths = np.where(self.marks.singular, BESIDE_A_SINGULARITY, self.marks.lengths)
        anchors = [(float(k), max(x, self._shortest(k))) for k, x in enumerate(lengths)]
        return Pieces.graded((0.0, 1.0), anchors + bumps, [x.at for x in self.breaks], FOLDS)

    def toward(self, pieces: Pieces, sides: Iterable[int], depth: float) -> Pieces:
        """With pieces that shrink toward these ends, down to a share of the range."""
        for side in sides:
            pieces = pieces.toward(side, max(depth, self._shortest(side)), FOLDS)
        return pieces

    def deepened(self, pieces: Pieces, is_wanted: np.ndarray) -> Pieces:
        """With a shorter straight piece, on each end for which that is wanted."""
        for side in np.flatnonzero(is_wanted).tolist():
            pieces = self.toward(pieces, [side], DEEPER * pieces.widths[-side])
        return pieces

    def depths(self, pieces: Pieces) -> np.ndarray:
        """How far each piece reaches from an end on which a function may rise like a power."""
        sides = np.array([pieces.edges[1:], 1 - pieces.edges[:-1]])[..., None]
        return np.where(self.is_straight[:, None], sides, 1).min(axis=0)

    def rises(self, values: np.ndarray) -> np.ndarray:
        """On each end, the most that any function changes over a straight piece."""
        return (np.ptp(values[[0, -1]], axis=1) * self.is_straight).max(axis=1)

    def margins(self, pieces: Pieces) -> list[float]:
        """How far inside each end the definitions are read, which gives their limits there."""
        layers = np.minimum(LAYER * pieces.widths[[0, -1]], HAIR)
        return np.where(self.is_straight.any(1), layers, HAIR * self.is_given.any(1)).tolist()

    def straight(self, pieces: Pieces) -> np.ndarray:
        """By piece and unknown."""
        found = np.zeros((pieces.size, len(self.unknowns)), bool)
        found[[0, -1]] = self.is_straight
        return found

    def guess(self, numbers: Mapping[str, float], plan: Plan, rng: np.random.Generator) -> Networks:
        count, pieces = len(self.unknowns), self.first_pieces()
        networks = Networks.zero(pieces, count, plan.depth, plan.width, rng)
        sample = Sample(networks, self.breaks, plan.points)
        values = self.equations.guess([sample.beside.ravel()], numbers).T
        return fitted(sample, values, self.straight(pieces))


def fitted(sample: Sample, values: np.ndarray, is_straight: np.ndarray) -> Networks:
    """The networks that have these values, at each point of the sample, in each output."""
    shape, by_piece = values.shape, values.reshape(*sample.x.shape, -1)
    chords = np.zeros(sample.networks.output.shape)
    low, high = by_piece[:, 0], by_piece[:, -1]
    chords[..., 0], chords[..., 1] = (high + low) / 2, (high - low) / 2
    start = sample.networks._replace(output=chords)
    rows = Rows(-values, [Term(sample.reading, plain(0, shape))])
    found, _ = gauss_newton.step([rows], start, is_local=True)
    return found._replace(output=np.where(is_straight[..., None], chords, found.output))
