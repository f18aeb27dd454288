"""The optimal stopping problem min(discount v - payoff - A v, v - obstacle) = 0."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models import NotConverged, SolveError
from ...models.arrays import Array
from . import direct, lines
from .generator import Generator

MAX_POLICY_ITERATIONS = 500
FAR_ROUNDING = 1e-12
"""Of the terms of far jumps, which are solved by iteration."""


class Unbounded(SolveError):
    """The value is infinite, or undefined: some paths are never discounted away."""


class Stopping(NamedTuple):
    values: np.ndarray
    stops: np.ndarray


def solve_stopping(
    generator: Generator,
    discount: Array,
    payoff: Array,
    obstacle: Array = -np.inf,
    forced: Array = False,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-12,
) -> Stopping:
    """Solve min(discount v - payoff - A v, v - obstacle) = 0 by policy iteration (Howard, 1960).

    Args:
        generator: Of the process.
        discount: The rate at which the payoff is discounted.
        payoff: Its flow at each node.
        obstacle: The value of stopping at each node.
        forced: Whether the process must stop, at each node.
        guess: A value function to start from.
        tolerance: For the iteration.

    Returns:
        v, and whether the agent stops, at each node.

    Example:
        >>> grid = fd.Grid.uniform([(0.0, 1.0)], [101])
        >>> generator = fd.Generator.build(grid, drift=[0.0], volatility=[0.2])
        >>> v, stops = fd.solve_stopping(generator, 0.5, payoff=grid.axes[0] - 0.5, obstacle=0.0)
        >>> bool(stops[0]), bool(stops[-1])
        (True, False)
    """
    shape = generator.grid.shape
    payoff, obstacle = (_as_lines(array, shape, float) for array in (payoff, obstacle))
    forced = _as_lines(forced, shape, bool)
    is_positive = np.ndim(discount) == 0 and discount > 0
    if guess is None and not is_positive:
        # Without a discount, only a policy that stops is sure to have a value.
        values, stops = obstacle, forced | np.isfinite(obstacle)
    elif guess is None:
        values, stops = np.maximum(payoff / discount, obstacle), forced.copy()
    else:
        values = np.maximum(_as_lines(guess, shape, float), obstacle)
        stops = forced | (values - obstacle <= 1e-13 * np.abs(values))
    if generator.sweepable and is_positive:
        rates = generator.lines()
        pivots = lines.factor(rates, discount, stops)
        arguments = (rates, discount, payoff, obstacle, forced, stops, pivots, values)
        if lines.iterate(lambda: lines.sweep_stopping(*arguments), values, obstacle, tolerance):
            return Stopping(values.reshape(shape), stops.reshape(shape))
    on_grid = (array.reshape(shape) for array in (payoff, obstacle, forced, stops))
    return _howard(generator, discount, guess, *on_grid)


def complementarity_residual(
    generator: Generator,
    discount: float,
    payoff: Array,
    obstacle: Array,
    forced: Array,
    values: np.ndarray,
) -> float:
    """The largest |min(discount v - payoff - A v, v - obstacle)| over the free nodes."""
    residual = np.minimum(discount * values - payoff - generator.apply(values), values - obstacle)
    return float(np.abs(np.where(forced, values - obstacle, residual)).max())


def _as_lines(array: Array, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    full = (
        np.require(array, dtype, ["C", "W"])
        if np.shape(array) == shape
        else np.full(shape, array, dtype)
    )
    return full.reshape(-1, shape[-1])


def _howard(
    generator: Generator, discount: Array, values: np.ndarray | None, *on_grid: np.ndarray
) -> Stopping:
    payoff, obstacle, forced, stops = on_grid
    for _ in range(MAX_POLICY_ITERATIONS):
        if (chain := direct.solver(generator, discount, stops, values)).closed_classes:
            raise Unbounded(
                "The value is not finite: some paths never stop, and are not discounted."
            )
        values = chain.values(payoff, np.where(stops, obstacle, 0))
        if (forced | (obstacle == -np.inf)).all():
            return Stopping(values, stops)
        rounding = 4e-15 * (np.abs(discount) + generator.total_rate())
        rounding += FAR_ROUNDING * generator.far_rate()
        loss = discount * values - payoff - generator.apply(values)
        no_gain = loss >= -rounding * np.abs(values)
        improved = forced | np.where(stops, no_gain, values < obstacle)
        if np.array_equal(improved, stops):
            return Stopping(values, stops)
        stops = improved
        if generator.far:
            # The set moves a node at a time, which is cheap while v after a jump is held.
            near, held = replace(generator, far=()), payoff + generator.landed(values)
            with suppress(SolveError):
                own = near, discount + generator.far_rate(), None, held, obstacle, forced, stops
                stops = _howard(*own).stops
    raise NotConverged(
        f"The exit set was still moving after {MAX_POLICY_ITERATIONS} policy iterations. "
        "Start from a coarser grid."
    )
