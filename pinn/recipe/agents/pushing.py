"""A push, as a drift so fast that nothing else happens while it lasts.

The HJB equation then says that v's slope is the cost, and the joints that it is continuous.
"""

import numpy as np

from ..motion import Motion
from ..sample import Sample
from .choices import Agents
from .jumps import DIFFERENCE

AT_ONCE = 1e13
"""The speed of a push, over that of any other motion. It leaves a relative error of its inverse."""


def direction_and_cost(agents: Agents, number: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, direction, cost = agents.problem.process.pushes[number]
    return agents.values(direction[agents.interval.name], x), agents.values(cost, x)


def with_given_slopes(
    agents: Agents, sample: Sample, v: np.ndarray, pushed: np.ndarray
) -> np.ndarray:
    """v and its derivatives. Where agents push, those are known better than a network has them."""
    step = DIFFERENCE * agents.span(sample.x)
    for number in np.unique(pushed[pushed >= 0]):
        x = (sample.beside + np.multiply.outer([-1, 0, 1], step)).clip(*agents.interval.box)
        direction, cost = direction_and_cost(agents, number, x)
        below, slope, above = cost / direction
        given = np.array([v[0], slope, (above - below) / (x[2] - x[0])[..., None]])
        v = np.where((pushed == number)[:, None] & np.isfinite(given), given, v)
    return v


def with_pushes(agents: Agents, sample: Sample, waiting: Motion, pushed: np.ndarray) -> Motion:
    """`pushed` has the number of the push that is used on each piece, or -1."""
    payoff, drift, diffusion, rate, switches = waiting
    for number in np.unique(pushed[pushed >= 0]):
        (direction, cost), here = (
            direction_and_cost(agents, number, sample.beside),
            (pushed == number)[:, None],
        )
        span = agents.span(sample.x)[..., None]
        usual = np.abs(waiting.drift) + waiting.diffusion / span + np.abs(waiting.rate) * span
        units = (
            AT_ONCE
            * usual.max(axis=1, keepdims=True)
            / np.abs(direction).max(axis=1, keepdims=True)
        )
        payoff, drift = (
            np.where(here, payoff - units * cost, payoff),
            np.where(here, units * direction, drift),
        )
        diffusion = np.where(here, 0.0, diffusion)
    return Motion(payoff, drift, diffusion, rate, switches)
