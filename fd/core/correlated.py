"""A monotone scheme of second order for two states with correlated shocks.

Counted in steps of the grid, the covariance at a node is a sum of three terms weight * e e', with
whole-numbered directions e and no negative weight (Selling's decomposition). The chain jumps along
those. So no rate is negative, whatever the correlation and however uneven the cells.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse

from .generator import Generator
from .grid import Grid
from .kernels import kernel

MOST_JUMPS = 14
"""From one node: six that may each be split in two, and two for the rest of the drift."""


@kernel(error_model="numpy")
def _decompose(a: float, b: float, c: float, longest: Any, steps: Any, weights: Any) -> None:
    """Directions and weights for [[a, b], [b, c]].

    Near a correlation of one the directions grow without end. They stop at the longest steps, or
    where the covariance is met to within a share that vanishes on finer grids.
    """
    base, turn, settled = np.array([[1, 0], [0, 1], [-1, -1]]), 0, 0
    while settled < 3:
        e, f = base[(turn + 1) % 3], base[(turn + 2) % 3]
        product = a * e[0] * f[0] + b * (e[0] * f[1] + e[1] * f[0]) + c * e[1] * f[1]
        x, y = steps[turn, 0], steps[turn, 1] = -base[turn, 1], base[turn, 0]
        missed = (
            product
            * max(x * x / (a + 1e-300), y * y / (c + 1e-300))
            / max(min(abs(x), abs(y)), 1) ** 4
        )
        fits = abs(e[1] - f[1]) <= longest[0] and abs(e[0] - f[0]) <= longest[1]
        if missed > 1 / (longest[0] * longest[1]) and fits:
            base[turn] = e - f
            e *= -1
            settled = 0
        else:
            weights[turn], settled = max(-product, 0.0), settled + 1
        turn = (turn + 1) % 3
    weights *= (a + c) / ((weights * (steps**2).sum(axis=1)).sum() + 1e-300)


@kernel(error_model="numpy")
def _tilt(steps: Any, weights: Any, need: Any, tilts: Any) -> None:
    """Favour one way of each direction, to give as much of the drift as keeps the rates positive.

    What is given is taken from `need`: first by jumps along the axes, and then by all three.
    """
    a = b = c = 0.0
    for e in range(3):
        x, y = steps[e]
        a, b, c = a + weights[e] * x * x, b + weights[e] * x * y, c + weights[e] * y * y
        along = (x * need[0] + y * need[1]) / weights[e] if x * y == 0 and weights[e] else 0.0
        tilts[e] = min(max(along, -1.0), 1.0)
        need -= weights[e] * tilts[e] * steps[e]
    if not a * c - b * b > 1e-12 * a * c:
        return
    more = steps[:, 0] * (c * need[0] - b * need[1]) + steps[:, 1] * (a * need[1] - b * need[0])
    more, share = more / (a * c - b * b) * (weights > 0), 1.0
    for k in np.flatnonzero(more):
        share = min(share, (1 - np.sign(more[k]) * tilts[k]) / abs(more[k]))
    tilts += share * more
    need *= 1 - share


@kernel()
def _place(x: np.ndarray, index: float) -> float:
    """A node or a place between two; beyond an end, the mirror image of one."""
    inside = min(abs(index), 2 * x.size - 2 - index)
    left = min(int(inside), x.size - 2)
    found = x[left] + (inside - left) * (x[left + 1] - x[left])
    return found if inside == index else 2 * x[0 if index < 0 else -1] - found


@kernel(error_model="numpy")
def _until_stopped(node: Any, direction: Any, sign: int, sizes: Any, stops: np.ndarray) -> Any:
    """A jump, and the shares of it and of its opposite that come before an end that stops."""
    step, ahead, behind = (sign * direction[0], sign * direction[1]), 1.0, 1.0
    for k, side in np.ndindex(2, 2):
        if step[k] and stops[k, side]:
            share = (sizes[k] - 1 - node[k] if side else node[k]) / abs(step[k])
            if (step[k] > 0) == side:
                ahead = min(ahead, share)
            else:
                behind = min(behind, share)
    return step, ahead, behind


@kernel(error_model="numpy")
def _jumps(
    axes: Any, drift: np.ndarray, covariance: np.ndarray, stops: np.ndarray, longest: Any
) -> Any:
    """Each node's targets and rates, and the rate at which each end pushes the state back."""
    _, n, m, regimes = drift.shape
    sizes = (n, m)
    targets, rates = (
        np.zeros((n, m, regimes, MOST_JUMPS), np.int64),
        np.zeros((n, m, regimes, MOST_JUMPS)),
    )
    pushes, steps, weights = (
        np.zeros((2, 2, 2, n, m, regimes)),
        np.zeros((3, 2), np.int64),
        np.zeros(3),
    )
    cell, need, tilts = np.zeros(2), np.zeros(2), np.zeros(3)
    for i, j, r in np.ndindex(n, m, regimes):
        node, count = (i, j), 0
        for k in range(2):
            cell[k] = (_place(axes[k], node[k] + 1) - _place(axes[k], node[k] - 1)) / 2
        a, b, c = covariance[:, i, j, r]
        _decompose(
            a / cell[0] ** 2, b / (cell[0] * cell[1]), c / cell[1] ** 2, longest, steps, weights
        )
        # Equal jumps each way move the state where the nodes are uneven. The rest is still needed.
        need[:] = drift[:, i, j, r]
        for e, sign in np.ndindex(3, 2):
            step, ahead, behind = _until_stopped(node, steps[e], 2 * sign - 1, sizes, stops)
            for k in range(2 if ahead else 0):
                move = _place(axes[k], node[k] + ahead * step[k]) - axes[k][node[k]]
                need[k] -= weights[e] * move / (ahead * (ahead + behind))
        need /= cell
        _tilt(steps, weights, need, tilts)
        for e, sign in np.ndindex(3, 2):
            step, ahead, behind = _until_stopped(node, steps[e], 2 * sign - 1, sizes, stops)
            if not (ahead and weights[e]):
                continue
            tilt = (2 * sign - 1) * tilts[e] * behind
            rate = weights[e] * max(1 + tilt, 0.0) / (ahead * (ahead + behind))
            # A jump that is cut short lands between two nodes of that end.
            x, y = round(i + ahead * step[0], 9), round(j + ahead * step[1], 9)
            fraction = max(x % 1, y % 1)
            for part, lands in (
                (1 - fraction, (int(np.floor(x)), int(np.floor(y)))),
                (fraction, (int(np.ceil(x)), int(np.ceil(y)))),
            ):
                inside = [min(abs(lands[k]), 2 * sizes[k] - 2 - lands[k]) for k in range(2)]
                for k in range(2):
                    beyond = _place(axes[k], lands[k]) - axes[k][inside[k]]
                    aside = axes[1 - k][inside[1 - k]] - axes[1 - k][node[1 - k]]
                    pushes[k, int(beyond > 0), 0, i, j, r] += part * rate * beyond
                    pushes[k, int(beyond > 0), 1, i, j, r] += part * rate * beyond * aside
                target = inside[0] * m + inside[1]
                targets[i, j, r, count], rates[i, j, r, count] = target * regimes + r, part * rate
                count += 1
        for k in range(2):
            way, rate = (1 if need[k] > 0 else -1), abs(need[k])
            if 0 <= node[k] + way < sizes[k]:
                target = (i + way * (1 - k)) * m + j + way * k
                targets[i, j, r, count], rates[i, j, r, count] = target * regimes + r, rate
                count += 1
            else:
                pushes[k, int(way > 0), 0, i, j, r] += way * rate * cell[k]
    return targets, rates, pushes


def correlated(
    grid: Grid,
    drift: Sequence[np.ndarray],
    volatility: Sequence[np.ndarray],
    correlation: np.ndarray,
    stops: np.ndarray,
    counts: Sequence[int],
) -> tuple[Generator, np.ndarray]:
    """The generator, and by axis and end, the motion at each node that reflection takes back.

    With that comes its product with how far along the end from the node it is taken back.
    `stops` says, by axis and end, where the process stops. A jump spans at most about twice the
    root of `counts`, the nodes along each axis, so that it is short on a fine grid.
    """
    covariance = volatility[0] ** 2, correlation * volatility[0] * volatility[1], volatility[1] ** 2
    fields = (
        np.array([np.broadcast_to(x, grid.shape) for x in each]).reshape(
            len(each), *grid.shape[:2], -1
        )
        for each in (drift, covariance)
    )
    longest = tuple(max(min(int(n) // 2, 2 + int(2 * n**0.5)), 1) for n in counts)
    targets, rates, pushes = _jumps(tuple(map(np.array, grid.axes[:2])), *fields, stops, longest)
    starts, size = np.arange(0, rates.size + 1, MOST_JUMPS), rates.size // MOST_JUMPS
    wide = scipy.sparse.csr_array((rates.ravel(), targets.ravel(), starts), shape=(size, size))
    wide.eliminate_zeros()
    none = (np.zeros(grid.shape),) * 2
    return Generator(grid, none, none, False, wide=wide), pushes.reshape(2, 2, 2, *grid.shape)


def crossed(
    grid: Grid, covariances: Mapping[tuple[int, int], np.ndarray]
) -> scipy.sparse.csr_array | None:
    """The mixed derivatives by central differences. They are zero on the ends.

    Unlike the jumps of `correlated`, these rates have both signs.
    """

    def central(axis: int) -> scipy.sparse.csr_array:
        x, shape = grid.axes[axis], grid.shape
        inverse = np.pad(1 / (x[2:] - x[:-2]), 1)
        line = scipy.sparse.diags_array([-inverse[1:], inverse[:-1]], offsets=[-1, 1])
        before, after = (scipy.sparse.eye_array(prod(x)) for x in (shape[:axis], shape[axis + 1 :]))
        return scipy.sparse.kron(scipy.sparse.kron(before, line), after, "csr")

    parts = [
        scipy.sparse.diags_array(covariance.ravel()) @ central(i) @ central(j)
        for (i, j), covariance in covariances.items()
    ]
    return scipy.sparse.csr_array(sum(parts)) if parts else None
