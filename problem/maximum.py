"""The nearest maximum of a function of a few controls within bounds, at many points at once."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From controls (a row for each) and the number of each column's point; -inf where undefined."""

SCAN = np.array([0, 0.002, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
"""Shares of a control's range. Trying them finds a corner, or a higher peak further off."""
BACKTRACK = np.array([1, 0.8, 0.3, 0.03, 0.002])
"""Shares of Newton's step that are tried, all at once."""
DIFFERENCE = 3e-5
"""Over a control's size. It serves for the second differences too."""
STRIDE = 30.0
"""The longest step, over a control's size."""
MOST_STEPS = 40
LAST_STEP = 1e-5
"""Over a control's size. After a step so short, Newton's method leaves about its square."""
BESIDE = 1e-11
"""Over a control's size: the distance at which each side of a break is read."""


def values_at(objective: Objective, trials: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For trials shaped (controls, trials, points)."""
    count = trials.shape[1]
    return objective(trials.reshape(len(trials), -1), np.tile(points, count)).reshape(count, -1)


def varied(controls: np.ndarray, k: int, values: np.ndarray) -> np.ndarray:
    """Trials in which one control takes each row of values in turn."""
    trials = np.repeat(controls[:, None], len(values), 1)
    trials[k] = values
    return trials


def _curvature(
    objective: Objective, centre: np.ndarray, steps: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian in units of the steps, with the points first."""
    count, unit = len(centre), np.eye(len(centre))
    pairs = list(combinations(range(count), 2))
    moves = np.array([*unit, *(unit[i] + unit[j] for i, j in pairs)])
    moves = np.concatenate([moves, -moves, 0 * unit[:1]])
    found = values_at(objective, centre[:, None] + moves.T[..., None] * steps[:, None], points)
    ahead, behind = np.split(found[:-1] - found[-1], 2)
    # What rounding alone could give is no curvature.
    rounding = 4e-15 * np.abs(found[-1])
    bends = np.where(np.abs(ahead + behind) > rounding, ahead + behind, 0)
    hessian = bends[:count].T[:, None] * unit
    for (i, j), bend in zip(pairs, bends[count:], strict=True):
        mixed = (bend - bends[i] - bends[j]) / 2
        hessian[:, i, j] = hessian[:, j, i] = np.where(np.abs(mixed) > 2 * rounding, mixed, 0)
    slopes = (ahead - behind)[:count].T / 2
    return np.nan_to_num(slopes, posinf=0, neginf=0), np.nan_to_num(hessian, posinf=0, neginf=0)


def _ascent(slopes: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Newton's step, turned uphill where the function is not concave."""
    diagonal = np.abs(np.einsum("nii->ni", hessian)) + 1e-8 * np.abs(slopes) + 1e-300
    if slopes.shape[1] == 1:
        return slopes / diagonal
    scale, unit = diagonal**-0.5, np.eye(slopes.shape[1])
    scaled = np.where(unit > 0, 1.0, -(hessian * scale[:, None] * scale[..., None]).clip(-2, 2))
    scaled[np.linalg.eigvalsh(scaled)[:, 0] < 1e-4] = unit
    return np.linalg.solve(scaled, (slopes * scale)[..., None])[..., 0] * scale


class Ranges(NamedTuple):
    """Where controls are sought, with a row for each control and a column for each point."""

    low: np.ndarray
    high: np.ndarray
    """Both are finite."""
    breaks: Sequence[np.ndarray]
    """For each control, a row for each value at which the function may jump or have a kink."""
    usual: np.ndarray
    """The size of each control."""

    def part(self, points: np.ndarray) -> "Ranges":
        breaks = [x[:, points] for x in self.breaks]
        return Ranges(self.low[:, points], self.high[:, points], breaks, self.usual)


def usual_sizes(controls: np.ndarray) -> np.ndarray:
    """Of each control, over the points. It is positive, though most of them may be at zero."""
    usual = np.median(np.abs(controls), axis=1, keepdims=True)
    return np.where(usual > 0, usual, np.abs(controls).mean(axis=1, keepdims=True) + 1e-3)


def beside(breaks: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Each break, and a value just to either side of it."""
    hair = BESIDE * (np.abs(breaks) + usual)
    return np.concatenate([breaks - hair, breaks, breaks + hair])


def _piece(found: np.ndarray, ranges: Ranges, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds between which the function is smooth. A control on a break stays there."""
    low, high = ranges.low.copy(), ranges.high.copy()
    for k, (control, breaks) in enumerate(zip(found, ranges.breaks, strict=True)):
        for below, at, above in zip(*np.split(beside(breaks, usual[k]), 3), strict=True):
            np.maximum(low[k], np.minimum(above, control), out=low[k], where=control >= at)
            np.minimum(high[k], np.maximum(below, control), out=high[k], where=control <= at)
    return low, high


def maximise(
    objective: Objective, start: np.ndarray, ranges: Ranges, scans: bool = True
) -> np.ndarray:
    """A peak: a short scan of each control, and then Newton's method by differences."""
    low, high = ranges[:2]
    found, points = start.clip(low, high), np.arange(start.shape[1])
    best, usual = objective(found, points), ranges.usual

    def take_best(trials: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
        values = values_at(objective, trials, points)
        pick = values.argmax(axis=0), np.arange(points.size)
        better = (values[pick] > best[points] + margin * np.abs(values[pick])) & (
            values[pick] > -np.inf
        )
        found[:, points[better]] = trials[:, *pick][:, better]
        best[points[better]] = values[pick][better]
        return better

    for k in range(len(found) * scans):
        even = low[k] * (1 - SCAN[:, None]) + high[k] * SCAN[:, None]
        values = np.concatenate([even, beside(ranges.breaks[k], usual[k]).clip(low[k], high[k])])
        take_best(varied(found, k, values), points, 1e-12)
    low, high = _piece(found, ranges, usual)
    for _ in range(MOST_STEPS):
        here, least, most = (x[:, points] for x in (found, low, high))
        # Beside a bound a payoff may be singular, so steps shrink with the distance from it.
        room, width = np.minimum(here - least, most - here), most - least
        typical = np.minimum(np.abs(here) + 0.1 * usual, width)
        sizes = np.where(room > 0, np.minimum(room + 1e-4 * typical, typical), 0.01 * typical)
        steps = DIFFERENCE * sizes
        slopes, hessian = _curvature(
            objective, here.clip(least + steps, most - steps), steps, points
        )
        free = ~(((here <= least) & (slopes.T <= 0)) | ((here >= most) & (slopes.T >= 0))).T
        move = _ascent(slopes * free, hessian * free[:, None] * free[..., None]).T * steps
        move = (here + (move * free.T).clip(-STRIDE * typical, STRIDE * typical)).clip(
            least, most
        ) - here
        trials = (here[:, None] + BACKTRACK[:, None] * move[:, None]).clip(
            least[:, None], most[:, None]
        )
        # So near the top, Newton's step is right and the values cannot tell.
        last = (np.abs(move) <= LAST_STEP * sizes).all(axis=0)
        found[:, points[last]] = trials[:, 0, last]
        points = points[~last]
        if not points.size or not (points := points[take_best(trials[..., ~last], points, 0)]).size:
            break
    return found
