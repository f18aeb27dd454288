"""The slope of v on a cut, from the equation in `problem.far_field`, with the chain for B."""

import numpy as np

from ...models.declared.functions import Points
from ...problem import Problem
from ...problem.far_field import margin_and_slope
from ..core import direct
from ..core.generator import Generator
from ..core.grid import Grid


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
    margin, slope = (x.repeat(2, axis) for x in margin_and_slope(problem, axis, side, wall))
    chain = direct.factors(_on_the_cut(generator, axis, side), margin, np.zeros(slope.shape, bool))
    if chain.closed_classes or not np.isfinite(slope).all():
        return np.zeros(wall[problem.states[axis]].shape)
    return chain.values(slope, np.zeros(slope.shape)).take([0], axis)
