"""The stationary density of a reflected process whose drift and volatility are given on a grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..models.exits import ONE_POINT
from ..models.quadrature import gauss_rule, trapezoid_weights
from .grading import Grading, smoothed

SEVERAL = (
    "There is no one stationary density: mass moves too slowly, or not at all, between parts of "
    "the box."
)
PILOT_CELLS = 64
"""Along each of two states, for a first look at where the mass is."""
STEEPEST = 50.0
"""The log density's largest change over one cell, which stands for no volatility at all."""


class NoDensity(Exception):
    pass


class Motion(NamedTuple):
    """On the unit box."""

    drifts: list[np.ndarray]
    volatilities: list[np.ndarray]
    correlation: np.ndarray


MotionOn = Callable[[Sequence[np.ndarray]], Motion]
"""The motion on a tensor grid."""


def _variance(motion: Motion, steps: np.ndarray) -> np.ndarray:
    least = 2 * np.abs(motion.drifts[0]) * steps / STEEPEST + 1e-300
    return np.maximum(motion.volatilities[0] ** 2, least)


def _on_line(motion_on: MotionOn, x: np.ndarray) -> np.ndarray:
    """With no flux, g is exp(integral of 2 drift / variance) / variance."""
    inner, steps = x[1:-1], np.diff(x)
    points, weights = gauss_rule(inner, 2)
    between = motion_on([points])
    slopes = 2 * between.drifts[0] / _variance(between, steps[1:-1].repeat(2))
    logs = np.append(0, (slopes * weights).cumsum()[1::2])
    logs -= np.log(_variance(motion_on([inner]), steps[1:]))
    g = np.pad(np.exp(logs - logs.max()), 1)
    for end, beside, third in ((0, 1, 2), (-1, -2, -3)):
        # On the end's cell g is taken for a power of the distance, since it may be infinite there.
        near, far = np.abs(x[[beside, third]] - x[end])
        power = np.log((g[third] + 1e-300) / (g[beside] + 1e-300)) / np.log(far / near)
        if power <= -0.999 and g[beside] * near > 1e-12 * g @ trapezoid_weights([x]):
            raise NoDensity(ONE_POINT)
        g[end] = g[beside] * max(2 / (1 + max(power, -0.999)) - 1, 0)
    return g * trapezoid_weights([x])


def _differences(x: np.ndarray) -> tuple[Any, Any, Any]:
    """Central first and second derivatives, and plain second differences inside the range."""
    from scipy.sparse import diags_array

    steps, cells, size = np.diff(x), trapezoid_weights([x]), x.size
    rises = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    per_cell = diags_array(1 / cells)
    bends = diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    return (
        per_cell @ abs(rises.T) @ rises / 2,
        -per_cell @ rises.T @ diags_array(1 / steps) @ rises,
        bends,
    )


def _generator(motion: Motion, axes: Sequence[np.ndarray]) -> Any:
    """Of second order whatever the correlation, and damped where the drift outruns the noise."""
    from scipy.sparse import diags_array, eye_array, kron

    def times(values: np.ndarray) -> Any:
        return diags_array(values.ravel())

    def along(axis: int, matrix: Any) -> Any:
        return kron(*[matrix if k == axis else eye_array(x.size) for k, x in enumerate(axes)])

    parts, firsts = [], []
    for axis, x in enumerate(axes):
        first, second, bends = (along(axis, each) for each in _differences(x))
        drift, half = motion.drifts[axis], motion.volatilities[axis] ** 2 / 2
        cells = np.expand_dims(trapezoid_weights([x]), 1 - axis) + 0 * drift
        flow = np.abs(drift) * cells
        damping = np.abs(drift) / 12 * flow**2 / (flow**2 + (2 * half) ** 2 + 1e-300)
        inner = damping.take(range(1, x.size - 1), axis)
        parts += [times(drift) @ first + times(half) @ second]
        parts += [-times(1 / cells) @ bends.T @ times(inner) @ bends]
        firsts.append(first)
    shared = motion.correlation * motion.volatilities[0] * motion.volatilities[1]
    # A wall pushes along its own state, so on it the mixed derivative vanishes.
    return sum(parts, times(np.pad(shared[1:-1, 1:-1], 1)) @ firsts[0] @ firsts[1])


def settled(
    step: Callable[[np.ndarray], np.ndarray], axes: Sequence[np.ndarray], cells: np.ndarray
) -> np.ndarray:
    """The masses of two states, after some very long implicit steps from two different starts."""
    tilt = np.add.outer(axes[0], 0.618 * axes[1])
    found = []
    for masses in (cells, cells * tilt**2):
        for _ in range(3):
            masses = step(masses)
            masses = masses / masses.sum()
        found.append(masses)
    if not np.abs(found[0] - found[1]).sum() < 1e-6:
        raise NoDensity(SEVERAL)
    return found[0]


def off_the_ends(x: np.ndarray) -> np.ndarray:
    """Where to read the motion, which may have no meaning on an end. Any further inside, a
    volatility that vanishes there would seem to be large beside the first step."""
    low, high = np.clip(1e-6 * np.array([x[1], 1 - x[-2]]), 1e-15, 1e-9)
    return x.clip(low, 1 - high)


def leak_for(motion: Motion) -> float:
    """One over the length of such a step."""
    return 1e-9 * (sum(np.median(abs(b) + s**2) for b, s in zip(*motion[:2], strict=True)) or 1.0)


def _on_plane(motion_on: MotionOn, axes: Sequence[np.ndarray]) -> np.ndarray:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    motion, cells = motion_on(list(map(off_the_ends, axes))), trapezoid_weights(axes)
    shifted = leak_for(motion) * eye_array(cells.size) - _generator(motion, axes).T
    factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.01)
    return settled(lambda masses: factors.solve(masses.ravel()).reshape(cells.shape), axes, cells)


def _joined(*parts: np.ndarray) -> np.ndarray:
    x = np.unique(np.concatenate(parts))
    is_apart = np.diff(x, prepend=-1) > 1e-7 * np.minimum(x, 1 - x) + 1e-14 * x
    return np.append(x[:-1][is_apart[:-1]], 1.0)


def line_nodes(motion_on: MotionOn, x: np.ndarray, degenerate: Sequence[bool]) -> np.ndarray:
    """These, with more where the mass is, and beside the ends where it may be infinitely dense."""
    depths = np.geomspace(1e-11, 0.1, x.size // 2)
    ends = [abs(side - depths) for side in np.flatnonzero(degenerate)]
    pilot = _joined(x[::4], *(each[::4] for each in ends), np.ones(1))
    masses = _on_line(motion_on, pilot)
    progress = np.append(0, np.cumsum(((masses[1:] + masses[:-1]) * np.diff(pilot) ** 0.5) ** 0.4))
    return _joined(x, *ends, np.interp(np.linspace(0, progress[-1], x.size)[1:-1], progress, pilot))


def plane_gradings(motion_on: MotionOn, axes: Sequence[np.ndarray]) -> list[Grading]:
    """A third of the nodes lie as on these axes, and the rest where the mass is."""
    even = np.linspace(0, 1, PILOT_CELLS + 1)
    pilot = [np.interp(even, np.linspace(0, 1, x.size), x) for x in axes]
    masses, found = np.abs(_on_plane(motion_on, pilot)), []
    for axis, x in enumerate(pilot):
        marginal = masses.sum(axis=1 - axis)
        wanted = np.cbrt((marginal[1:] + marginal[:-1]) * np.diff(x) ** 2)
        wanted = smoothed(wanted, 1.5)
        shares = 1 / PILOT_CELLS + 2 * wanted / wanted.sum()
        found.append(Grading.of_shares(x, shares))
    return found


def stationary_masses(motion_on: MotionOn, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The share of the mass around each node. With two states some may be slightly negative."""
    masses = _on_line(motion_on, axes[0]) if len(axes) == 1 else _on_plane(motion_on, axes)
    if masses.max() > masses.sum() / 2:
        raise NoDensity(ONE_POINT)
    return masses / masses.sum()
