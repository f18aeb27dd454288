"""How many nodes and dates a problem over time gets, and when refinement may stop."""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ...models import InputError, Model
from ...problem import Problem
from ..core.grid import parse_shape
from ..core.solver import GridOption, Shape
from ..monotone.plans import plan_for

LEAST_HALVINGS = 3
"""Two give the orders that are taken out, and the third shows what is left."""
MOST_VALUES = 12_000_000
"""Nodes times dates, which take about 3 GB while solving."""
COARSER = 14
"""The coarsest grid has about this many times fewer cells than a steady state's least. After its
halvings it has over half as many, at every date."""
STEPS_FOR_GROWTH = 4
"""On the coarsest grid, for each factor of e by which v grows."""


class Goals(NamedTuple):
    """By default, on the stated errors: of v, of the other levels, and of every response."""

    v: float
    levels: float
    responses: float


class Plan(NamedTuple):
    steps: int
    cells: Shape
    """With `steps`, of the coarsest grid."""
    most_values: float
    goals: Goals


ONE_SWEEP = Plan(8, (256,), 2.2e6, Goals(5e-6, 2e-4, 2e-3))
"""In one state, with no controls, jumps or prices: each step is one linear solve."""
MANY_SWEEPS = Plan(10, (256,), 7e5, Goals(1e-4, 1e-3, 8e-3))
"""In one state, with any of those. Both budgets take some seconds."""
FIRST_ORDER_CELLS = 64
"""With many sweeps, a state with no volatility starts coarser. Like time, it is of first order."""
SEVERAL_STATES = Goals(1e-4, 1e-3, 1e-2)
STEPS = {2: 8, 3: 4}
"""In several states, where the least halvings already use up the budget."""


def shape_of(model: Model, grid: GridOption) -> Shape:
    """The dates, and then the nodes along each continuous state."""
    try:
        return parse_shape(grid or "", 1 + len(model.outline.continuous), MOST_VALUES)
    except InputError as error:
        raise InputError(
            f"{error} For a Transition, the first number is that of the dates."
        ) from None


def least_steps(problem: Problem) -> int:
    """Under a negative discount v grows, and an implicit step must be short beside that rate."""
    assert problem.time and problem.objective
    if problem.varies(discount := problem.objective.discount):
        return 1
    dates = np.linspace(0, problem.time.horizon, 9)
    rate = max(-problem.at_date(t).number(discount) for t in dates)
    return ceil(STEPS_FOR_GROWTH * rate * problem.time.horizon)


def plan_of(problem: Problem, shape: Shape | None, tolerance: float | None) -> Plan:
    """A shape that is given is rounded up, so that it can be halved three times and still serve."""
    if (count := len(problem.states)) > 1:
        steady = plan_for(problem)
        cells = 2 * round(steady.least / COARSER / 2)
        plan = Plan(STEPS[count], tuple(cells * x for x in steady.stretch), 0, SEVERAL_STATES)
    elif not (problem.prices or problem.controls or problem.process.has_jumps):
        plan = ONE_SWEEP
    elif problem.has_zero_volatility[0]:
        plan = MANY_SWEEPS._replace(cells=(FIRST_ORDER_CELLS,))
    else:
        plan = MANY_SWEEPS
    plan = plan._replace(steps=max(plan.steps, least_steps(problem)))
    if shape:
        steps, *counts = (-((1 - n) >> LEAST_HALVINGS) for n in shape)
        counts = [max(n, usual // 2, 4) for n, usual in zip(counts, plan.cells, strict=True)]
        plan = plan._replace(
            steps=max(steps, least_steps(problem)), cells=tuple(counts), most_values=0
        )
    regimes = prod(x.size for x in problem.regimes.values())
    return plan._replace(most_values=MOST_VALUES / regimes) if tolerance else plan
