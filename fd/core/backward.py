"""The backward equation of a Markov chain, u_t = A u - death u + flow, by implicit steps.

A step is the approximation of the exponential by a polynomial in one resolvent (Norsett, 1974). It
is of third order, damps the fastest motions at once, and takes one factorisation.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import direct
from .generator import Generator

POLE = 0.435866521508459
"""Over the step. It is the root of 6 x^3 - 18 x^2 + 9 x = 1 that gives a stable third order."""
WEIGHTS = np.linalg.solve([[1, 1, 1], [1, 2, 3], [1, 3, 6]], [1, 1 / POLE, 0.5 / POLE**2])
"""Of the resolvent's powers. They match the exponential's first three terms."""
CELLS_FOR_A_STEP = {1: 128, 2: 32, 3: 12}
"""By the number of states. The steps of an MPC halve with the grid's, so refinement sees both."""
LEAST_STEPS = 4
"""Fewer leave a large error beside a borrowing limit."""


class Motion(NamedTuple):
    """A chain, and how agents leave it."""

    generator: Generator
    death: Any
    stops: np.ndarray

    def mixed(self, other: "Motion", share: float) -> "Motion":
        """With this share of the other's rates."""
        a, b = self.generator, other.generator

        def mix(x: Any, y: Any) -> Any:
            return (1 - share) * (0 if x is None else x) + share * (0 if y is None else y)

        pairs = zip(a.switches, b.switches, strict=True)
        generator = replace(
            a,
            up=tuple(map(mix, a.up, b.up)),
            down=tuple(map(mix, a.down, b.down)),
            switches=tuple((axis, step, mix(x, y)) for (axis, step, x), (*_, y) in pairs),
            wide=None if a.wide is None and b.wide is None else mix(a.wide, b.wide),
            far=(*((mix(x, 0), to) for x, to in a.far), *((mix(0, x), to) for x, to in b.far)),
        )
        return Motion(
            generator, mix(self.death, other.death), (other if share > 0.5 else self).stops
        )


class Step:
    def __init__(self, motion: Motion, length: float) -> None:
        self.motion, self.length, self.rate = motion, length, 1 / (POLE * length)
        discount = np.full(motion.stops.shape, self.rate) + motion.death
        self.solver = direct.solver(motion.generator, discount, motion.stops)

    def __call__(self, u: np.ndarray, flow: np.ndarray | float = 0.0) -> np.ndarray:
        """The expectation of u one step later, with the flow until then. It is zero on exit."""
        found, none = np.zeros(u.shape), np.zeros(u.shape)
        for weight in WEIGHTS:
            u = self.solver.values(self.rate * u + flow, none)
            found += weight * u
        return found


Dated = Callable[[float], tuple[Motion, np.ndarray]]
"""The motion, and some flow at the nodes, at any date."""


def between(dates: Sequence[float], known: Sequence[tuple[Motion, np.ndarray]]) -> Dated:
    """Linear between these dates, and constant beyond them."""

    def at(t: float) -> tuple[Motion, np.ndarray]:
        if not dates[0] < t < dates[-1]:
            return known[-1 if t > dates[0] else 0]
        k = bisect_right(dates, t)
        (one, flow), (other, later) = known[k - 1 : k + 1]
        share = (t - dates[k - 1]) / (dates[k] - dates[k - 1])
        return one.mixed(other, share), flow + share * (later - flow)

    return at


def propensities(at: Dated, start: float, end: float, axis: int) -> np.ndarray:
    """At the nodes: the slope, along one state, of the flow's expected integral between two dates.

    The integral is found by the formula of Feynman and Kac.
    """
    generator = at(start)[0].generator
    grid, count = generator.grid, len(generator.up)
    steps = max(LEAST_STEPS, (max(grid.shape[:count]) - 1) // CELLS_FOR_A_STEP[count])
    total, length, step = np.zeros(grid.shape), (end - start) / steps, None
    for k in reversed(range(steps if length > 0 else 0)):
        motion, flow = at(start + (k + 0.5) * length)
        step = step if step and step.motion is motion else Step(motion, length)
        total = step(total, flow)
    return np.gradient(total, grid.axes[axis], axis=axis)
