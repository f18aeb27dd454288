"""The slope of v on the cut of an infinite range, where v grows as the payoff does.

Let the generator along the state act on the payoff f as A f = growth f + a constant. That holds for
a power or a logarithm under geometric motion, for an exponential under Brownian motion, and for a
parabola under mean reversion. The slope s of v then solves

    (discount + death - growth - B) s = f_x,

where B is the generator of the regimes and of the other states. For any other payoff this is only a
first guess, whose effect fades as the cut moves out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models.declared.functions import Points
from .derivatives import gradient
from .evaluation import Program
from .expressions import symbol, symbols_of
from .form import Problem
from .hamiltonian import Hamiltonian
from .outcomes import outcomes_of

SECANT = 0.02
"""The share of the way to the focus over which the growth is read."""


def _program(problem: Problem, axis: int) -> Program | None:
    """f, f_x and A f; or None if the slope is zero, or depends on what is chosen."""
    assert problem.objective
    payoff, x = problem.objective.payoff.expr, [symbol(problem.states[axis])]
    drift, volatility = (each[axis].expr for each in problem.process[:2])
    (slope,) = gradient(payoff, x)
    rates = (x.expr for x in (problem.objective.discount, problem.process.death) if x)
    if slope.is_number(0) or symbols_of(slope, drift, volatility, *rates) & problem.controls.keys():
        return None
    return Program([payoff, slope, drift * slope + volatility**2 / 2 * gradient(slope, x)[0]])


def program_for(problem: Problem, axis: int) -> Program | None:
    return problem.remembered(("far field", axis), lambda: _program(problem, axis))


def _of_jumps(problem: Problem, state: str, at: Points) -> np.ndarray | float:
    """What the jumps of one state add to A f, if the agent has no say in them."""
    assert problem.objective
    payoff, found = problem.objective.payoff.program, 0.0
    for jump in (x for x in problem.process.jumps if state in x.to and not x.is_chosen):
        assert jump.rate
        start = {name: x[..., None] for name, x in at.items()}
        (before,) = payoff(start, problem.values)
        for chances, places in outcomes_of(problem, jump, at, None).as_points():
            (after,) = payoff(start | {state: places[state]}, problem.values)
            rise = (chances * (after - before)).sum(axis=-1)
            found = found + problem.evaluate(jump.rate, at) * rise
    return found


def margin_and_slope(
    problem: Problem, axis: int, side: int, wall: Points
) -> tuple[np.ndarray, np.ndarray]:
    """discount + death - growth, and f_x, on the `wall`."""
    interval, program = problem.intervals[axis], program_for(problem, axis)
    assert problem.objective and program
    if problem.controls:
        # They only add a constant to the payoff, so any will do.
        hamiltonian = Hamiltonian(problem)
        plain = hamiltonian.plain_choice(hamiltonian.bounded(wall))
        wall = {**wall, **dict(zip(problem.controls, plain, strict=True))}
    x = wall[interval.name]
    step = SECANT * (interval.focus[side] - x) if interval.ends[side].is_infinite else SECANT * x
    inside: Mapping[str, Any] = {**wall, interval.name: x + step}
    (payoff, slope, change), (near, _, near_change) = (
        program(at, problem.values) for at in (wall, inside)
    )
    with np.errstate(all="ignore"):
        change = change + _of_jumps(problem, interval.name, wall)
        near_change = near_change + _of_jumps(problem, interval.name, inside)
        growth = np.nan_to_num((change - near_change) / (payoff - near), posinf=0, neginf=0)
    rates = filter(None, (problem.objective.discount, problem.process.death))
    margin = sum(problem.evaluate(rate, wall) for rate in rates) - growth
    return np.broadcast_to(margin, x.shape), np.broadcast_to(slope, x.shape)
