"""What a residual could do to v from further out than any path that was drawn.

There a candidate may leave a solution of the HJB that is not the true one. Along a line, the
discounted time spent at each place has a closed form if the motion changes slowly.
"""

from contextlib import suppress

import numpy as np

from ....models import CannotJudge, InputError
from ....models.quadrature import running_integral
from ..scattered.derivatives import Smooth
from ..scattered.equations import Equations

SEEN, NODES, MOST_LINES = 20, 60, 24
"""Nodes of a line up to where paths went, and in all."""


def _along(
    equations: Equations, v: Smooth, axis: int, side: int, farthest: float, regime: int
) -> float:
    in_logs, edge = equations.is_geometric[axis], equations.focus[side, axis]
    start, stop = np.log([edge, farthest]) if in_logs and edge else (edge, farthest)
    if not (reach := abs(stop - start)):
        return 0.0
    d, outward = reach * np.arange(NODES) / SEEN, 2 * side - 1
    x, own = np.tile(equations.focus.mean(axis=0), (NODES, 1)), np.full(NODES, regime)
    x[:, axis] = np.exp(start + outward * d) if in_logs and edge else start + outward * d
    at, unit = v(x, 2), x[:, axis] if in_logs and edge else 1.0
    motion = equations.motion(x, own, at)
    gaps = equations.hjb(motion, own, at).gap
    variance = (motion.volatility[:, axis] / unit) ** 2
    drift = outward * (motion.drift[:, axis] / unit - variance / 2 * bool(in_logs and edge))
    root = np.sqrt(drift**2 + 2 * variance * motion.rate.clip(0)) + 1e-300
    fading = np.where(drift > 0, 2 * motion.rate / (drift + root), (root - drift) / variance)
    times = np.exp(-running_integral(np.nan_to_num(fading, nan=1e9).clip(0, 1e9), d)) / root
    # Past a residual as large as the terms themselves, the candidate's policy means nothing.
    is_lost = np.abs(gaps) > np.abs(motion.payoff) + np.abs(motion.rate * at.value[regime])
    counts = np.logical_and.accumulate(~(is_lost | motion.runaway))
    counts = np.append(True, counts[:-1]) & ~motion.runaway
    return float(abs(np.nansum((times * gaps * counts)[SEEN:])) * d[1])


def unseen_tails(
    equations: Equations, v: Smooth, visited: np.ndarray, rng: np.random.Generator
) -> float:
    """On the edge of the focus. `visited` has the least and the most of each state on the paths."""
    model, found = equations.model, [0.0]
    ends = rng.permutation(len(model.cut_ends))
    for k in ends[:MOST_LINES]:
        (state, side), regime = model.cut_ends[k], int(rng.integers(len(equations.regimes)))
        axis = model.continuous.index(state)
        with suppress(InputError, CannotJudge):
            found.append(_along(equations, v, axis, side, visited[side, axis], regime))
    return float(np.linalg.norm(found) * max(ends.size / MOST_LINES, 1) ** 0.5)
