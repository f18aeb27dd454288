"""What a jump adds to the candidate's v, at the points where the audit has read it."""

from collections.abc import Mapping

import numpy as np

from ..fd.core.grid import Grid
from ..fd.core.interpolation import Interpolated
from ..fd.monotone.jumps import Move
from ..numerics.projection import edge
from ..problem import Problem
from ..problem.form import Jump
from ..problem.outcomes import outcomes_of


def _for_integrals(x: np.ndarray, axis: int, v: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Values whose straight lines have v's own integrals, to fourth order (Euler and Maclaurin)."""
    steps = np.diff(x).reshape(-1, *[1] * (v.ndim - axis - 1))
    excess = np.nan_to_num(np.diff(slope, axis=axis), posinf=0, neginf=0) * steps**2 / 12
    ends = [(1, 1) if k == axis else (0, 0) for k in range(v.ndim)]
    excess, steps = np.pad(excess, ends), np.pad(steps + 0 * excess, ends)
    total, width = (np.delete(y, 0, axis) + np.delete(y, -1, axis) for y in (excess, steps))
    # An end's own value is that of all who land beyond it.
    total[edge(axis, 0)] = total[edge(axis, 1)] = 0
    return v - total / width


def gain(
    problem: Problem, jump: Jump, axes: Mapping[str, np.ndarray], fields: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The points lie so close together that v between them is as good as known."""
    grid, v = Grid(tuple(axes.values())), fields["v"].copy()
    points = dict(zip(axes, map(np.asarray, grid.points), strict=True))
    for axis, side, end in problem.ends:
        if end.kind == "value":
            wall = {k: np.broadcast_to(x, v.shape)[edge(axis, side)] for k, x in points.items()}
            given = problem.evaluate(end.given, wall)
            v[edge(axis, side)] = (
                np.maximum(given, v[edge(axis, side)]) if problem.takes_a_maximum else given
            )
    read = Interpolated(problem, jump, grid, v)
    move = Move(problem, grid, outcomes := outcomes_of(problem, jump, points, read))
    if outcomes.spread:
        axis = problem.states.index(outcomes.spread[0])
        after = move.landing.mean(
            _for_integrals(grid.axes[axis], axis, v, fields[problem.derivative(axis)])
        )
    else:
        places = {state: x[..., None] for state, x in points.items()} | dict(outcomes.places)
        after = (outcomes.chances * read(places, is_smooth=True)).sum(axis=-1)
    for axis, side, end in problem.ends:
        if end.kind == "slope" and (beyond := move.beyond(axis, side)):
            slope = np.broadcast_to(fields[problem.derivative(axis)][edge(axis, side)], v.shape)
            after = after + (2 * side - 1) * beyond.mean(slope)
    return after - outcomes.chances.sum(axis=-1) * fields["v"] - outcomes.cost
