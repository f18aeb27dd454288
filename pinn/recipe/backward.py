"""What a backward equation needs on pieces: the rows that join them, and some viscosity.

The function and its slope are continuous. Each piece has one row for that on each of its edges:
the error that the two gaps would cause there (an optimised Schwarz condition; Gander, 2006). With
no noise, a piece so takes its value from where its paths go, and nothing from where they come.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from .rows import Rows, Term, plain
from .sample import Sample

MOST_VISCOSITY, PER_RESIDUAL = 0.2, 0.05
"""Where the residual is large, diffusion is added in proportion to it (Guermond, Pasquetti and
Popov, 2011), up to the first share of the drift times the piece's length. It makes iteration
find the viscosity solution, and it vanishes with the residual."""
AT_A_SOURCE = 0.1
"""The same share, where paths part."""
LEAST_REACH = 0.2
"""Where the drift turns, a kink counts at least for this share of the pieces beside it."""


class Backward(NamedTuple):
    """Of diffusion u_xx + drift u_x - rate u, as (pieces, points, functions), with rate > 0."""

    drift: np.ndarray
    diffusion: np.ndarray
    rate: np.ndarray

    @property
    def speed(self) -> np.ndarray:
        return np.sqrt(self.drift**2 + 4 * self.diffusion * self.rate)

    def duration(self, sample: Sample) -> np.ndarray:
        """The discounted time for which a path stays on a piece."""
        return 1 / (self.rate + self.speed / sample.lengths[..., None])

    def reach(self, side: int) -> np.ndarray:
        """The distance over which the discounted chance of getting to one edge of each piece falls
        by a factor of e."""
        here = Backward(*(x[:, -side] for x in self))
        speeds, is_toward = here.speed + np.abs(here.drift), (2 * side - 1) * here.drift > 0
        return np.where(is_toward, speeds / 2 / here.rate, 2 * here.diffusion / (speeds + 1e-300))


def joints(
    sample: Sample, equation: Backward, size: np.ndarray, holds: np.ndarray, may_jump: np.ndarray
) -> list[Rows]:
    """`size` is that of the functions on each piece. The other two are by inner edge."""
    drift, lengths = equation.drift, sample.lengths[..., None]
    ways = np.where((drift > 0).all(axis=1), 1, np.where((drift < 0).all(axis=1), -1, 0))
    passes = ways[:-1] * ways[1:] > 0
    least = LEAST_REACH * np.minimum(lengths[:-1, -1], lengths[1:, 0]) * ~(passes | may_jump)
    below = np.maximum(equation.reach(1)[:-1], least)
    above = np.maximum(equation.reach(0)[1:], least)
    sides = sample.on_side(1)(np.s_[:-1]), sample.on_side(0)(np.s_[1:])
    weights, found = holds / (below + above + 1e-300), []
    for way, own, other, sizes in ((1, below, above, size[:-1]), (-1, above, below, size[1:])):
        factors = plain(0, own.shape) + way * other[..., None, None] * plain(1, own.shape)
        terms = [Term(at, sign * factors) for at, sign in zip(sides[::way], (1, -1), strict=True)]
        found.append(Rows(np.zeros(own.shape), terms).times(weights * own / sizes))
    return found


def viscosity(sample: Sample, equation: Backward, speeds: np.ndarray) -> np.ndarray:
    """The diffusion to add. `speeds` are the residuals over the size of the function's slope."""
    largest, drifts = (np.abs(x[:, 1:-1]).max(axis=1)[:, None] for x in (speeds, equation.drift))
    wanted = sample.lengths[..., None] * np.minimum(PER_RESIDUAL * largest, MOST_VISCOSITY * drifts)
    return np.maximum(np.maximum(wanted, _at_sources(sample, equation)) - equation.diffusion, 0)


def _at_sources(sample: Sample, equation: Backward) -> np.ndarray:
    """Where the drift turns from down to up, the function may have a kink, as at a Skiba point.
    Viscosity spreads that over a good part of a piece, so that the networks can follow it."""
    drift = equation.drift[:, 1:-1]
    flat = drift.reshape(-1, drift.shape[2])
    turns = np.pad((flat[:-1] < 0) & (flat[1:] > 0), ((0, 1), (0, 0))).reshape(drift.shape)
    speeds = maximum_filter1d(np.abs(drift).max(axis=1, keepdims=True), 3, axis=0)
    lengths = (turns * sample.lengths[:, 1:-1, None]).max(axis=1, keepdims=True)
    return maximum_filter1d(AT_A_SOURCE * speeds * lengths, 3, axis=0)


def cost_of(viscosity: np.ndarray, bend: np.ndarray, weights: np.ndarray) -> float:
    """The largest relative error that a viscosity causes on any piece, given the rows' weights."""
    return float(np.nan_to_num(viscosity * np.abs(bend) * weights).mean(axis=1).max())
