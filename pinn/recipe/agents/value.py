"""Training v: policy iteration (Howard, 1960), and then finer pieces where residuals are left."""

from typing import NamedTuple

import numpy as np

from ....problem.hamiltonian import part
from .. import gauss_newton
from ..motion import Motion
from ..networks import Networks
from ..pieces import Pieces
from ..plan import FAR_FROM_DONE, PATIENCE, Plan, Progress, splits_of
from ..rows import by_piece
from ..sample import Sample
from . import barriers, exits, inaction, pushing
from .choices import Agents, Policy, first_controls
from .exit_set import Exits
from .hjb import Hjb
from .jumps import Jumps
from .layout import first_pieces

MOST_POLICIES = 12
"""Steps on one set of pieces. The first set has four times as many."""
UNRESOLVED = 0.1
"""Policy iteration pauses at a change under this share of what the networks cannot fit."""
STALLED, SMALL = 0.8, 1e-5
"""It also pauses at a small change that is above this share of the one before."""
OF_THE_SLOPE = 1e-3
"""A relative change of v's slope, from which controls are read, counts for so much of one of v."""
FIRST_ROUNDS, SMOOTH_ENOUGH = 5, 1e-6
"""The first policy's value is refined at most so often, to this error."""
RUNAWAY, GOOD_PART = 1e6, 0.2
"""A control has no best value at so many times the farthest reach, on this share of the focus."""
AT_REST = 1e-6
"""On an end, this share of the drift beside it is rounding."""
RULE_POINTS = 100
MOST_MOVES = 60
"""Of the exit set."""
WHILE_MOVING = 1e-4
"""The goal for the error, as long as it moves."""
NOISE = 3.0
"""Times v's error: a smaller gain from exit, or from staying, is not believed."""


class Value(NamedTuple):
    networks: Networks
    splits: np.ndarray
    """Where training has split the first pieces."""
    exits: Exits
    policy: Policy
    is_chosen: bool = False
    """Whether the networks belong to the policy. If not, it is evaluated before it is improved."""
    has_peaks: bool = False
    """Whether the Hamiltonian has several."""
    moves: int = 0
    """Of the exit set."""
    progress: Progress = Progress()
    pushes: tuple[Exits, ...] = ()
    """Where each push is used. It is empty until that is first decided."""
    earlier: Networks | None = None
    """The networks on the pieces before, until a step is taken on these. Choices at jumps read
    them, since a new piece that is fitted across an old kink may have a false peak."""

    def pushed(self, pieces: Pieces, count: int) -> np.ndarray:
        """The number of the push on each piece, or -1."""
        found = np.full((pieces.size, count), -1)
        for k, own in enumerate(self.pushes):
            found[own.stops(pieces, count).inside] = k
        return found


def first_value(agents: Agents, plan: Plan, rng: np.random.Generator) -> Value:
    networks = Networks.zero(first_pieces(agents), agents.count, plan.depth, plan.width, rng)
    x = Sample(networks, agents.breaks, plan.points).beside.ravel()
    return Value(networks, np.zeros(0), Exits.none(), Policy(x, first_controls(agents, x)))


def laid_out(
    agents: Agents,
    value: Value,
    splits: np.ndarray,
    own: Exits,
    binds: tuple[bool, bool] | None = None,
) -> Value:
    """On the pieces that these splits and exits call for, and the constraints that bind."""
    binds = binds or value.networks.roots
    borders = np.concatenate([x.borders.ravel() for x in (own, *value.pushes)])
    pieces = first_pieces(agents, splits, binds).with_edges(borders)
    own, *pushes = (
        x._replace(borders=pieces.edges[pieces.nearest_edge(x.borders)])
        for x in (own, *value.pushes)
    )
    networks = value.networks.on(pieces, binds)
    if any(x.is_chosen for x in agents.problem.process.landing):
        value = value._replace(earlier=value.earlier or value.networks)
    return value._replace(networks=networks, splits=splits, exits=own, pushes=tuple(pushes))


def controls_at(agents: Agents, value: Value, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    if agents.problem.controls:
        agents.hamiltonian.climbs_all_peaks = value.has_peaks
    if len(v) == 3:
        v = Jumps(agents, value.networks, x).after(v)
    near = value.policy.at(x) if value.is_chosen else first_controls(agents, x)
    return agents.controls(x, v, near, value.is_chosen)


def motion_at(agents: Agents, value: Value, x: np.ndarray) -> Motion:
    """Under the controls that v calls for."""
    return agents.motion(x, controls_at(agents, value, x, value.networks.at(x)))


def equation(agents: Agents, value: Value, sample: Sample) -> Hjb:
    v, stops = sample.values(value.networks), value.exits.stops(sample.pieces, agents.count)
    jumps = Jumps(agents, value.networks, sample.beside, value.earlier)
    v = pushing.with_given_slopes(
        agents, sample, v, pushed := value.pushed(sample.pieces, agents.count)
    )
    if stops.inside.any():
        v = np.where(stops.inside[:, None] & np.isfinite(jumps.on_stopping), jumps.on_stopping, v)
    controls = controls_at(agents, value, sample.beside, jumps.after(v))
    hjb = Hjb(agents, sample, v, controls, stops, jumps, pushed)
    if (crossing := _must_stop(hjb)).any():
        stops.on_edges[[0, -1]] |= crossing
    return _short_of_exit(hjb) if hjb.is_steered and stops.on_edges.any() else hjb


def _must_stop(hjb: Hjb) -> np.ndarray:
    """On each end, whether only an impulse can keep the state within a constraint."""
    found, problem = np.zeros((2, hjb.agents.count), bool), hjb.agents.problem
    for _, side, end in problem.ends if problem.process.impulses else ():
        motion = hjb.motion.at(-side, -side)
        is_out = (motion.diffusion > 0) | ((2 * side - 1) * motion.drift > 0) & (not hjb.is_steered)
        found[side] = is_out & (end.kind == "constraint" and not end.is_cut)
    return found


def _short_of_exit(hjb: Hjb) -> Hjb:
    """With no noise, agents may halt at a border of the exit set. v's slope does not show when
    that is better than to cross it, but the gain from halting at the exit value does."""
    agents, sample, controls = hjb.agents, hjb.sample, hjb.controls.copy()
    halts = np.zeros((2, *hjb.stops.inside.shape), bool)
    for side in (0, 1):
        edges, motion = np.s_[side : sample.pieces.size + side], hjb.motion.at(slice(None), -side)
        at_risk = hjb.stops.on_edges[edges] & ~hjb.stops.inside & (motion.diffusion == 0)
        if (k := np.flatnonzero(at_risk.any(axis=1))).size:
            x, v = sample.beside[k, -side], hjb.with_gains[:, k, -side].copy()
            v[0] = np.where(at_risk[k], hjb.given_values()[1][edges][k], v[0])
            own = agents.kept_inside(x, v, controls[:, k, -side], side)
            of_jumps = (hjb.waiting.gain(hjb.v) - hjb.before_jumps.gain(hjb.v))[k, -side]
            halts[side, k] = at_risk[k] & (agents.motion(x, own).gain(v) + of_jumps > 0)
            controls[:, k, -side] = np.where(halts[side, k], own, controls[:, k, -side])
    if not halts.any():
        return hjb
    return Hjb(agents, sample, hjb.v, controls, hjb.stops, hjb.jumps, hjb.pushed, halts)


def _change(hjb: Hjb, networks: Networks, with_slope: bool) -> float:
    """The largest relative change of v, and perhaps of its slope."""
    new, goes_on = hjb.sample.values(networks), ~hjb.stops.inside[:, None]
    changes = np.abs(new - hjb.v)[:2] * goes_on
    slopes = hjb.slope_size(new)
    of_slope = OF_THE_SLOPE * (changes[1] / slopes).max() * with_slope
    return float(max((changes[0] / hjb.size).max(), of_slope))


def _overshoots(hjb: Hjb, networks: Networks) -> bool:
    """Whether a step has turned v around on an end whose slope reads v.

    Such an end may add to v in proportion, so a poor policy can have an infinite value. The linear
    equations then have a solution of the wrong sign.
    """
    for _, side, end in hjb.agents.problem.ends:
        if end.kind == "slope" and "v" in end.given.reads and hjb.agents.problem.controls:
            old, new = hjb.v[0, -side, -side], hjb.sample.values(networks)[0, -side, -side]
            if (old * new <= 0).any():
                return True
    return False


def step(
    agents: Agents, value: Value, plan: Plan, rng: np.random.Generator, is_near: bool = False
) -> tuple[Value, float]:
    """One step, and its loss. If v `is_near` the solution, its residuals call for no viscosity."""
    sample = Sample(value.networks, agents.breaks, plan.points)
    hjb = equation(agents, value, sample)
    if not value.is_chosen:
        agents.require_valid(sample.x[:, 1:-1], hjb.controls[:, :, 1:-1])
    _require_a_maximum(hjb)
    rows = hjb.rows(viscosity := hjb.viscosity() * (not is_near))
    start = value.networks._replace(output=value.networks.output * value.is_chosen)
    networks, _ = gauss_newton.step(rows, start, is_local=True, optimizer=plan.optimizer)
    if _overshoots(hjb, networks):
        hjb.holds_slopes = True
        networks, _ = gauss_newton.step(
            rows := hjb.rows(viscosity), value.networks, is_local=True, optimizer=plan.optimizer
        )
    left, progress = by_piece(rows, networks), value.progress
    is_linear = (
        plan.optimizer == "lm"
        and value.is_chosen
        and not (agents.problem.controls or agents.problem.process.impulses or viscosity.any())
        and not any(x.is_chosen for x in agents.problem.process.jumps)
    )
    is_last = bool(agents.problem.controls) and left.max() < plan.goal
    change = 0.0 if is_linear else _change(hjb, networks, is_last) if value.is_chosen else np.inf
    controls = hjb.controls.reshape(len(hjb.controls), sample.x.size, agents.count)
    value = value._replace(
        networks=networks,
        earlier=None,
        policy=Policy(sample.beside.ravel(), controls),
        progress=progress._replace(steps=progress.steps + 1, change=change),
    )
    loss = float(left @ left)
    if not np.isfinite(loss):
        return value._replace(progress=Progress(is_done=True)), loss
    if not value.is_chosen:
        return _with_first_policy_resolved(agents, value, sample, left), loss
    most = MOST_POLICIES * (4 if progress.error == np.inf else 1)
    unresolved = max(left.max(), hjb.cost_of(viscosity))
    has_stalled = STALLED * progress.change < change < max(SMALL, unresolved)
    is_moving = change > max(plan.goal, UNRESOLVED * unresolved) and not has_stalled
    if is_moving and progress.steps < most:
        return value, loss
    return _next_round(agents, value, plan, rng), loss


def require_best_controls(agents: Agents, value: Value, plan: Plan) -> None:
    """Refuse a rule that does not maximise. Only a v that solves the HJB equation can show that."""
    if agents.problem.controls and agents.hamiltonian.ruled:
        x = np.linspace(*agents.interval.focus, RULE_POINTS + 2)[1:-1]
        v = Jumps(agents, value.networks, x).after(value.networks.at(x))
        acts = [each.holds(x, agents.count) for each in (value.exits, *value.pushes)]
        stays = np.flatnonzero(~np.any(acts, axis=0))
        controls = controls_at(agents, value, x, v).reshape(len(agents.problem.controls), -1)
        if stays.size:
            agents.hamiltonian.require_rules(part(agents.local(x, v), stays), controls[:, stays])


def _require_a_maximum(hjb: Hjb) -> None:
    """Refuse a control that has run away on a good part of the focus."""
    agents, (low, high) = hjb.agents, hjb.agents.interval.focus
    counts = (hjb.sample.weights * (low < hjb.sample.x) * (hjb.sample.x < high))[..., None]
    counts = counts * ~hjb.stops.inside[:, None]
    for k, control in enumerate(hjb.controls):
        is_away = counts * (np.abs(control) > RUNAWAY * agents.hamiltonian.farthest)
        if is_away.sum() > GOOD_PART * (high - low):
            at, terms = (
                agents.local(hjb.sample.beside, hjb.with_gains),
                hjb.controls.reshape(len(hjb.controls), -1),
            )
            raise agents.hamiltonian.no_maximum(at, terms, k, int(is_away.argmax()))


def _with_first_policy_resolved(
    agents: Agents, value: Value, sample: Sample, errors: np.ndarray
) -> Value:
    """Controls that are read from a rough v may be far worse than the first ones."""
    if agents.problem.controls and value.progress.steps <= FIRST_ROUNDS:
        splits = splits_of(sample.pieces, errors, np.zeros_like(sample.is_corner), SMOOTH_ENOUGH)
        if splits.size:
            return laid_out(agents, value, np.append(value.splits, splits), value.exits)
    return value._replace(is_chosen=True)


def _binding(hjb: Hjb, before: tuple[bool, bool]) -> tuple[bool, bool]:
    """Whether a constraint has been seen to hold the state at rest, on each end."""
    found = list(before)
    for _, side, end in hjb.agents.problem.ends:
        drift = np.abs(hjb.motion.drift[-side])
        rests = (drift[-side] <= AT_REST * drift.max(axis=0)) & ~hjb.stops.on_edges[-side]
        found[side] |= (
            end.kind == "constraint" and not end.is_cut and hjb.is_steered and bool(rests.any())
        )
    return found[0], found[1]


def _next_round(agents: Agents, value: Value, plan: Plan, rng: np.random.Generator) -> Value:
    """The residuals on fresh points decide where to split. The exit set is improved too."""
    hjb = equation(agents, value, sample := Sample(value.networks, agents.breaks, plan.points, rng))
    if not value.has_peaks and agents.has_several_peaks(
        sample.beside, hjb.with_gains, hjb.controls
    ):
        return value._replace(has_peaks=True, progress=Progress())
    if (binds := _binding(hjb, value.networks.roots)) != value.networks.roots:
        return laid_out(
            agents, value._replace(progress=Progress()), value.splits, value.exits, binds
        )
    errors = np.nan_to_num(by_piece(hjb.rows(), value.networks), nan=1.0, posinf=1.0)
    own, pushes, move, error = value.exits, value.pushes, 0.0, float(errors.max())
    # A v that is far from its policy's value would lead the exit set astray.
    is_rough = error > FAR_FROM_DONE and value.progress.rough_rounds < PATIENCE
    if value.moves < MOST_MOVES and not is_rough:
        noise = NOISE * max(min(error, 1e-3), plan.goal)
        own = exits.improved(hjb, noise) if agents.may_stop else own
        own, *each = inaction.with_some_waiting(hjb, *barriers.improved(hjb, own, noise))
        pushes = tuple(each)
        before = value.exits, *(value.pushes or [Exits.none()] * len(pushes))
        move = max(exits.distance(*x, agents) for x in zip(before, (own, *pushes), strict=True))
    progress, splits = value.progress.after(error), np.zeros(0)
    if move > max(10 * plan.goal, 10 * error):
        progress = Progress(error=error)
        splits = splits_of(sample.pieces, errors, sample.is_corner, max(plan.goal, WHILE_MOVING))
    elif progress.idle < PATIENCE:
        splits = splits_of(sample.pieces, errors, sample.is_corner, plan.goal)
    if splits.size or not progress.least < np.inf:
        found = laid_out(
            agents, value._replace(pushes=pushes), np.append(value.splits, splits), own
        )
        if not np.array_equal(found.networks.pieces.edges, sample.pieces.edges) or move:
            return found._replace(progress=progress, moves=value.moves + (move > 0))
    return value._replace(progress=progress._replace(is_done=True))
