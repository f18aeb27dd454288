"""Line Gauss-Seidel: tridiagonal solves along the last state, swept up and down the first.

Without diffusion in the first state, information travels along its drift, so one sweep each way
carries it across the grid and the number of sweeps does not grow with the number of nodes.
"""

from collections.abc import Callable

import numpy as np

from .kernels import kernel

MAX_SWEEPS = 600

Rates = tuple[np.ndarray, ...]


@kernel(inline="always")
def _row(rates: np.ndarray, line: int) -> np.ndarray:
    return rates[line if rates.shape[0] > 1 else 0]


@kernel(error_model="numpy")
def _factor_line(
    rates: Rates, discount: float, line: int, stops: np.ndarray, pivots: np.ndarray
) -> None:
    """Inverse pivots of discount - A on one line; zero at stopped nodes, which cuts them out.

    Carrying what leaks from the line in place of the diagonal avoids all subtraction.
    """
    ahead, behind = _row(rates[0], line), _row(rates[1], line)
    up, down = _row(rates[2], line), _row(rates[3], line)
    leaked_share = 1.0
    for j in range(stops.size):
        if stops[j]:
            pivots[j], leaked_share = 0.0, 1.0
        else:
            leak = discount + ahead[j] + behind[j] + down[j] * leaked_share
            pivots[j] = 1 / (leak + up[j])
            leaked_share = leak * pivots[j]


@kernel()
def factor(rates: Rates, discount: float, stops: np.ndarray) -> np.ndarray:
    pivots = np.empty(stops.shape)
    for line in range(stops.shape[0]):
        _factor_line(rates, discount, line, stops[line], pivots[line])
    return pivots


@kernel(fastmath={"contract"})
def sweep_stopping(
    rates: Rates,
    discount: float,
    payoff: np.ndarray,
    obstacle: np.ndarray,
    forced: np.ndarray,
    stops: np.ndarray,
    pivots: np.ndarray,
    values: np.ndarray,
) -> None:
    """One double sweep; each line's obstacle problem is solved by policy iteration."""
    lines, n = values.shape
    source, partial = np.empty(n), np.empty(n)
    for visit in range(2 * lines - 1):
        i = abs(lines - 1 - visit)
        ahead, behind = _row(rates[0], i), _row(rates[1], i)
        up, down = _row(rates[2], i), _row(rates[3], i)
        following, previous = values[min(i + 1, lines - 1)], values[max(i - 1, 0)]
        v, stop, pivot, floor, flow = values[i], stops[i], pivots[i], obstacle[i], payoff[i]
        for j in range(n):
            source[j] = flow[j] + ahead[j] * following[j] + behind[j] * previous[j]
        for _ in range(n + 1):
            # Each node of a solve waits for the one before it, so leading stops are left out.
            first, carried = 0, 0.0
            while first < n and stop[first]:
                v[first] = carried = floor[first]
                first += 1
            for j in range(first, n):
                own = floor[j] if stop[j] else source[j] * pivot[j]
                carried = own + (down[j] * pivot[j]) * carried
                partial[j] = carried
            carried = 0.0
            for j in range(n - 1, first - 1, -1):
                carried = partial[j] + (up[j] * pivot[j]) * carried
                v[j] = carried
            changed = False
            for j in range(n):
                if stop[j]:
                    inflow = source[j] + up[j] * v[min(j + 1, n - 1)] + down[j] * v[max(j - 1, 0)]
                    outflow = (discount + ahead[j] + behind[j] + up[j] + down[j]) * floor[j]
                    # The margin keeps rounding from flipping a node back and forth.
                    if inflow - outflow > 4e-15 * abs(outflow) and not forced[i, j]:
                        stop[j], changed = False, True
                elif v[j] < floor[j]:
                    stop[j], changed = True, True
            if not changed:
                break
            _factor_line(rates, discount, i, stop, pivot)


@kernel(fastmath={"contract"})
def sweep_transpose(
    rates: Rates, source: np.ndarray, pivots: np.ndarray, masses: np.ndarray
) -> None:
    """One double sweep of (discount - A)' masses = source. Only sums, so masses stay >= 0."""
    lines, n = masses.shape
    partial = np.empty(n)
    for visit in range(2 * lines - 1):
        i = lines - 1 - abs(lines - 1 - visit)
        up, down = _row(rates[2], i), _row(rates[3], i)
        below, above = max(i - 1, 0), min(i + 1, lines - 1)
        rising, falling = _row(rates[0], below), _row(rates[1], above)
        from_below, from_above = 1.0 * (i > 0), 1.0 * (i < lines - 1)
        mass, pivot, lower, upper = masses[i], pivots[i], masses[below], masses[above]
        first = 0
        while first < n and pivot[first] == 0:
            first += 1
        carried = 0.0
        for j in range(first, n):
            inflow = from_below * rising[j] * lower[j] + from_above * falling[j] * upper[j]
            total = source[i, j] + inflow + carried
            partial[j] = total * pivot[j]
            carried = total * (up[j] * pivot[j])
        carried = 0.0
        for j in range(n - 1, first - 1, -1):
            carried = partial[j] + (down[min(j + 1, n - 1)] * pivot[j]) * carried
            # Subnormal numbers in the far tails would slow every later sweep.
            mass[j] = carried if carried > 1e-200 else 0.0


@kernel(fastmath=True)
def _take_step(new: np.ndarray, old: np.ndarray, step: np.ndarray) -> tuple[float, float]:
    """Store new - old in step and new in old; return the 1-norms of the step and of new."""
    moved, size = 0.0, 0.0
    for k in range(new.size):
        step[k] = new[k] - old[k]
        old[k] = new[k]
        moved += abs(step[k])
        size += abs(new[k])
    return moved, size


def iterate(
    sweep: Callable[[], None], values: np.ndarray, floor: np.ndarray, tolerance: float
) -> bool:
    """Sweep until `values` settles, and say whether it did.

    Once steps shrink at a steady ratio, their geometric sum is added at once (Aitken).
    """
    old, step = values.copy(), np.empty_like(values)
    last_moved, last_ratio = np.inf, np.inf
    for _ in range(MAX_SWEEPS):
        sweep()
        moved, size = _take_step(values.ravel(), old.ravel(), step.ravel())
        if not np.isfinite(size):
            return False
        if moved <= tolerance * size:
            return True
        ratio = moved / last_moved
        if 0 < ratio < 1 and abs(ratio - last_ratio) < 0.03 * (1 - ratio):
            step *= ratio / (1 - ratio)
            values += step
            np.maximum(values, floor, out=values)
            old[...] = values
            moved = ratio = np.inf
        last_moved, last_ratio = moved, ratio
    return False
