"""Moving the cuts of an infinite range outward, until the solution no longer depends on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....models import InputError
from ....problem import Problem
from .totals import BaseSolution

MOST_GROWTH = 4.0
"""Over each of these, the payoff and the exit value may rise by so many factors of e, on average.
An exponential would otherwise overflow."""
LARGEST, FLATTEST = 1e100, 1e-7
"""No cut moves to where they are this large; nor, if controls are read from v's slope, to where the
payoff changes by this share of itself over a factor of e."""
TRIED = 400
"""Places on the way."""
LAST_PART, MUCH = 0.3, 0.05
"""Shares of the way in logs, and of the mass."""


class FarOut(NamedTuple):
    """The model's functions on the way out, with a row for each place."""

    payoff: np.ndarray
    exit_value: np.ndarray
    others: Sequence[np.ndarray]


def cut_at(problem: Problem, folds: Sequence[float]) -> Problem:
    """With each cut so many factors of e beyond the declared one."""
    for axis, side, _ in problem.cut_ends:
        if own := folds[2 * axis + side]:
            problem = problem.with_cut(axis, side, float(problem.intervals[axis].beyond(side, own)))
    return problem


def safe_folds(far_out: Callable[[np.ndarray], FarOut], most: float, has_controls: bool) -> float:
    """How far one cut is moved in a trial, to judge by the functions on the way there."""
    folds = np.linspace(0, most, TRIED)
    while True:
        try:
            payoff, exit_value, others = far_out(folds)
            break
        except InputError:
            if not (folds := folds / 2)[-1] > most / TRIED:
                return 0.0
    is_safe = np.all([(np.abs(each) < LARGEST).all(axis=1) for each in (payoff, *others)], axis=0)
    sizes = np.log(np.abs([payoff, exit_value]).max(axis=(0, 2)) + 1 / LARGEST)
    growth = sizes - sizes[: TRIED // 20].max()
    is_safe &= (growth <= MOST_GROWTH * most) & (sizes < np.log(LARGEST))
    if has_controls and np.ptp(payoff, axis=0).any():
        rises = np.abs(np.gradient(payoff, folds, axis=0)).max(axis=1) / np.exp(sizes)
        is_steep = rises > FLATTEST
        is_safe &= (growth >= -MOST_GROWTH * most) & (
            is_steep | ~np.logical_or.accumulate(is_steep)
        )
    return float(folds[np.logical_and.accumulate(is_safe)].max(initial=0))


def follows_a_cut(solution: BaseSolution) -> bool:
    """Whether much of the mass lies in the last part of the way to a cut."""
    for axis, side, _ in solution.problem.cut_ends:
        if not (marginal := solution.marginal(axis)):
            return False
        (x, masses), interval = marginal, solution.problem.intervals[axis]
        edge = interval.beyond(
            side, interval.folds_moved(side) - max(LAST_PART * interval.folds_moved(side), 0.3)
        )
        if masses[(2 * side - 1) * (x - edge) > 0].sum() > MUCH * masses.sum():
            return True
    return False


def changes(one: BaseSolution, other: BaseSolution) -> dict[str, float]:
    """Relative: of v and the controls on the focus, and of each total."""
    ours, theirs = one.on_the_focus(), other.on_the_focus()
    found = {
        name: np.linalg.norm(ours[name] - theirs[name]) / (np.linalg.norm(theirs[name]) or 1.0)
        for name in ("v", *one.problem.controls)
    }
    for name, total in other.integrals.items():
        if total != (before := one.integrals.get(name, np.nan)):
            found[name] = abs(total - before) / other.size_of(name)
    return {name: float(np.nan_to_num(x, nan=np.inf, posinf=np.inf)) for name, x in found.items()}
