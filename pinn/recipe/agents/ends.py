"""The slope of v on an end of the range at which paths do not stop.

On the cut of an infinite range, v is taken to grow as the terminal value or the payoff does. A
state that is steered may so leave and come back at a fair price. A constraint would leave a layer
that is no part of the model.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ....models.declared.functions import Term
from ....problem import Fields, far_field, linearize
from ....problem.form import Formula
from .choices import Agents, first_controls

INNER = 0.25
"""The share of a cut's distance from the focus, or from zero, at which v's growth is read."""
DIFFERENCE = 1e-4
"""The share of the way to the inner point over which the payoff's slopes are read."""


class Slope(NamedTuple):
    """v_x = constant + factor v + ratio v_x(inner), in each regime."""

    constant: np.ndarray | float = 0.0
    factor: np.ndarray | float = 0.0
    ratio: float = 0.0
    inner: float | None = None


def _lasting(agents: Agents, side: int, switches: np.ndarray) -> Slope:
    """That of `problem.far_field`. It is zero if the payoff outgrows the discount."""
    if not far_field.program_for(agents.problem, 0):
        return Slope()
    wall = agents.points(np.array([agents.interval.box[side]]))
    (margin,), (slope,) = far_field.margin_and_slope(agents.problem, 0, side, wall)
    matrix = np.diag(margin) - switches
    if np.isfinite([*matrix, slope]).all() and np.linalg.eigvals(matrix).real.min() > 0:
        return Slope(np.linalg.solve(matrix, slope))
    return Slope()


def _growing_like(agents: Agents, side: int, formula: Formula | None) -> Slope:
    """From just inside the cut, v's slope grows as that of a function under the first policy."""
    interval = agents.interval
    at, toward = interval.box[side], interval.focus[side]
    step = INNER * (toward - at if interval.ends[side].is_infinite else at)
    x = at + step * (np.array([[0], [1]]) + DIFFERENCE * np.array([0, 1, 2]))
    values = agents.values(formula, x, **agents.named(first_controls(agents, x))).sum(axis=2)
    outer, inner = (values[:, 1:] - values[:, :1]) @ [4, -1]
    return Slope(ratio=outer / inner, inner=at + step) if 0 < outer / inner < np.inf else Slope()


def _on_a_cut(agents: Agents, side: int, switches: np.ndarray) -> Slope:
    problem, objective = agents.problem, agents.objective
    is_steered = problem.depends_on_control(problem.process.drift[0])
    for name in ("terminal",) * bool(objective.terminal) + ("payoff",) * is_steered:
        make = partial(_growing_like, agents, side, getattr(objective, name))
        if (found := agents.remembered((name, side), make)).inner is not None:
            return found
    return Slope() if is_steered or objective.terminal else _lasting(agents, side, switches)


def slope_on(
    agents: Agents, side: int, v: np.ndarray, switches: np.ndarray, is_held: bool = False
) -> Slope:
    """`v` is the present value there. A slope that reads it is linearised, unless it `is_held`."""
    problem, end = agents.problem, agents.interval.ends[side]
    if end.is_cut:
        return _on_a_cut(agents, side, switches)
    if end.kind != "slope":
        return Slope()
    points = agents.points(np.array(agents.interval.box[side]))
    given = problem.checked(end.given, {**points, "v": v})
    if is_held or "v" not in end.given.reads:
        return Slope(given)
    (equation,) = (x for x in problem.equations if x.end == (agents.interval.name, side))
    (gap,) = linearize(problem, Fields({"v": v, agents.slope: given}), points, [equation]).values()
    factor = -gap.slopes.get(Term("v"), 0.0)
    return Slope(given - factor * v, factor)
