"""Paths of a diffusion, many at once, by Euler's steps with walls, switches and killing.

Arrays have a row for each path, and where it applies, a column for each continuous state.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

Correlations: TypeAlias = Mapping[tuple[int, int], np.ndarray]
"""At each of some points, by the places of two states. A pair that is left out has none."""

STEPS_PER_SAMPLE = 4
"""Steps so close together tell little more than one does."""


def mixing(correlations: Correlations) -> tuple[list[int], np.ndarray]:
    """The states that take part, and at each point the Cholesky factor of their matrix."""
    states = sorted(set[int]().union(*correlations))
    values = np.array(list(correlations.values()))
    values = values[:, :1] if (values == values[:, :1]).all() else values
    # A hair more on the diagonal lets a correlation be exactly one.
    matrices = np.tile(np.eye(len(states)) * (1 + 1e-8), (values.shape[1], 1, 1))
    for (i, j), x in zip(correlations, values, strict=True):
        matrices[:, states.index(j), states.index(i)] = x
    return states, np.linalg.cholesky(matrices)


def correlated(shocks: np.ndarray, correlations: Correlations) -> np.ndarray:
    if not correlations:
        return shocks
    (states, factors), mixed = mixing(correlations), shocks.copy()
    own = shocks[:, states]
    mixed[:, states] = (
        own @ factors[0].T if len(factors) == 1 else (factors @ own[..., None])[..., 0]
    )
    return mixed


def step(
    x: np.ndarray,
    shift: np.ndarray,
    spread: np.ndarray,
    correlations: Correlations,
    walls: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The points after a step, and the push of each wall, shaped (paths, states, sides).

    `shift` is drift dt and `spread` is volatility sqrt(dt). A wall pushes by as much as the
    Brownian bridge between the two points passes it, which is exact for a steady motion (Lépingle,
    1995). So a path has met a wall if its push is positive. An infinite wall is none.
    """
    move = shift + spread * correlated(rng.standard_normal(x.shape), correlations)
    pushes = np.zeros((*x.shape, 2))
    if any(np.isfinite(wall).any() for wall in walls):
        swing = np.sqrt(move**2 + 2 * spread**2 * rng.standard_exponential(x.shape))
        pushes[..., 0] = np.maximum((swing - move) / 2 - (x - walls[0]), 0)
        pushes[..., 1] = np.maximum((swing + move) / 2 - (walls[1] - x), 0)
    return x + move + pushes[..., 0] - pushes[..., 1], pushes


def first_jump(
    rates: list[np.ndarray], dt: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The steps, cut short at a jump; and the place of that jump's rate, or -1."""
    if not rates:
        return dt, np.full(dt.size, -1)
    totals = np.cumsum(rates, axis=0)
    waits = rng.exponential(size=dt.size) / (totals[-1] + 1e-300)
    which = (totals < rng.random(dt.size) * totals[-1]).sum(axis=0)
    return np.minimum(waits, dt), np.where(waits < dt, which, -1)


class Motion(NamedTuple):
    """What holds at the points of some paths."""

    dt: np.ndarray
    drift: np.ndarray
    volatility: np.ndarray
    correlations: Correlations
    walls: tuple[np.ndarray, np.ndarray]
    stops: np.ndarray
    """Whether each wall ends a path, shaped as the pushes are."""
    jumps: list[tuple[np.ndarray, int, float]]
    """Each with its rate, the column that it sets, and that column's new value."""
    death: np.ndarray | None
    other_rates: Sequence[np.ndarray] = ()
    """Of the jumps that the process makes by itself, in `after_a_step`."""


class Process(Protocol):
    """Its points have a column for each continuous state, and then one for each regime."""

    def motion(self, points: np.ndarray) -> Motion: ...

    def observed(self) -> Mapping[str, np.ndarray]:
        """At the points whose motion was last asked for."""

    def after_a_step(
        self, points: np.ndarray, jumped: np.ndarray, pushes: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
        """Which paths end, and any counts along each. It may move the points. `jumped` has the
        place among the `other_rates` of the jump that has come."""

    def entering(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Where paths that have ended start again; None if they go on where they are."""


def time_integrals(
    process: Process, points: np.ndarray, steps: range, stride: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Along each path: the integral of what is observed, the time as "mass", and the "exits".

    The steps below zero are to settle in. Each is `stride` times as long as the process says.
    """
    sums = defaultdict(lambda: np.zeros(len(points)), exits=np.zeros(len(points)))
    for k in steps:
        motion = process.motion(points)
        rates = [*(x[0] for x in motion.jumps), *([] if motion.death is None else [motion.death])]
        own, rates = len(rates), [*rates, *motion.other_rates]
        dt, jumped = first_jump(rates, stride * motion.dt, rng)
        if k >= 0 and k % STEPS_PER_SAMPLE == 0:
            for name, values in {**process.observed(), "mass": np.ones(dt.size)}.items():
                sums[name] += STEPS_PER_SAMPLE * dt * np.nan_to_num(values, posinf=0, neginf=0)
        x = points[:, : motion.drift.shape[1]]
        shift, spread = motion.drift * dt[:, None], motion.volatility * np.sqrt(dt)[:, None]
        x[:], pushes = step(x, shift, spread, motion.correlations, motion.walls, rng)
        for number, (_, column, value) in enumerate(motion.jumps):
            points[jumped == number, column] = value
        ended, counts = process.after_a_step(points, jumped - own, pushes, rng)
        ended |= (jumped == len(motion.jumps)) & (motion.death is not None)
        for name, values in counts.items() if k >= 0 else ():
            sums[name] += values
        if ended.any() and (entrants := process.entering(ended.sum(), rng)) is not None:
            sums["exits"] += ended * (k >= 0)
            points[ended] = entrants
    return sums
