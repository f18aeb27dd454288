"""How many nodes and dates a `Transition` gets, and when refinement may stop."""

from math import prod
from typing import NamedTuple

from ....models import InputError, Transition
from ...core.grid import parse_shape
from ...core.solver import GridOption, Shape
from ..plans import plan_for

LEAST_HALVINGS = 3
MOST_VALUES = 12_000_000
"""Nodes times dates, which take about 3 GB while solving."""


class Plan(NamedTuple):
    steps: int
    cells: Shape
    """With `steps`, of the coarsest grid."""
    most_values: float
    tolerance: float
    """By default, on the stated error of v."""
    others: float
    """By default, on those of the other levels."""
    response: float
    """By default, on that of every response."""


def shape_of(model: Transition, grid: GridOption) -> Shape:
    """The dates, and then the nodes along each continuous state."""
    try:
        return parse_shape(grid or "", 1 + len(model.agents.box), MOST_VALUES)
    except InputError as error:
        raise InputError(f"{error} A Transition's first count is that of its dates.") from None


def plan_of(model: Transition, shape: Shape | None, tolerance: float | None) -> Plan:
    """A shape that is given is rounded up, so that it can be halved three times and still serve."""
    agents = model.agents
    stationary, is_quick = (
        plan_for(agents, bool(model.prices)),
        not (model.prices or agents.controls),
    )
    if len(agents.box) == 1:
        cells = 64 if agents.is_still(agents.continuous[0]) and not is_quick else 256
        plan = (
            Plan(8, (cells,), 2.2e6, 5e-6, 2e-4, 2e-3)
            if is_quick
            else Plan(10, (cells,), 7e5, 1e-4, 1e-3, 8e-3)
        )
    else:
        cells = 6 if len(agents.box) > 2 else 14 if 8 not in stationary.stretch else 6
        plan = Plan(8, tuple(cells * x for x in stationary.stretch), 0, 1e-4, 1e-3, 1e-2)
        plan = plan._replace(steps=4, cells=(4, 4, 4)) if len(agents.box) > 2 else plan
    if shape:
        steps, *counts = (-((1 - n) >> LEAST_HALVINGS) for n in shape)
        counts = [max(n, usual // 2, 4) for n, usual in zip(counts, plan.cells, strict=True)]
        plan = plan._replace(steps=steps, cells=tuple(counts), most_values=0)
    regimes = prod(x.size for x in agents.regimes.values())
    return plan._replace(most_values=MOST_VALUES / regimes) if tolerance else plan
