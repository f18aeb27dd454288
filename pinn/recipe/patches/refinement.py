"""Where to split. A piece of one state is split across the whole range of the other.

What a patch's units cannot fit shows in the last of Legendre's modes along each state (Mavriplis,
1994). It is weighted by the relative error that it could cause in what the result reports.
"""

from collections.abc import Sequence

import numpy as np

from ....numerics.projection import along_axis
from ..pieces import DIGITS, Pieces
from .density import Stationary, held
from .focus import in_layers, on_the_focus, size_of
from .grid import Grid
from .hjb import Hjb
from .networks import Patchwork
from .operators import Motion
from .value import FLAT, Policy

NEXT_TO_LAST = 0.1
"""The weight of the mode before the last, which alone is seen in a symmetric function."""
OF_THE_SLOPE, OF_THE_DENSITY = 0.05, 0.1
"""The weights of the last modes of v's slope, from which controls are read, and of g."""
OF_THE_MASS = 0.3
"""Along a curved exit boundary, most of its errors cancel."""
OF_A_BORDER = 0.02
"""Of the mass on a piece that holds the edge of an impulse or a push."""
TO_BLAME = 10.0
"""Times the last mode of the next piece toward the focus."""
WORST = 0.03
"""A piece is split if its error is above the goal, and above this share of the largest."""
AT_A_CORNER, TOWARD_A_CORNER = 5.0, np.array([1 / 25, 1 / 5])
"""A piece on an end or a break that has so many times its neighbour's error is split toward it."""
SHORTEST = {False: 1e-8, True: 1e-5}
"""Of a piece that is split, over the length on which the model varies there. It is longer if
controls are read from the slope, which rounding would spoil."""
FULL = 0.85
"""With this share of the most points, another round would gain too little."""


def last_mode(grid: Grid, axis: int, values: np.ndarray) -> np.ndarray:
    """Its size on each piece and line."""
    before, last = np.moveaxis(grid.axes[axis].units.modes[-2:] @ grid.by_piece(axis, values), 1, 0)
    return np.hypot(last, NEXT_TO_LAST * before)


def _sums(grid: Grid, axis: int, values: np.ndarray) -> np.ndarray:
    """On each piece and line."""
    return grid.by_piece(axis, values).sum(axis=1)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the lines of each piece."""
    return (values * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-300)


def _with_moments(hjb: Hjb, value: Patchwork, policy: Policy) -> list[np.ndarray]:
    """The sizes of the masses, and of their terms in each moment. Each adds up to one."""
    assert isinstance(value.masses, np.ndarray)
    given = {**hjb.points, **hjb.derivatives(value.v, value.viscosity), **policy.chosen}
    functions = [hjb.problem.evaluate(x, given) for x in hjb.problem.outputs.under_g()]
    functions += [np.ones(1), *(hjb.nodes[x] for x in hjb.problem.states)]
    terms = (np.abs(np.nan_to_num(x, posinf=0, neginf=0) * value.masses) for x in functions)
    return [x / x.sum() for x in terms if x.any()]


def _at_stake(grid: Grid, axis: int, terms: Sequence[np.ndarray]) -> np.ndarray:
    """The share of any moment that an error in the flow across each piece could misplace."""
    shares = np.array([_sums(grid, axis, x).sum(axis=1) for x in terms])
    below, above = shares.cumsum(axis=1), shares[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.minimum(below, above).max(axis=0)


def _along_paths(
    hjb: Hjb,
    motion: Motion,
    mode: np.ndarray,
    times: np.ndarray,
    stops: np.ndarray,
    axis: int,
    most: float,
) -> np.ndarray:
    """A mode on each piece, times the flow of the paths that pass it. They spend these times at the
    points, but where they stop that is the flow that arrives. The `most` of them can pass."""
    grid = hjb.grid
    lengths = grid.along(axis, grid.axes[axis].lengths)
    rates = np.abs(motion.discount + motion.death) + np.abs(motion.drift[axis]) / lengths
    rates = np.where(stops, 1.0, rates + motion.diffusion[axis] / lengths**2)
    flows = _sums(grid, axis, np.abs(times) * rates)
    return _mean(mode, flows) * flows.sum(axis=1).clip(0, most)


def _of_value(
    hjb: Hjb, value: Patchwork, policy: Policy, visits: np.ndarray, axis: int
) -> np.ndarray:
    """On the focus itself, and where its paths go. `visits` are their discounted times."""
    focus, mode = on_the_focus(hjb), last_mode(hjb.grid, axis, value.v)
    near = np.sqrt((mode**2 * _sums(hjb.grid, axis, focus)).sum(axis=1))
    found = np.maximum(near, _along_paths(hjb, policy.motion, mode, visits, value.stops, axis, 1.0))
    return found / size_of(hjb, value.v)


def _in_layers(hjb: Hjb, value: Patchwork, axis: int) -> np.ndarray:
    """There v's error is relative to its own size."""
    sizes = np.abs(hjb.grid.by_piece(axis, value.v)).max(axis=(1, 2)) + FLAT * size_of(hjb, value.v)
    return in_layers(hjb, axis) * last_mode(hjb.grid, axis, value.v).max(axis=1) / sizes


def _of_mass(hjb: Hjb, policy: Policy, people: Stationary, axis: int) -> np.ndarray:
    """The mass is the entrants' flow times their lifetimes, which an exit boundary decides."""
    assert people.lifetimes is not None
    mode, stops = last_mode(hjb.grid, axis, people.lifetimes), people.arrivals != 0
    # A boundary that falls on an edge shows only as a kink there.
    own = hjb.grid.axes[axis]
    slopes = hjb.grid.by_piece(axis, along_axis(axis, own.slopes, people.lifetimes))
    kinks = np.abs(slopes[1:, 0] - slopes[:-1, -1]) * ~own.is_corner[1:-1, None]
    weights = own.weights.reshape(own.pieces.size, -1)
    mode[1:] = np.maximum(mode[1:], kinks * weights[1:, :1])
    mode[:-1] = np.maximum(mode[:-1], kinks * weights[:-1, -1:])
    times = people.masses + people.arrivals
    flows = _along_paths(hjb, policy.motion, mode, times, stops, axis, people.inflow)
    return OF_THE_MASS * flows / people.masses.sum()


def _of_slope(
    hjb: Hjb,
    value: Patchwork,
    policy: Policy,
    visits: np.ndarray,
    terms: Sequence[np.ndarray],
    axis: int,
) -> np.ndarray:
    """On the focus, and where the mass is. A control of a volatility reads the curvature."""
    grid, own, focus = hjb.grid, hjb.grid.axes[axis], on_the_focus(hjb)
    span, count = grid.along(axis, hjb.agents.span(axis, own.x)), own.units.count
    lengths = own.lengths.reshape(own.pieces.size, -1).mean(axis=1, keepdims=True)
    derivative, least, errors = value.v, FLAT * np.abs(value.v), last_mode(grid, axis, value.v)
    for _ in range(1 + (hjb.choices.rows[axis][1] is not None)):
        derivative, errors = (
            along_axis(axis, own.slopes, derivative),
            errors * 2 * count / lengths,
        )
        sizes = _sums(grid, axis, np.abs(derivative) + least / span) / count
        least = np.abs(derivative) / 10 + least / span
    errors = (errors / (sizes + sizes.mean(axis=1, keepdims=True) / 10 + 1e-300)).clip(0, 1)
    found = np.sqrt((errors**2 * _sums(grid, axis, focus)).sum(axis=1))
    # The curvature on the focus is no better than that where its paths go.
    if hjb.choices.rows[axis][1] is not None:
        along = _along_paths(hjb, policy.motion, errors, visits, value.stops, axis, 1.0)
        found = np.maximum(found, along / 10)
    if terms:
        masses = _sums(grid, axis, np.sum(terms, axis=0))
        found = np.maximum(found, _mean(errors, masses) * _at_stake(grid, axis, terms))
    return OF_THE_SLOPE * found


def of_density(
    grid: Grid, masses: np.ndarray, is_held: np.ndarray, terms: Sequence[np.ndarray], axis: int
) -> np.ndarray:
    """The mass that is out of place on each piece; and that which an error in the marginal density
    would move from one side of the piece to the other, as across a barrier.

    That is of second order in the last mode.
    """
    own = grid.axes[axis]
    in_t = (masses / grid.along(axis, own.weights / own.lengths)).swapaxes(0, axis)
    outer, inner = own.on_edges
    in_t[outer] = np.where(is_held.swapaxes(0, axis)[outer], in_t[inner], in_t[outer])
    in_t = in_t.swapaxes(0, axis)
    sizes = _sums(grid, axis, np.abs(masses)) + 1e-300
    shares = np.max([_sums(grid, axis, x) for x in terms], axis=0)
    local = (last_mode(grid, axis, in_t) / sizes * shares).sum(axis=1)
    before, last = own.units.modes[-2:] @ grid.by_piece(axis, in_t).sum(axis=2).T
    marginal = np.hypot(last, NEXT_TO_LAST * before) / sizes.sum(axis=1)
    return np.maximum(
        OF_THE_DENSITY * local, marginal.clip(0, 1) ** 2 * _at_stake(grid, axis, terms)
    )


def _of_borders(grid: Grid, acts: np.ndarray, masses: np.ndarray, axis: int) -> np.ndarray:
    """The edge of an action is placed only to the nearest point, which misplaces the mass there."""
    is_used = grid.by_piece(axis, acts.max(axis=0))
    has_border = is_used.max(axis=1) & ~is_used.min(axis=1)
    has_border[1:] |= is_used[1:, 0] < is_used[:-1, -1]
    has_border[:-1] |= is_used[:-1, -1] < is_used[1:, 0]
    return OF_A_BORDER * (_sums(grid, axis, np.abs(masses)) * has_border).sum(axis=1) / masses.sum()


def _with_neighbours(hjb: Hjb, value: Patchwork, errors: np.ndarray, axis: int) -> np.ndarray:
    """A piece beyond the focus passes what it cannot fit on to the next, however few paths come."""
    modes, found = last_mode(hjb.grid, axis, value.v).mean(axis=1), errors.copy()
    edges, (low, high) = hjb.grid.axes[axis].pieces.edges, hjb.problem.intervals[axis].focus
    for outer, inner, is_beyond in (
        (np.s_[:-1], np.s_[1:], edges[1:-1] <= low),
        (np.s_[1:], np.s_[:-1], edges[1:-1] >= high),
    ):
        is_to_blame = is_beyond & (modes[outer] > TO_BLAME * modes[inner])
        found[outer] = np.maximum(found[outer], is_to_blame * errors[inner])
    return found


def _may_split(hjb: Hjb, axis: int) -> np.ndarray:
    pieces = hjb.grid.axes[axis].pieces
    shortest = SHORTEST[hjb.agents.is_steered[axis]] * hjb.agents.span(axis, pieces.edges[1:])
    return pieces.widths > np.maximum(shortest, 1e3 * DIGITS * np.abs(pieces.edges[1:]))


def errors_of(
    hjb: Hjb, value: Patchwork, policy: Policy, visits: np.ndarray, people: Stationary | None
) -> tuple[list[np.ndarray], float]:
    """On each piece of each state, if it may be split; and the largest that is v's own."""
    all_terms, found, largest = _with_moments(hjb, value, policy) if people else [], [], 0.0
    if people:
        all_terms.append(people.by_wells / people.by_wells.sum())
    for axis, is_steered in enumerate(hjb.agents.is_steered):
        # An atom needs no piece but its edge.
        is_held = held(hjb, policy.motion, axis)
        # Nor can any piece resolve the spikes in which a push leaves its mass.
        is_held |= np.broadcast_to(policy.motion.is_pushed, value.viscous.shape)[axis]
        terms = [x * ~is_held for x in all_terms]
        parts = [_of_value(hjb, value, policy, visits, axis)]
        largest = np.maximum(largest, parts[0].max())
        parts.append(_in_layers(hjb, value, axis))
        if is_steered:
            slopes = _of_slope(hjb, value, policy, visits, terms, axis)
            parts.append(_with_neighbours(hjb, value, slopes, axis))
        if people:
            parts.append(of_density(hjb.grid, people.masses, is_held, terms, axis))
        if people and len(value.acts):
            parts.append(_of_borders(hjb.grid, value.acts, people.masses, axis))
        if people and people.lifetimes is not None:
            parts.append(_of_mass(hjb, policy, people, axis))
        found.append(
            np.nan_to_num(np.max(parts, axis=0), nan=1.0, posinf=1.0) * _may_split(hjb, axis)
        )
    return found, float(largest)


def split(grid: Grid, errors: Sequence[np.ndarray], goal: float, most_points: int) -> list[Pieces]:
    """The pieces that make the most error for their points are split first, as far as those go."""
    least = max(goal, WORST * max(x.max() for x in errors))
    counts = np.array([x.pieces.size for x in grid.axes])
    most = most_points / grid.size * counts.prod()
    wanted = [
        (error * counts[axis], axis, k)
        for axis, own in enumerate(errors)
        for k, error in enumerate(own)
        if error > least and counts.prod() < FULL * most
    ]
    places: list[list[float]] = [[] for _ in grid.axes]
    for _, axis, k in sorted(wanted, reverse=True):
        (pieces, corners), shares = (
            (grid.axes[axis].pieces, grid.axes[axis].is_corner),
            np.array([0.5]),
        )
        if (
            corners[k] != corners[k + 1]
            and errors[axis][k] > AT_A_CORNER * errors[axis][k + (1 if corners[k] else -1)]
        ):
            shares = TOWARD_A_CORNER if corners[k] else 1 - TOWARD_A_CORNER
        if (counts[axis] + shares.size) * counts.prod() / counts[axis] <= most:
            counts[axis] += shares.size
            places[axis] += pieces.place(shares)[k].tolist()
    return [x.pieces.with_edges(own) for x, own in zip(grid.axes, places, strict=True)]
