"""Paths of the states, compiled: Euler's steps for the noise, and Heun's for the drift.

The motion is read from tables at a solution's nodes, and is multilinear between them. A wall
pushes by as much as the Brownian bridge of a step passes it, as in `numerics.paths.step`.
"""

from typing import NamedTuple

import numpy as np

from ..fd.core.kernels import kernel

DONE, DIED, MET_A_WALL, ACTS = -1, -2, -3, -4
"""Why a path has stopped. A number from zero on is that of the model's jump which has come."""
CHANGE = 0.04
"""The share of a step's move by which it may differ, were the motion read where it ends. The bias
of a mean is then of the order of its square."""
OF_A_RATE = 1e-3
"""Likewise for the chance of a jump, or else for its rate as a share of itself."""
NEAREST, BRIEF, SHORTEST, SHRINK = 1e-3, 0.1, 1e-6, 0.7
"""Where the motion jumps, or goes like a root, no step is short enough. It is enough there to move
by the first share of the focus, in the second share of a usual step. No step is shorter than the
third share of the whole time. Steps are tried in the last ratio."""


class Tables(NamedTuple):
    """Most have a row for each node, in C order."""

    axes: np.ndarray
    """A row of nodes for each continuous state, padded to one length."""
    sizes: np.ndarray
    spans: np.ndarray
    cells: np.ndarray
    """For each state: the cells at even places across its span, from which a search starts."""
    strides: np.ndarray
    motion: np.ndarray
    """The drifts, the volatilities, the correlations (01, 02, 12) and then the rates: of the
    switches, of death, and of the model's jumps."""
    shifts: np.ndarray
    """What each switch adds to the number of the regime."""
    steps: np.ndarray
    """In time. Each is zero until a path first comes there."""
    reaches: np.ndarray
    """Along each state, the furthest that a step may go."""
    walls: np.ndarray
    """(nodes, states, sides), as is `stops`."""
    stops: np.ndarray
    acts: np.ndarray


class Agents(NamedTuple):
    """With a row for each path."""

    places: np.ndarray
    regimes: np.ndarray
    clocks: np.ndarray
    events: np.ndarray
    recorded: np.ndarray
    """The number of dates so far."""


@kernel(inline="always", error_model="numpy")
def _read(
    tables: Tables,
    x: np.ndarray,
    regime: int,
    shares: np.ndarray,
    row: np.ndarray,
) -> int:
    """Fills the row with the motion at a point, and returns the nearest node."""
    first = nearest = regime
    for k in range(x.size):
        place = (x[k] - tables.spans[k, 0]) / tables.spans[k, 1] * (tables.cells.shape[1] - 3)
        bucket = int(min(max(place + 1, 0), tables.cells.shape[1] - 2))
        cell, high = tables.cells[k, bucket], tables.cells[k, bucket + 1]
        while cell < high:
            middle = (cell + high + 1) >> 1
            cell, high = (middle, high) if tables.axes[k, middle] <= x[k] else (cell, middle - 1)
        low = tables.axes[k, cell]
        shares[k] = min(max((x[k] - low) / (tables.axes[k, cell + 1] - low), 0), 1)
        first += cell * tables.strides[k]
        nearest += (cell + (shares[k] > 0.5)) * tables.strides[k]
    for j in range(row.size):
        row[j] = 0.0
    for corner in range(1 << x.size):
        weight, node = 1.0, first
        for k in range(x.size):
            is_above = corner >> k & 1
            weight *= shares[k] if is_above else 1 - shares[k]
            node += is_above * tables.strides[k]
        for j in range(row.size):
            row[j] += weight * tables.motion[node, j]
    return nearest


@kernel(error_model="numpy")
def _is_short(
    tables: Tables, x: np.ndarray, regime: int, here: np.ndarray, dt: float, brief: float
) -> bool:
    """Whether the motion `here` hardly changes within two such steps, along any state."""
    count = x.size
    moves = np.abs(here[:count]) * dt + np.abs(here[count : 2 * count]) * np.sqrt(dt)
    if (moves > tables.reaches).any():
        return False
    there, shares = np.zeros(here.size), np.zeros(count)
    for k in range(count):
        if dt <= brief and moves[k] <= NEAREST * tables.spans[k, 1]:
            continue
        for far in (-2.0, -1.0, 1.0, 2.0) if here[count + k] else (0.5, 1.0, 1.5, 2.0):
            y = x.copy()
            y[k] += far * np.copysign(moves[k], here[k])
            _read(tables, y, regime, shares, there)
            changes = np.abs(there - here) / max(abs(far), 1)
            errors = changes[:count] * dt + changes[count : 2 * count] * np.sqrt(dt)
            # Another state may be at rest here, and is then judged by its range.
            least = CHANGE * tables.spans[:, 1] * moves[k] / tables.spans[k, 1]
            if (errors > CHANGE * np.maximum(moves, least)).any():
                return False
            if (changes[2 * count : 2 * count + 3] > CHANGE).any():
                return False
            rates = changes[2 * count + 3 :]
            if ((rates * dt > OF_A_RATE) & (rates > OF_A_RATE * here[2 * count + 3 :])).any():
                return False
    return True


@kernel()
def _step_at(tables: Tables, node: int, regime: int, whole: float, brief: float) -> float:
    x, dt = np.zeros(tables.sizes.size), whole
    for k in range(x.size):
        x[k] = tables.axes[k, node // tables.strides[k] % tables.sizes[k]]
    while dt > SHORTEST * whole and not _is_short(
        tables, x, regime, tables.motion[node], dt, brief
    ):
        dt *= SHRINK
    return dt


@kernel()
def _usual_step(tables: Tables, whole: float) -> float:
    """The median along the diagonal of the focus, in the first regime."""
    steps = np.zeros(9)
    for j in range(steps.size):
        cells = tables.cells[:, (j + 1) * tables.cells.shape[1] // (steps.size + 1)]
        steps[j] = _step_at(tables, (cells * tables.strides).sum(), 0, whole, whole)
    return float(np.median(steps))


@kernel()
def _correlate(shocks: np.ndarray, a: float, b: float, c: float) -> None:
    """By the Cholesky factor of the correlations (01, 02, 12)."""
    own = np.sqrt(max(1 - a * a, 1e-16))
    if shocks.size > 2:
        mixed = (c - a * b) / own
        rest = np.sqrt(max(1 - b * b - mixed * mixed, 0.0))
        shocks[2] = b * shocks[0] + mixed * shocks[1] + rest * shocks[2]
    shocks[1] = a * shocks[0] + own * shocks[1]


@kernel(error_model="numpy")
def advance(
    tables: Tables,
    agents: Agents,
    active: np.ndarray,
    end: float,
    times: np.ndarray,
    panel: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Moves the `active` paths until the `end` or an event, and records them at the `times`.

    `panel` is (paths, times, the continuous states and then the regime).
    """
    count, columns = tables.sizes.size, tables.motion.shape[1]
    rates, shares = 2 * count + 3, np.zeros(count)
    row, later = np.zeros(columns), np.zeros(count)
    x, moved, shocks = np.zeros(count), np.zeros(count), np.zeros(count)
    brief = BRIEF * _usual_step(tables, times[-1])
    for path in active:
        x[:] = agents.places[path]
        regime, t, date = agents.regimes[path], agents.clocks[path], agents.recorded[path]
        event, hazard, has_moved = DONE, rng.standard_exponential(), False
        while event == DONE:
            node = _read(tables, x, regime, shares, row)
            if has_moved and tables.acts[node]:
                event = ACTS
                break
            if date < times.size and t >= times[date]:
                for k in range(count):
                    panel[path, date, k] = x[k]
                panel[path, date, count], date = regime, date + 1
            if t >= end:
                break
            stop, total = min(end, times[date]) if date < times.size else end, 0.0
            for j in range(rates, columns):
                total += row[j]
            if not tables.steps[node]:
                tables.steps[node] = _step_at(tables, node, regime, times[-1], brief)
            dt = min(tables.steps[node], stop - t)
            has_jumped = total * dt > hazard
            dt, hazard = (hazard / total, 0.0) if has_jumped else (dt, hazard - total * dt)
            t, has_moved = stop if dt == stop - t else t + dt, True
            for k in range(count):
                shocks[k] = rng.standard_normal() if row[count + k] else 0.0
            if count > 1 and (row[rates - 3] or row[rates - 2] or row[rates - 1]):
                _correlate(shocks, row[rates - 3], row[rates - 2], row[rates - 1])
            for k in range(count):
                moved[k] = x[k] + row[k] * dt + row[count + k] * np.sqrt(dt) * shocks[k]
            _read(tables, moved, regime, shares, later)
            for k in range(count):
                move = moved[k] - x[k] + (later[k] - row[k]) * dt / 2
                swing = abs(move)
                if row[count + k]:
                    swing = np.sqrt(
                        move**2 + 2 * row[count + k] ** 2 * dt * rng.standard_exponential()
                    )
                up = max((swing - move) / 2 - (x[k] - tables.walls[node, k, 0]), 0.0)
                down = max((swing + move) / 2 - (tables.walls[node, k, 1] - x[k]), 0.0)
                x[k] += move + up - down
                for side, push in enumerate((up, down)):
                    if push > 0 and (tables.stops[node, k, side] or not row[count + k]):
                        x[k] = tables.walls[node, k, side]
                        event = MET_A_WALL if tables.stops[node, k, side] else event
            if has_jumped and event == DONE:
                kind, drawn, hazard = 0, total * rng.random(), rng.standard_exponential()
                while rates + kind < columns - 1 and drawn >= row[rates + kind]:
                    kind, drawn = kind + 1, drawn - row[rates + kind]
                if kind < tables.shifts.size:
                    regime += tables.shifts[kind]
                else:
                    event = DIED if kind == tables.shifts.size else kind - tables.shifts.size - 1
        agents.places[path], agents.regimes[path], agents.clocks[path] = x, regime, t
        agents.events[path], agents.recorded[path] = event, date
