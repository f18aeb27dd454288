"""Shots for the Brunnermeier-Sannikov model: Dormand-Prince 5(4) in Numba.

The state at t = log eta is (log premium, q_slope, log theta, theta_slope, log(f (eta s_eta)^2)).
Reference: Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4-5.
"""

from typing import Any

import numpy as np

from ...models import bs
from ..core import compiled
from ..core.kernels import kernel

MAX_STEPS = 60_000
PRICE_PEAKED, THETA_FLATTENED, RAN_AWAY, RAN_OUT = range(4)
Q_SLOPE, THETA_SLOPE, CAP = 1, 3, 5

_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_TIMES = _STAGES.sum(axis=1)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

compiled.allow(bs.price_discriminant, bs.q_low, bs.expert_advantage, bs.dividend_yield, bs.dynamics)


@kernel(error_model="numpy")
def rates(p: Any, t: float, y: np.ndarray, out: np.ndarray) -> None:
    """dy/dt in out[:5]; out[CAP] is positive while experts hold less than all capital."""
    local = bs.dynamics(p, np.exp(max(t, -200.0)), np.exp(y[0]), y[Q_SLOPE], y[THETA_SLOPE])
    out[0], out[1] = y[Q_SLOPE], local.q_slope_rate
    out[2], out[3] = -y[THETA_SLOPE], local.theta_slope_rate
    out[4], out[CAP] = local.density_rate, 1 - local.uncapped_psi


@kernel(error_model="numpy")
def _step(p: Any, t: float, y: np.ndarray, h: float, k: np.ndarray, new: np.ndarray) -> float:
    """One step from k[0] = rates(t, y) into `new`; returns the scaled error estimate."""
    for stage in range(1, 7):
        for i in range(5):
            total = 0.0
            for earlier in range(stage):
                total += _STAGES[stage, earlier] * k[earlier, i]
            new[i] = y[i] + h * total
        rates(p, t + _TIMES[stage] * h, new, k[stage])
    error = 0.0
    for i in range(5):
        total = 0.0
        for stage in range(7):
            total += _ERROR[stage] * k[stage, i]
        error += (h * total / (1 + abs(y[i]) * (i in (Q_SLOPE, THETA_SLOPE)))) ** 2
    return np.sqrt(error)


@kernel(error_model="numpy")
def _step_to_zero(
    p: Any, t: float, y: np.ndarray, h: float, k: np.ndarray, new: np.ndarray, event: int
) -> float:
    """Shorten a step so that it ends just past the zero of a slope, or of the cap's slack."""
    short = 0.0
    for _ in range(42):
        middle = (short + h) / 2
        _step(p, t, y, middle, k, new)
        if (k[6, CAP] if event == CAP else new[event]) > 0:
            short = middle
        else:
            h = middle
    _step(p, t, y, h, k, new)
    return h


@kernel(error_model="numpy")
def shoot(
    p: Any, start: float, first: np.ndarray, tolerance: float, log_ceiling: float, path: np.ndarray
) -> tuple[int, int, float]:
    """Integrate until q' or theta' reaches zero, writing rows of (t, state) to `path`.

    Returns the outcome, the number of rows and the t at which psi reached one.
    """
    k, new = np.empty((7, 6)), np.empty(5)
    t, y, h, t_cap, rows = start, first.copy(), 1e-3, np.nan, 1
    path[0, 0], path[0, 1:] = t, y
    rates(p, t, y, k[0])
    for _ in range(path.shape[0] - 1):
        h = min(h, -t / 2)
        if h < 1e-14 or y[0] > log_ceiling:
            return RAN_AWAY, rows, t_cap
        error = _step(p, t, y, h, k, new) / tolerance
        if not error <= 1:
            h *= max(0.2, 0.9 * error**-0.2) if np.isfinite(error) else 0.2
            continue
        taken, outcome = h, -1
        if k[0, CAP] > 0 >= k[6, CAP]:
            taken = _step_to_zero(p, t, y, taken, k, new, CAP)
            t_cap = t + taken
        for event, ending in ((Q_SLOPE, PRICE_PEAKED), (THETA_SLOPE, THETA_FLATTENED)):
            if new[event] <= 0:
                taken, outcome = _step_to_zero(p, t, y, taken, k, new, event), ending
        if not np.isfinite(new.sum()):
            return RAN_AWAY, rows, t_cap
        t += taken
        for i in range(5):
            y[i] = path[rows, i + 1] = new[i]
        for i in range(6):
            k[0, i] = k[6, i]
        path[rows, 0] = t
        rows += 1
        if outcome >= 0:
            return outcome, rows, t_cap
        h *= min(5.0, 0.9 * (error + 1e-10) ** -0.2)
    return RAN_OUT, rows, t_cap


@kernel(error_model="numpy")
def states_at(p: Any, path: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The state at any times, each by one step from the row before it."""
    k, states = np.empty((7, 6)), np.empty((times.size, 5))
    rows = np.searchsorted(path[:, 0], times, side="right") - 1
    for i in range(times.size):
        t, y = path[max(rows[i], 0), 0], path[max(rows[i], 0), 1:]
        rates(p, t, y, k[0])
        _step(p, t, y, times[i] - t, k, states[i])
    return states
