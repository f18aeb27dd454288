"""The Kolmogorov forward equation, as the transpose of the generator.

Everything here is in masses at the nodes; divide by the cell sizes for a density.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models import SolveError
from ...models.arrays import Array
from ...models.exits import (
    NEVER_LEAVE,
    ONE_POINT,
    ONLY_ENTRY,
    ONLY_EXIT,
    SEVERAL_CLASSES,
    pasting_point,
)
from . import direct, lines
from .generator import Generator
from .jumping import WithJumps

ALL = 1 - 1e-8
"""Of the mass, where it is found by iteration."""


class NoStationaryDensity(SolveError):
    """The process has no stationary density, or more than one.

    Example:
        >>> grid = fd.Grid.uniform([(0.0, 1.0)], [11])
        >>> at_rest = fd.Generator.build(grid, drift=[0.0], volatility=[0.0])
        >>> try:
        ...     fd.stationary_masses(at_rest)
        ... except fd.NoStationaryDensity:
        ...     print("It stays wherever it starts.")
        It stays wherever it starts.
    """


def stationary_masses(
    generator: Generator,
    stops: np.ndarray | None = None,
    entrants: np.ndarray | None = None,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-12,
    *,
    death: Array = 0.0,
    atoms: bool = False,
) -> np.ndarray:
    """Solve (A - death)' masses + entrants = 0 where the process goes on; no mass is elsewhere.

    Without entrants, the result is the invariant distribution, of mass one. With `atoms`, all
    of it may sit on one end.

    Args:
        generator: Of the process.
        stops: Whether the process stops, at each node.
        entrants: The mass that enters at each node, in a unit of time.
        guess: Masses to start from.
        tolerance: For the iteration.
        death: The rate at which mass vanishes.
        atoms: Whether all of the mass may sit on one end.

    Returns:
        The mass at each node. Divide it by `grid.cell_sizes()` for the density.

    Example:
        >>> grid = fd.Grid.uniform([(0.0, 1.0)], [101])
        >>> generator = fd.Generator.build(grid, drift=[0.0], volatility=[0.2])
        >>> density = fd.stationary_masses(generator) / grid.cell_sizes()
        >>> bool(np.allclose(density, 1))
        True
    """
    stops = np.zeros(generator.grid.shape, bool) if stops is None else stops
    if entrants is None:
        if stops.any() or np.any(death):
            raise NoStationaryDensity(ONLY_EXIT)
        return _invariant_masses(generator, atoms, guess)
    if not (stops.any() or np.any(death)):
        raise NoStationaryDensity(ONLY_ENTRY)
    return discounted_masses(generator, death, stops, entrants, guess, tolerance)


def discounted_masses(
    generator: Generator,
    discount: Array,
    stops: np.ndarray,
    source: np.ndarray,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-12,
) -> np.ndarray:
    """Solve (discount - A)' masses = source where the process goes on."""
    shape = generator.grid.shape
    stops, source = stops.reshape(-1, shape[-1]), source.reshape(-1, shape[-1])
    if generator.sweepable and np.ndim(discount) == 0:
        masses = np.where(stops, 0.0, 0.0 if guess is None else guess.reshape(stops.shape))
        rates = generator.lines()
        pivots = lines.factor(rates, discount, stops)
        arguments = (rates, source, pivots, masses)
        if lines.iterate(lambda: lines.sweep_transpose(*arguments), masses, np.zeros(1), tolerance):
            return masses.reshape(shape)
    masses = direct.solver(generator, discount, stops, guess).masses(source.astype(float))
    if not np.isfinite(masses.sum()):
        raise NoStationaryDensity(NEVER_LEAVE)
    return masses


def pasted(
    generator: Generator, surplus: np.ndarray, exits: np.ndarray, axes: Sequence[int]
) -> Generator:
    """The generator with exit where smooth pasting puts it, between the nodes of these axes.

    Left on the nearest node, the boundary moves in jumps, and gives g an error of first order.
    """
    rates = [list(generator.down), list(generator.up)]
    for axis in axes:
        x, gain, stops = generator.grid.axes[axis], *(a.swapaxes(0, axis) for a in (surplus, exits))
        for toward, step in zip(rates, (1, -1), strict=True):
            beside = stops[::step][:-2] & ~stops[::step][1:-1] & ~stops[::step][2:]
            first, *others = np.nonzero(beside)
            near = [first + k if step > 0 else x.size - 1 - first - k for k in range(3)]
            place = pasting_point([x[k] for k in near], [gain[(k, *others)] for k in near])
            cells = (x[near[1]] - place) / (x[near[1]] - x[near[0]])
            toward[axis] = np.broadcast_to(toward[axis], exits.shape).copy()
            toward[axis].swapaxes(0, axis)[(near[1], *others)] /= np.where(
                np.abs(cells - 1) < 0.75, cells, 1.0
            )
    return replace(generator, down=tuple(rates[0]), up=tuple(rates[1]))


def balance_residuals(
    generator: Generator,
    stops: np.ndarray,
    entrants: np.ndarray,
    masses: np.ndarray,
    death: Array = 0.0,
) -> dict[str, float]:
    """The KFE's residual (1-norm) and entry less exit, both over the entrants who stay."""
    inflow, deaths = generator.apply_transpose(masses), death * masses
    entry = entrants[~stops].sum()
    return {
        "kfe": float(np.abs(inflow + entrants - deaths)[~stops].sum() / entry),
        "mass_balance": float(abs(inflow[stops].sum() + deaths.sum() - entry) / entry),
    }


def _invariant_masses(generator: Generator, atoms: bool, guess: np.ndarray | None) -> np.ndarray:
    if generator.far:
        none = np.zeros(generator.grid.shape, bool)
        found = WithJumps(generator, 0.0, none, direct.factors, guess).invariant_masses()
        if found is None:
            raise NoStationaryDensity(SEVERAL_CLASSES)
        if found.ndim == 1 and found.max() > ALL and not atoms:
            raise NoStationaryDensity(ONE_POINT)
        return found
    shape, up, down = generator.grid.shape, generator.up[0][:-1], generator.down[0][1:]
    if len(shape) == 1 and up.all() and down.all():
        # Detailed balance, in logs, holds across a barrier of any height.
        logs = np.append(0, np.cumsum(np.log(up) - np.log(down), dtype=np.longdouble))
        masses = np.exp((logs - logs.max()).astype(float))
        return masses / masses.sum()
    chain = direct.factors(generator, 0.0, np.zeros(shape, bool))
    if chain.closed_classes > 1:
        # Nodes on both sides of a steady state may stand still.
        if (
            len(shape) == 1
            and (still := np.flatnonzero(generator.total_rate() == 0)).size > 1
            and np.ptp(still) < 3
        ):
            raise NoStationaryDensity(ONE_POINT)
        raise NoStationaryDensity(
            "There is no single stationary density: where the process ends up depends on its "
            "start, or its chance of crossing from one region to another is under 1e-280."
        )
    masses = chain.invariant_masses()
    if (
        np.count_nonzero(masses) <= 2
        and not generator.switches
        and not (atoms and np.count_nonzero(masses) == 1)
    ):
        raise NoStationaryDensity(ONE_POINT)
    return masses
