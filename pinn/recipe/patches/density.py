"""Training g under a given motion: (A - death)' masses + entrants = 0, with the HJB's own A."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from ....models import exits as reasons
from ....models.declared.cuts import escape
from ....numerics.projection import along_axes, edge
from ..graphs import reached
from .hjb import Hjb, Rows
from .linear import Factors
from .operators import Motion

NO_LOSS = 1e-9
"""Of the usual flow of value. Where staying loses less, v is the exit value only by rounding."""
LEAK = 1e-9
"""Of each row's size: a rate of death at which paths settle in a well, and reach no other."""
MOST_WELLS, LEAST_WELL = 12, 1e-5
"""A well counts if so much of an even spread of paths settles there, beside the largest."""


class Flow(NamedTuple):
    """How a policy moves the mass, and takes it away."""

    motion: Motion
    generator: csr_array
    absorbs: np.ndarray
    entrants: np.ndarray | None

    def factors(self, hjb: Hjb, is_given: np.ndarray, leak: Any = 0.0) -> Factors:
        """Of death + leak - A. Its transpose acts on the masses."""
        matrix = csr_array(diags_array(self.motion.death.ravel() + leak) - self.generator)
        return Factors(matrix, is_given, hjb.grid.order, self.motion.far)

    def inflow(self, masses: np.ndarray) -> np.ndarray:
        """A' masses."""
        near = (self.generator.T @ masses.ravel()).reshape(masses.shape)
        return near + self.motion.far.arrivals(masses)


class Stationary(NamedTuple):
    masses: np.ndarray
    by_wells: np.ndarray
    """The same, if each well had as much as any other."""
    lifetimes: np.ndarray | None = None
    """With entry: the time for which a path lasts, from each point."""
    inflow: float = 0.0
    arrivals: Any = 0.0
    """The flow into each point where paths stop."""


def true_exits(
    hjb: Hjb, v: np.ndarray, stops: np.ndarray, rows: Rows, motion: Motion
) -> np.ndarray:
    flows = np.abs(motion.payoff) + np.abs((motion.discount + motion.death) * v)
    usual = np.median(flows[flows > 0]) if flows.any() else 0.0
    return hjb.is_forced | (stops & (rows.gain(v) < -NO_LOSS * usual))


def entrants(hjb: Hjb, motion: Motion, chosen: dict[str, np.ndarray]) -> np.ndarray | None:
    """The flow that each point stands for."""
    problem, grid = hjb.problem, hjb.grid
    if problem.process.entry is None:
        return None
    found = np.zeros(grid.shape)
    for at, rate in problem.entry_points():
        found += _arriving(hjb, motion, at, rate)
    if density := problem.entry_density:
        found += {**hjb.fixed, **chosen}[density.label] * grid.weights
    return found


def _arriving(hjb: Hjb, motion: Motion, at: dict[str, float], rate: float) -> np.ndarray:
    """At one place. Those who enter on an edge count where they then go."""
    problem, grid = hjb.problem, hjb.grid
    regime: list[int] = [int(np.abs(x - at[name]).argmin()) for name, x in problem.regimes.items()]
    places = [np.array([at[name]]) for name in problem.states]
    near = [int(axis.nearest(x)[0]) for axis, x in zip(grid.axes, places, strict=True)]
    nearest = tuple(near + regime)
    shares = []
    for axis, x, drift in zip(grid.axes, places, motion.drift, strict=True):
        k = axis.pieces.locate(x + np.sign(drift[nearest]) * 1e-6 * axis.weights[axis.nearest(x)])
        shares.append(axis.matrix(k, axis.reading(x, k)[0]).T)
    found = np.zeros(grid.shape)
    found.T[tuple(regime[::-1])] = along_axes(shares, np.full((1, 1), rate)).T
    return found


def flow_of(hjb: Hjb, motion: Motion, chosen: dict[str, np.ndarray], absorbs: np.ndarray) -> Flow:
    generator = hjb.generator(motion, np.zeros((len(motion.drift), *absorbs.shape)))[0]
    return Flow(motion, generator, absorbs, entrants(hjb, motion, chosen))


def held(hjb: Hjb, motion: Motion, axis: int) -> np.ndarray:
    """The points on an end or a break that the state does not leave. They may have an atom."""
    own, drift = hjb.grid.axes[axis], motion.drift[axis]
    on_a_break = np.isin(own.x, own.pieces.edges[own.is_corner][1:-1])
    stays = hjb.grid.along(axis, on_a_break) & (drift == 0)
    for side, end in enumerate(hjb.problem.intervals[axis].ends):
        here = edge(axis, side)
        stays[here] = ((1 - 2 * side) * drift[here] <= 0) & (end.kind != "value")
    return stays & (motion.diffusion[axis] == 0)


def _moves(hjb: Hjb, motion: Motion) -> csr_array:
    """Between neighbouring points and regimes, whether a path can go from one to the other."""
    index, pairs = (
        np.arange(hjb.grid.size).reshape(hjb.grid.shape),
        [hjb.switches(motion).nonzero()],
    )
    for k, axis in enumerate(hjb.grid.axes):
        drift, diffusion, own = (
            x.swapaxes(0, k) for x in (motion.drift[k], motion.diffusion[k], index)
        )
        rises, falls = (diffusion > 0) | (drift > 0), (diffusion > 0) | (drift < 0)
        for rate, landing in motion.far.jumps.values():
            # A draw also reaches the places between its first and its last.
            if landing.outcomes.spread and landing.outcomes.spread[0] == hjb.problem.states[k]:
                first, last = landing.farthest()
                rises |= ((rate > 0) & (np.maximum(first, last) > index)).swapaxes(0, k)
                falls |= ((rate > 0) & (np.minimum(first, last) < index)).swapaxes(0, k)
        for zero in hjb.agents.marks[k].zeros:
            on_zero, noise = axis.x == zero, reasons.SAME_PLACE**2 * np.abs(drift).max()
            rises[on_zero], falls[on_zero] = drift[on_zero] > noise, drift[on_zero] < -noise
        pairs += [
            (own[:-1][rises[:-1]], own[1:][rises[:-1]]),
            (own[1:][falls[1:]], own[:-1][falls[1:]]),
        ]
    for rate, landing in motion.far.jumps.values():
        pairs += [(index[rate > 0], x[rate > 0]) for x in landing.farthest()]
    starts, ends = map(np.concatenate, zip(*pairs, strict=True))
    return csr_array((np.ones(starts.size), (starts, ends)), (index.size,) * 2)


def _leaving(hjb: Hjb, flow: Flow) -> np.ndarray:
    """The rate of death, and that at which a drift or a jump crosses an end with a value."""
    found = flow.motion.death + flow.motion.far.stopping()
    for axis, side, _ in (x for x in hjb.problem.ends if x[2].kind == "value"):
        outward = ((2 * side - 1) * flow.motion.drift[axis][edge(axis, side)]).clip(0)
        found[edge(axis, side)] += outward / hjb.grid.axes[axis].weights[-side]
    return found


def _with_entry(hjb: Hjb, flow: Flow, moves: csr_array, leaves: np.ndarray) -> Stationary | str:
    assert flow.entrants is not None
    if not leaves.any():
        return reasons.ONLY_ENTRY
    goes_on = ~flow.absorbs.ravel()
    going_on = diags_array(1.0 * goes_on) @ moves
    going_on.eliminate_zeros()
    enters = flow.entrants.ravel() > 1e-12 * flow.entrants.max()
    if not (has_mass := reached(going_on, enters) & goes_on).any():
        return reasons.NOBODY_STAYS
    is_trapped = ~reached(moves.T.tocsr(), leaves)
    if (has_mass & is_trapped).any():
        return reasons.NEVER_LEAVE
    # No entrant comes to such points, but they would make the matrix singular.
    flow = flow._replace(absorbs=flow.absorbs | is_trapped.reshape(hjb.grid.shape))
    found, sizes = _by_wells(hjb, flow, np.zeros(0, int)), abs(flow.generator).sum(axis=1)
    if np.abs(found.masses.ravel()) @ sizes < found.inflow / LEAK:
        return found
    return _by_wells(hjb, flow, _wells(hjb, flow, has_mass.reshape(hjb.grid.shape)))


def _closed_class(hjb: Hjb, moves: csr_array) -> np.ndarray | str:
    """With no entry and no exit, all mass ends up in a set that it never leaves."""
    count, labels = connected_components(moves, connection="strong")
    starts, ends = (labels[x] for x in moves.nonzero())
    closed = np.setdiff1d(np.arange(count), starts[starts != ends])
    problem, found = hjb.problem, np.isin(labels, closed).reshape(hjb.grid.shape)
    for axis, (state, marks) in enumerate(zip(problem.states, hjb.agents.marks, strict=True)):
        places = np.unique(hjb.nodes[state][found])
        if closed.size > 1 and len(marks.zeros):
            return reasons.NO_WAY_ACROSS.format(f"{state} = {marks.zeros[0]:g}")
        for side, (end, own) in enumerate(
            zip(marks.ends, problem.intervals[axis].ends, strict=True)
        ):
            if own.is_cut and places.tolist() == [end.at]:
                return escape(state)
            sinks = hjb.agents.is_trap(axis, side) and end.mass_power <= 0
            if sinks and not (
                own.is_cut or problem.controls or problem.regimes or problem.process.has_jumps
            ):
                return reasons.ONE_POINT
    if closed.size > 1:
        return reasons.SEVERAL_CLASSES
    return reasons.ONE_POINT if found.sum() <= 4 and not problem.controls else found


def _wells(hjb: Hjb, flow: Flow, is_closed: np.ndarray) -> np.ndarray:
    """The flat place of one heavy point in each region where paths settle."""
    grid, count = hjb.grid, len(hjb.grid.axes)
    leak = LEAK * (abs(flow.generator).sum(axis=1) + 1e-200)
    factors = flow.factors(hjb, flow.absorbs, leak)
    masses = factors.masses(1.0 * is_closed) * is_closed
    heights = np.nan_to_num(
        grid.over_patches(np.add, masses) / grid.over_patches(np.add, grid.weights)
    )
    reach = [2 * x.units.count + 1 for x in grid.axes] + [2 * x for x in grid.regimes]
    is_top = heights == maximum_filter(heights, reach, mode="nearest")
    is_top &= is_closed & (masses == grid.over_patches(np.maximum, masses))
    places = np.flatnonzero(is_top | (masses == masses.max()))
    places = places[np.argsort(-masses.flat[places], kind="stable")[: MOST_WELLS * count]]
    return places[masses.flat[places] > LEAST_WELL * masses.max()]


def _shares(rates: np.ndarray) -> np.ndarray:
    """A small chain's stationary law, with no subtraction (Grassmann, Taksar and Heyman, 1985)."""
    rates, found = rates + 1e-300, np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        found[k] = found[:k] @ rates[:k, k]
    return found


def _by_wells(hjb: Hjb, flow: Flow, wells: np.ndarray) -> Stationary:
    """Rounding would decide how much mass crosses a high barrier. So the paths from each well are
    followed until they come to any well, and the flows between the wells give their shares.

    Entrants come from outside, which counts as one more well, and is the first.
    """
    shape, count = hjb.grid.shape, wells.size
    is_well = np.isin(np.arange(hjb.grid.size), wells).reshape(shape)
    factors = flow.factors(hjb, is_well | flow.absorbs)
    sources = [] if flow.entrants is None else [flow.entrants]
    sources += [flow.inflow(1.0 * (np.arange(hjb.grid.size) == k).reshape(shape)) for k in wells]
    visits = np.array([factors.masses(x).ravel() for x in sources])
    rates, absorbs = visits[:, wells], flow.absorbs.ravel()
    visits[:, wells] = np.eye(len(visits))[:, len(visits) - count :]
    arrivals, visits = visits * absorbs, visits * ~absorbs
    each = (1 / (np.abs(visits).sum(axis=1) + 1e-300) @ np.abs(visits)).reshape(shape)
    if flow.entrants is None:
        masses = _shares(rates) @ visits
        return Stationary(masses.reshape(shape) / masses.sum(), each)
    leaving = arrivals.sum(axis=1) + visits @ _leaving(hjb, flow).ravel()
    shares = _shares(rates := np.column_stack([leaving, rates]))
    rates = rates[1:] * (1 - np.eye(count + 1)[1:])
    times = 1.0 * ~absorbs
    times[wells] = np.linalg.solve(
        np.diag(rates.sum(axis=1)) - rates[:, 1:], visits[1:].sum(axis=1)
    )
    arriving = (shares @ arrivals).reshape(shape) - flow.entrants * flow.absorbs
    masses = (shares @ visits).reshape(shape)
    return Stationary(masses, each, factors.values(times), flow.entrants.sum(), arriving)


def stationary(hjb: Hjb, flow: Flow) -> Stationary | str:
    """Or why there is no density."""
    moves, leaves = _moves(hjb, flow.motion), (flow.absorbs | (_leaving(hjb, flow) > 0)).ravel()
    if flow.entrants is not None:
        found = _with_entry(hjb, flow, moves, leaves)
    elif leaves.any():
        return reasons.ONLY_EXIT
    elif isinstance(closed := _closed_class(hjb, moves), str):
        return closed
    else:
        found = _by_wells(hjb, flow, _wells(hjb, flow, closed))
    is_singular = isinstance(found, Stationary) and not np.isfinite(found.masses).all()
    return reasons.SEVERAL_CLASSES if is_singular else found
