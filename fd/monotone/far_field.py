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

from ...models.declared.functions import Points
from ...problem import Problem
from ...problem.derivatives import gradient
from ...problem.evaluation import Program
from ...problem.expressions import symbol, symbols_of
from ...problem.hamiltonian import Hamiltonian
from ..core import direct
from ..core.generator import Generator
from ..core.grid import Grid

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


def _on_the_cut(generator: Generator, axis: int, side: int) -> Generator:
    """B. A grid needs two nodes along each state, so it comes twice."""

    def cut(rates: np.ndarray) -> np.ndarray:
        return np.broadcast_to(rates, generator.grid.shape).take([-side] * 2, axis)

    axes = [x[:2] if k == axis else x for k, x in enumerate(generator.grid.axes)]
    up, down = (
        tuple(cut(rates) * (k != axis) for k, rates in enumerate(way))
        for way in (generator.up, generator.down)
    )
    switches = tuple((k, step, cut(rates)) for k, step, rates in generator.switches)
    return Generator(Grid(tuple(axes)), up, down, False, switches)


def lasting_slope(
    problem: Problem, axis: int, side: int, wall: Points, generator: Generator
) -> np.ndarray:
    """On the `wall`. It is zero if the payoff outgrows the discount: v then grows with the cut."""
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
        growth = np.nan_to_num((change - near_change) / (payoff - near), posinf=0, neginf=0)
    rates = filter(None, (problem.objective.discount, problem.process.death))
    margin, slope = (
        np.broadcast_to(each, x.shape).repeat(2, axis)
        for each in (sum(problem.evaluate(rate, wall) for rate in rates) - growth, slope)
    )
    chain = direct.factors(_on_the_cut(generator, axis, side), margin, np.zeros(slope.shape, bool))
    if chain.closed_classes or not np.isfinite(slope).all():
        return np.zeros(x.shape)
    return chain.values(slope, np.zeros(slope.shape)).take([0], axis)
