"""Where the mass goes in the long run, and the points on which it may gather."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ....models import exits as reasons
from ....models.declared.cuts import escape
from .. import density
from ..density import CELL, Density, cells_around
from ..forward import Cells, Flow, Outputs, Sent
from ..graphs import reached
from ..nodes import SURVEY
from ..plan import Plan
from ..sample import Sample
from .choices import Agents
from .hjb import SAME, Hjb
from .value import Value, equation, motion_at

MOST_CELLS = 12
SECTIONS, SEARCHES = 32, 7
"""A zero of the drift is bracketed so many times, each time in one of so many parts."""
SMOOTH = 3.0
"""Mass has no time to gather at such a zero if a step's pace is so many times the drift's slope."""


def arrivals(agents: Agents, edges: np.ndarray) -> np.ndarray:
    """The flow of entrants at each edge, in each regime, of those who enter at a point."""
    found = np.zeros((edges.size, agents.count))
    for at, rate in agents.problem.entry_points():
        is_own = np.all([x == at[name] for name, x in agents.regimes.items()], axis=0)
        found[np.abs(edges - at[agents.interval.name]).argmin()] += rate * is_own
    return found


def entry_of(hjb: Hjb) -> np.ndarray:
    """The density of the flow of entrants, at the sample's points."""
    return hjb.value_of(hjb.agents.problem.entry_density)


def absorbs(hjb: Hjb, side: int) -> np.ndarray:
    """Whether paths reach one edge of each piece, and stop there."""
    return hjb.given_values()[0][side : hjb.sample.pieces.size + side] & hjb.is_reached(side)


def _moves(hjb: Hjb) -> scipy.sparse.csr_array:
    """Between the points of all regimes, whether a path can go from one to the other."""
    count, x = hjb.agents.count, hjb.sample.x.ravel()
    drift, diffusion = (each.reshape(-1, count) for each in hjb.motion[1:3])
    nodes = np.arange(drift.size).reshape(drift.shape)
    # On the two ends of the range, the next point tells whether there is noise.
    is_noisy = diffusion[np.arange(x.size).clip(1, x.size - 2)] > 0
    rises, falls = (is_noisy | (drift > 0))[:-1], (is_noisy | (drift < 0))[1:]
    for zero in hjb.agents.marks.zeros:
        k = int(np.abs(hjb.sample.pieces.edges - zero).argmin()) * hjb.sample.x.shape[1]
        rises[k - 1], falls[k - 1] = (
            (way * drift[k - 1 : k + 1] > 0).all(axis=0) for way in (1, -1)
        )
    point, start, end = np.nonzero(hjb.motion.switches.reshape(-1, count, count) > 0)
    starts = np.concatenate([nodes[:-1][rises], nodes[1:][falls], nodes[point, start]])
    ends = np.concatenate([nodes[1:][rises], nodes[:-1][falls], nodes[point, end]])
    return scipy.sparse.csr_array((np.ones(starts.size), (starts, ends)), (nodes.size,) * 2)


def support(hjb: Hjb) -> np.ndarray | str:
    """At the sample's points, whether there is any mass; or why there is no stationary density."""
    agents, process, moves = hjb.agents, hjb.agents.problem.process, _moves(hjb)
    stops = hjb.stops.inside[:, None].repeat(hjb.sample.x.shape[1], axis=1)
    for side in (0, 1):
        stops[:, -side] |= absorbs(hjb, side)
    if process.landing:
        return _with_jumps(hjb, stops)
    leaves = (stops | (hjb.value_of(process.death) > 0)).ravel()
    if process.entry is None:
        return reasons.ONLY_EXIT if leaves.any() else _closed_class(hjb, moves)
    if not leaves.any():
        return reasons.ONLY_ENTRY
    enters, arriving = entry_of(hjb) > 0, arrivals(agents, hjb.sample.pieces.edges) > 0
    enters[:, 0] |= arriving[:-1]
    enters[-1, -1] |= arriving[-1]
    going_on = scipy.sparse.diags_array(1.0 * ~stops.ravel()) @ moves
    going_on.eliminate_zeros()
    found = reached(going_on, enters.ravel()) & ~stops.ravel()
    if not found.any():
        return reasons.NOBODY_STAYS
    if (found & ~reached(moves.T.tocsr(), leaves)).any():
        return reasons.NEVER_LEAVE
    return found.reshape(stops.shape)


def _with_jumps(hjb: Hjb, stops: np.ndarray) -> np.ndarray | str:
    """Mass may then be anywhere. Whether it has one stationary law is left to the audit."""
    process, exits = hjb.agents.problem.process, stops & ~np.any(_impulses(hjb), axis=0)
    leaves = exits.any() or hjb.value_of(process.death).any() or hjb.jumps.may_pass_a_stop()
    if leaves != bool(process.entry):
        return reasons.ONLY_EXIT if leaves else reasons.ONLY_ENTRY
    return np.broadcast_to(~hjb.stops.inside[:, None], stops.shape)


def _impulses(hjb: Hjb) -> list[np.ndarray]:
    """For each, the points at which it is the best way to stop."""
    best = hjb.jumps.best.copy()
    for side in (0, 1) if hjb.agents.problem.process.impulses else ():
        given = hjb.given_values()[1][-side]
        is_worse = hjb.exit_value[0, -side, -side] + SAME * hjb.size[-side, 0] < given
        best[-side, -side, is_worse] = -1
    return [best == k for k in range(len(hjb.agents.problem.process.impulses))]


def _closed_class(hjb: Hjb, moves: scipy.sparse.csr_array) -> np.ndarray | str:
    """With no entry and no exit, all mass ends up in a set that it never leaves."""
    agents, (count, labels) = hjb.agents, connected_components(moves, connection="strong")
    starts, ends = (labels[x] for x in moves.nonzero())
    closed = np.setdiff1d(np.arange(count), starts[starts != ends])
    found = np.isin(labels, closed).reshape(hjb.gain.shape)
    places = hjb.sample.x[found.any(axis=2)]
    is_point = places.size <= 3 or np.ptp(places) < CELL * agents.span(places).min()
    if closed.size > 1 and not is_point:
        zeros = [f"{agents.interval.name} = {x:g}" for x in agents.marks.zeros]
        return reasons.NO_WAY_ACROSS.format(zeros[0]) if zeros else reasons.SEVERAL_CLASSES
    for _, side, end in agents.problem.ends if is_point else ():
        if found[-side, -side].any() and end.is_cut:
            return escape(agents.interval.name)
        # Agents who choose, or are constrained, may all end up at one end.
        if found[-side, -side].any() and (agents.problem.controls or end.kind == "constraint"):
            return found
    return reasons.ONE_POINT if is_point and agents.count == 1 else found


def _zeros_of_the_drift(hjb: Hjb, value: Value, has_mass: np.ndarray, pace: float) -> list[float]:
    """Where it changes its sign in a regime with no noise."""
    agents, x = hjb.agents, hjb.sample.beside.ravel()
    drift, diffusion = (each.reshape(x.size, -1) for each in hjb.motion[1:3])
    has_mass = has_mass.reshape(drift.shape)
    turns = (np.diff(np.sign(drift), axis=0) != 0) & (diffusion[1:] + diffusion[:-1] == 0)
    turns &= has_mass[1:] | has_mass[:-1]
    turns &= SMOOTH * np.abs(np.diff(drift, axis=0)) > pace * np.diff(x)[:, None]
    for side, end in enumerate(agents.interval.box):
        turns[np.abs(x[side : x.size - 1 + side] - end) < CELL * agents.length_at(side)] = False
    k, regimes = (each[: 4 * MOST_CELLS] for each in np.nonzero(turns))
    if not k.size:
        return []
    low, high, own = x[k], x[k + 1], np.arange(k.size)
    for _ in range(SEARCHES):
        places = np.linspace(low, high, SECTIONS + 1).T
        signs = np.sign(motion_at(agents, value, places.ravel()).drift).reshape(*places.shape, -1)
        has_turned = signs[own, 1:, regimes] != np.sign(drift[k, regimes])[:, None]
        first = np.where(has_turned.any(axis=1), has_turned.argmax(axis=1), SECTIONS - 1)
        low, high = places[own, first], places[own, first + 1]
    return high.tolist()


def cells_of(hjb: Hjb, value: Value, has_mass: np.ndarray, pace: float = 0.0) -> Cells:
    """On each end with no noise, and at each point inside where a regime comes to rest.

    `pace` is that of a step in time.
    """
    agents, cells = hjb.agents, list[tuple[float, float]]()
    for side, end in enumerate(agents.marks.ends):
        if end.degenerate or (hjb.motion.diffusion[-side, -side] == 0).any():
            nearest = [x.nearest for x in agents.marks.poles if x.at == end.at]
            cells.append((end.at, min([CELL * agents.length_at(side), *nearest])))
    # Mass that lands where nothing moves is an atom.
    landings = np.array(hjb.jumps.fixed_places(with_fronts=False))
    k = np.abs(hjb.sample.x.ravel() - landings[:, None]).argmin(axis=1)
    drift, diffusion = (x.reshape(-1, agents.count)[k] for x in hjb.motion[1:3])
    atoms = landings[((drift == 0) & (diffusion == 0)).any(axis=1)]
    for at in (*agents.marks.zeros, *atoms, *_zeros_of_the_drift(hjb, value, has_mass, pace)):
        width = CELL * float(agents.span(np.array(at)))
        if len(cells) < MOST_CELLS and all(abs(at - x) > 2 * (width + own) for x, own in cells):
            cells.append((at, width))
    found = cells_around(cells, agents.interval.box)
    # Mass that drifts onto a barrier is an atom, on the side where agents wait.
    edges, is_pushed = hjb.sample.pieces.edges, (hjb.pushed >= 0).sum(axis=1)
    for k in np.flatnonzero(np.diff(is_pushed)):
        at_barrier = (found.borders[:, 0] < edges[k + 1]) & (edges[k + 1] < found.borders[:, 1])
        found.centres[at_barrier] = edges[k + 1]
        found.borders[at_barrier, int(is_pushed[k + 1] > is_pushed[k])] = edges[k + 1]
    return found


def flow_of(hjb: Hjb) -> Flow:
    agents, problem = hjb.agents, hjb.agents.problem
    sent = None
    if problem.process.landing:
        landings = [partial(hjb.jumps.landings, x) for x in problem.process.landing]
        rates = [x * (hjb.pushed < 0)[:, None] for x in hjb.jump_rates]
        sent = Sent(landings, rates, _impulses(hjb), hjb.given_values()[0])
    return Flow(
        hjb.sample,
        hjb.motion,
        hjb.span,
        [hjb.value_of(x) for x in problem.outputs.under_g()],
        hjb.value_of(problem.process.death),
        entry_of(hjb),
        arrivals(agents, hjb.sample.pieces.edges),
        hjb.stops.inside,
        [absorbs(hjb, side) for side in (0, 1)],
        hjb.pushed >= 0,
        sent,
    )


def population_of(agents: Agents, value: Value) -> density.Population:
    """Under the policy of a given v."""
    problem, ends = agents.problem, agents.marks.ends
    has_entry, has_jumps = problem.process.entry is not None, bool(problem.process.landing)
    pieces = value.networks.pieces
    if has_jumps:
        # g has a kink or a jump where mass lands from everywhere alike.
        hjb = equation(agents, value, Sample(value.networks, agents.breaks, SURVEY))
        pieces = pieces.with_edges(hjb.jumps.fixed_places(with_fronts=True))
    may_sink = not (has_entry or problem.controls or problem.process.has_jumps)
    return density.Population(
        lambda sample: flow_of(equation(agents, value, sample)),
        agents.breaks,
        pieces,
        Outputs.of(agents.count, not problem.has_zero_volatility[0], has_entry or has_jumps),
        [k for k in (0, 1) if ends[k].degenerate and may_sink],
        None if has_entry else agents.interval.focus,
    )


def first_density(
    agents: Agents, value: Value, plan: Plan, rng: np.random.Generator
) -> Density | str:
    """Or the reason why there is none."""
    hjb = equation(agents, value, Sample(value.networks, agents.breaks, plan.points))
    if isinstance(has_mass := support(hjb), str):
        return has_mass
    cells = cells_of(hjb, value, has_mass)
    people = population_of(agents, value)
    own = value.networks.pieces.locate(people.pieces.place(np.array([0.5]))[:, 0])
    return density.first(people, cells, np.asarray(has_mass.any(axis=1))[own], plan, rng)
