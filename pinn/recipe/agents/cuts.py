"""Moving the cuts of an infinite range outward, until the solution no longer depends on them."""

from collections.abc import Sequence

import numpy as np

from ....models import InputError
from ....problem import Problem
from .choices import Agents
from .output import Solution
from .start import first_controls

FOLDS = (6.0, 12.0, 20.0, 30.0, 44.0, 64.0, 96.0)
"""How far each trial moves the cuts from the declared ones, in factors of e of their distance."""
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
COMPARED = 40
"""Points of the focus."""


def cut_at(problem: Problem, folds: Sequence[float]) -> Problem:
    """With each cut so many factors of e beyond the declared one."""
    for axis, side, _ in problem.cut_ends:
        if folds[side]:
            at = problem.intervals[axis].beyond(side, folds[side])
            problem = problem.with_cut(axis, side, float(at))
    return problem


def folds_for(agents: Agents, side: int, trial: int) -> float:
    """How far one cut is moved in a trial, to judge by the functions on the way there."""
    problem, interval = agents.problem, agents.interval
    if not interval.ends[side].is_cut:
        return 0.0
    folds = np.linspace(0, FOLDS[trial], TRIED)
    while True:
        try:
            controls = first_controls(agents, x := interval.beyond(side, folds))
            break
        except InputError:
            if not (folds := folds / 2)[-1] > FOLDS[trial] / TRIED:
                return 0.0
    motion, exit_value = agents.motion(x, controls), agents.values(agents.objective.exit_value, x)
    is_safe = np.all([(np.abs(each) < LARGEST).all(axis=1) for each in motion[:4]], axis=0)
    sizes = np.log(np.abs([motion.payoff, exit_value]).max(axis=(0, 2)) + 1 / LARGEST)
    growth = sizes - sizes[: TRIED // 20].max()
    is_safe &= (growth <= MOST_GROWTH * FOLDS[trial]) & (sizes < np.log(LARGEST))
    if problem.controls and np.ptp(motion.payoff, axis=0).any():
        rises = np.abs(np.gradient(motion.payoff, folds, axis=0)).max(axis=1) / np.exp(sizes)
        is_steep = rises > FLATTEST
        is_safe &= (growth >= -MOST_GROWTH * FOLDS[trial]) & (
            is_steep | ~np.logical_or.accumulate(is_steep)
        )
    return float(folds[np.logical_and.accumulate(is_safe)].max(initial=0))


def follows_a_cut(solution: Solution) -> bool:
    """Whether much of the mass lies in the last part of the way to a cut."""
    if not solution.density:
        return False
    (x, masses, *_), interval = solution.quadrature, solution.agents.interval
    for _, side, _ in solution.problem.cut_ends:
        edge = interval.beyond(
            side, interval.folds_moved(side) - max(LAST_PART * interval.folds_moved(side), 0.3)
        )
        if masses[(2 * side - 1) * (x - edge) > 0].sum() > MUCH * masses.sum():
            return True
    return False


def changes(one: Solution, other: Solution) -> dict[str, float]:
    """Relative: of v and the controls on the focus, and of each total."""
    x = np.linspace(*one.agents.interval.focus, COMPARED + 2)[1:-1]
    ours, theirs = (each.fields(x) for each in (one, other))
    found = {
        name: np.linalg.norm(ours[name] - theirs[name]) / (np.linalg.norm(theirs[name]) or 1.0)
        for name in ("v", *one.problem.controls)
    }
    for name, total in other.totals.items():
        if total != (before := one.totals.get(name, np.nan)):
            found[name] = abs(total - before) / other.size_of(name)
    return {name: float(np.nan_to_num(x, nan=np.inf, posinf=np.inf)) for name, x in found.items()}
