"""Where the monotone scheme wants its nodes: from the landmarks, and from a pilot solution."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from ...models.quadrature import gauss_rule, trapezoid_weights
from ...numerics.grading import Grading, smoothed, with_limited_growth
from ...problem import Problem
from ...problem.landmarks import End, Landmarks
from ..core.grid import Grid

Density = Callable[[np.ndarray], np.ndarray]
"""Nodes per unit of the state, on a scale where a factor of e in a distance gets about one."""

EVEN_SHARE, EVEN_SHARE_WITH_FOCUS = 6.0, 2.0
"""On that scale, the nodes that are spread evenly. A focus draws nodes of its own."""
ROOT_SHARE = 0.4
"""The share of an axis in which nodes crowd toward a constraint."""
LEAST_POWER = 0.02
"""Of the distance from a degenerate end. Below it, steps would be lost in rounding."""
VALUE_POWER, MASS_POWER, DENSITY_POWER = 0.4, 0.25, 0.3
"""Nodes follow these powers of |v''|, of g, and of |g''|. The first makes the mean square error of
interpolation least. The others are lower, so that tails keep nodes."""
MOST_PINS = {1: 200, 2: 8, 3: 3}
"""Breaks that get a node of their own, by the number of states."""


def _power(end: End, stops: bool) -> float:
    """The power of the distance in which nodes are even beside a degenerate end.

    Errors there fall like a low power of the first step. A third of it restores second order.
    """
    powers = [1.0]
    if end.trap and end.mass_power > 0:
        powers.append(end.mass_power)
    if stops and not end.trap:
        powers.append(abs(1 - end.push))
    return max(min(powers) / 3, LEAST_POWER)


def _prior_density(marks: Landmarks, stops: Sequence[bool]) -> Density:
    anchors = marks.anchors()

    def density(x: np.ndarray) -> np.ndarray:
        total = np.full(
            x.shape, (EVEN_SHARE_WITH_FOCUS if marks.focus else EVEN_SHARE) / marks.span
        )
        for at, width in anchors:
            total += 1 / (np.abs(x - at) + max(width, 1e-8 * abs(at)))
        for end, stopped in zip(marks.ends, stops, strict=True):
            d = np.abs(x - end.at) + 100 * end.closest
            if end.degenerate:
                total += (d / (d + end.length)) ** _power(end, stopped) / d
            elif not end.is_infinite:
                total += 1 / (d + end.length)
        return total

    return density


def priors_of(problem: Problem, marks: Sequence[Landmarks]) -> list["Axis"]:
    """What the functions alone ask for, along each state."""
    return [
        Axis(own, _prior_density(own, [end.kind == "value" for end in interval.ends]))
        for interval, own in zip(problem.intervals, marks, strict=True)
    ]


def demands_of(
    problem: Problem, grid: Grid, v: np.ndarray, masses: np.ndarray | None, axis: int
) -> list[np.ndarray]:
    """How many nodes each cell of one state asks for, to interpolate v and the distribution."""
    x, cells = grid.axes[axis], grid.cell_sizes()
    steps = np.diff(x)

    def lines(values: np.ndarray) -> np.ndarray:
        return values.swapaxes(0, axis).reshape(x.size, -1)

    def on_cells(values: np.ndarray) -> np.ndarray:
        return (values[1:] + values[:-1]) / 2

    def curvature(values: np.ndarray) -> np.ndarray:
        turns = np.abs(np.diff(np.diff(values, axis=0) / steps[:, None], axis=0))
        rounding = 1e-13 * np.abs(values[1:-1]) / np.minimum(steps[1:], steps[:-1])[:, None]
        inside = np.maximum(turns - rounding, 0).mean(axis=1) / (x[2:] - x[:-2])
        return on_cells(np.concatenate([inside[:1], inside, inside[-1:]]))

    demands = [curvature(lines(v)) ** VALUE_POWER]
    if masses is not None:
        masses = lines(masses / masses.sum()).copy()
        for state, side in problem.outputs.atoms.values():
            # An atom needs no nodes but its own.
            if state == problem.states[axis]:
                masses[-side] = np.minimum(masses[-side], masses[1 - 3 * side])
        marginal = masses.sum(axis=1) / trapezoid_weights([x])
        # Steps beside an infinite density are left to the grading of its end.
        inside = np.minimum(on_cells(x) - x[0], x[-1] - on_cells(x))
        low, high = problem.intervals[axis].first_box
        longest = min(steps[[0, -1]].max(), steps[(x[1:] > low) & (x[:-1] < high)].max())
        damping = inside / (inside + longest + 1e-6 * (high - low))
        # Beyond the first cuts, g is taken in the log of the distance, or a fat tail would get all.
        stretch = 1 + np.abs(on_cells(x) - on_cells(x).clip(low, high)) / (high - low)
        bends = curvature(masses / lines(cells)) * stretch**3
        demands.append((on_cells(marginal) * stretch) ** MASS_POWER / stretch)
        demands.append(bends**DENSITY_POWER / stretch * damping**0.5)
    return demands


def with_pilot(
    prior: "Axis", x: np.ndarray, demands: Sequence[np.ndarray], share: float, shortest: float
) -> Density:
    """The prior's density, and a share for each demand, which is given on the cells of x.

    No demand is followed to a length below the `shortest` share of the state's size.
    """
    middles, steps, span = (x[1:] + x[:-1]) / 2, np.diff(x), x[-1] - x[0]
    if focus := prior.marks.focus:
        near = 1 / (1 + ((middles - focus[0]) / focus[1]) ** 2)
        # v is wanted on the focus alone, but the moments take in all of the mass.
        on_focus = near * np.minimum(demands[0], demands[0][near > near.max() / 2].max())
        demands = [on_focus, *demands[1:]]
    shares = [each / (each @ steps) for each in demands if 0 < each @ steps < np.inf]
    wanted = share * prior.total * sum(shares, 0 * steps) / max(len(shares), 1)
    lengths = np.maximum(
        1 / (wanted + 1 / span), shortest * (np.abs(middles) + prior.marks.scale / 1e3)
    )
    logs = smoothed(np.log(with_limited_growth(middles, lengths, 1.0)), max(x.size / 100, 1.5))
    smooth = PchipInterpolator(middles, np.exp(logs))
    return lambda at: prior.density(at) + 1 / smooth(at.clip(middles[0], middles[-1]))


def _even_in_roots(progress: np.ndarray, ends: Sequence[bool]) -> np.ndarray:
    """Beside a constraint, a control and the mass go like the root of the distance."""
    warped, total = progress.copy(), progress[-1]
    for side in np.flatnonzero(ends):
        depth = total - progress if side else progress
        warped += (1 - 2 * side) * (np.sqrt(depth * (depth + 2 * ROOT_SHARE * total)) - depth)
    return warped - warped[0]


def _distances(least: float, most: float) -> np.ndarray:
    """Ten for each factor of e."""
    return np.exp(np.linspace(np.log(least), np.log(most), 2 + int(10 * np.log(most / least))))


class Axis(Grading):
    """The grading of one state, from a density of nodes."""

    def __init__(
        self,
        marks: Landmarks,
        density: Density,
        more: ArrayLike = (),
        binds: Sequence[bool] = (True, False),
    ) -> None:
        """`binds` says at which ends a constraint, if there is one, holds the state back.

        The density is integrated between points that crowd toward each landmark, and any `more`.
        """
        self.marks, self.density, self.binds = marks, density, binds
        (low, high), span, scale = (end.at for end in marks.ends), marks.span, marks.scale
        parts = [np.linspace(low, high, 201), np.asarray(more)]
        for end in marks.ends:
            least = end.closest if end.degenerate else min(end.length, span) / 10
            least = 1e-11 * max(scale, abs(end.at)) if end.constrains else least
            parts.append(end.at + end.inward * _distances(least, span))
        for at, width in marks.anchors():
            parts += [at + side * _distances(width / 10, span) for side in (-1, 1)]
        table = np.unique(np.concatenate(parts).clip(low, high))
        points, weights = gauss_rule(table, 2)
        progress = np.append(0, np.cumsum(density(points) * weights)[1::2])
        ends = [
            end.constrains and bound and not end.is_infinite
            for end, bound in zip(marks.ends, binds, strict=True)
        ]
        super().__init__(table, _even_in_roots(progress, ends))

    def pins(
        self, cells: int, states: int, thresholds: Sequence[float], apart: float
    ) -> list[float]:
        """Nodes sit on the breaks, and on exit thresholds that are this far `apart` from them."""
        pins = [x.at for x in self.marks.breaks()][: MOST_PINS[states]]
        for place in thresholds:
            pins += [place] * all(abs(place - pin) > apart * abs(pin) for pin in pins)
        # Each piece should have a few cells.
        return sorted(pins[: cells // 3])
