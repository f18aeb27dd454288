"""Policy iteration on the sets where agents push.

A step adds the points at which a push gains, and drops those at which waiting does. A barrier that
does not retreat moves by Newton's method instead, to where those who push would gain nothing by
waiting. That is super contact (Dumas, 1991). With no noise that gain is zero on any barrier, which
then moves to its peak. It goes at least as far as where a push gains most.
"""

import numpy as np
from scipy.ndimage import label

from .exit_set import Exits
from .exits import runs
from .hjb import Hjb
from .pushing import direction_and_cost

OF_A_PIECE = 0.01
"""The error of v's slope is that of v over this share of a piece."""
LONGEST_STEP = 0.3
"""Of a barrier into the waiting region, over the length on which the model varies."""
FITTED, DEGREE = 0.1, 5
"""Over this share of that length, a gain is read as a polynomial of this degree."""
OF_THE_NOISE = 0.02
"""A peak that is worth less than this share of v's error is not moved to."""
NEAR = 3
"""Points of the sample."""


def gains_of(hjb: Hjb) -> np.ndarray:
    """From each push, over a unit of distance."""
    gains = []
    for number in range(len(hjb.agents.problem.process.pushes)):
        direction, cost = direction_and_cost(hjb.agents, number, hjb.sample.beside)
        gains.append(np.nan_to_num((direction * hjb.v[1] - cost) / np.abs(direction), nan=-np.inf))
    return np.array(gains)


def _is_a_gain(gain: np.ndarray, noise: float, counts: np.ndarray) -> np.ndarray:
    """Beside a barrier a gain is lost in the error, so it is followed as far as it is no loss."""
    lines = np.where(counts[:, None], gain, -np.inf).reshape(-1, gain.shape[2])
    stretches, _ = label(lines > -noise, [[0, 1, 0]] * 3)
    return np.isin(stretches, stretches[lines > noise]).reshape(gain.shape)


def _wanted(hjb: Hjb, gains: np.ndarray, noise: float) -> np.ndarray:
    """The number of the push that is to be used at each point, or -1."""
    gain = np.max(gains, axis=0) * OF_A_PIECE * np.minimum(hjb.lengths, hjb.span) / hjb.size
    is_better = _is_a_gain(gain, noise, ~hjb.stops.inside)
    would_wait = _is_a_gain(hjb.waiting.gain(hjb.v) / hjb.rate / hjb.size, noise, hjb.pushed >= 0)
    pushed, best = hjb.pushed[:, None], np.argmax(gains, axis=0)
    found = np.where(is_better & (pushed != best), best, np.where(would_wait, -1, pushed))
    found[:, 0], found[:, -1] = found[:, 1], found[:, -2]
    return found


def _to_the_peak(x: np.ndarray, gains: np.ndarray, reach: float, least: float) -> float:
    """Newton's step along the first points, to the peak of these gains, if it is above `least`."""
    count = max(int((np.abs(x - x[0]) < reach).sum()), DEGREE + 2)
    fit = np.polynomial.Polynomial.fit(np.abs(x - x[0])[:count], gains[:count], DEGREE)
    step = float(fit.deriv()(0) / max(-fit.deriv(2)(0), 1e-100))
    return step if fit.deriv()(0) * step > least else 0.0


def _after_newton(hjb: Hjb, regime: int, piece: int, side: int, noise: float) -> float | None:
    """The barrier on one side of a piece that is pushed, if there is one with a step to take."""
    sample, way, here = hjb.sample, 2 * side - 1, (piece, [-side, 1 - 3 * side], regime)
    at, beyond = sample.pieces.edges[piece + side], piece + way
    if not 0 <= beyond < sample.pieces.size or way * hjb.motion.drift[piece, -side, regime] <= 0:
        return None
    if hjb.pushed[beyond, regime] >= 0 or hjb.stops.inside[beyond, regime]:
        return None
    (gain, inner), (_, x) = hjb.waiting.gain(hjb.v)[here], sample.x[here[:2]]
    waiting = hjb.waiting.at(piece, -side)
    if waiting.diffusion[regime] == 0 and way * waiting.drift[regime] < 0:
        gains = hjb.waiting.gain(hjb.v)[piece, ::-way, regime]
        least = (
            OF_THE_NOISE
            * noise
            * hjb.size[piece, 0, 0]
            * hjb.before_jumps.rate[piece, -side, regime]
        )
        step = -_to_the_peak(
            sample.x[piece, ::-way], gains, FITTED * hjb.span[piece, -side, 0], least
        )
    elif gain > inner:
        step = -gain * abs(x - at) / (gain - inner)
    else:
        return None
    room = np.abs(sample.pieces.edges[[side - 1, -side]] - at)
    longest = np.minimum(LONGEST_STEP * hjb.span[piece, -side, 0], room / 2)
    return float(at + way * np.clip(step, -longest[0], longest[1]))


def _set_of(hjb: Hjb, gains: np.ndarray, wanted: np.ndarray, number: int, noise: float) -> Exits:
    x, count, found = hjb.sample.x.ravel(), hjb.sample.x.shape[1], []
    middles = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    for regime in range(hjb.agents.count):
        for first, last in runs(wanted[..., regime].ravel() == number):
            borders = [middles[first], middles[last + 1]]
            old = np.flatnonzero(hjb.pushed[:, regime] == number)
            old = old[((old + 1) * count > first) & (old * count <= last)]
            for side in (0, 1) if old.size else ():
                if not first <= (border := (old[-side] + side) * count - side) <= last:
                    continue
                if (place := _after_newton(hjb, regime, old[-side], side, noise)) is not None:
                    borders[side] = place
                    # Far from the best barrier, Newton's steps are short.
                    added = np.arange(border, last + 1) if side else np.arange(first, border + 1)
                    best = added[gains[number, ..., regime].flat[added].argmax()]
                    if abs(best - border) > NEAR:
                        borders[side] = (min, max)[side](place, x[best])
            found.append((regime, *borders))
    table = np.reshape(found, (-1, 3))
    return Exits(table[:, 0].astype(int), table[:, 1:])


def improved(hjb: Hjb, stops: Exits, noise: float) -> tuple[Exits, tuple[Exits, ...]]:
    """Where agents stop, and where they push. `noise` is the relative error of v.

    `stops` is the improved set without the ends on which agents may stop in the place of a push.
    """
    problem = hjb.agents.problem
    if not problem.process.pushes:
        return stops, ()
    wanted = _wanted(hjb, gains := gains_of(hjb), noise)
    for side in (k for _, k, end in problem.ends if end.or_stop):
        here, at = (-side, -side), hjb.agents.interval.box[side]
        gain = hjb.given_values()[1][-side] - hjb.v[0][here]
        slope = (1 - 2 * side) * (hjb.v[1][here] - hjb.slope_on(side).constant)
        is_stopped = np.where(
            hjb.stops.on_edges[-side], slope <= 0, gain > noise * hjb.size[-side, 0]
        )
        is_other = ~(stops.borders == at).all(axis=1)
        regimes = np.append(stops.regimes[is_other], own := np.flatnonzero(is_stopped))
        stops = Exits(regimes, np.vstack([stops.borders[is_other], np.full((own.size, 2), at)]))
    return stops, tuple(
        _set_of(hjb, gains, wanted, k, noise) for k in range(len(problem.process.pushes))
    )
