"""Training v on given patches, by policy iteration (Howard, 1960). Exit is one of the choices.

The first policies are evaluated with viscosity, which leads to the viscosity solution from any
start. It is then kept only on the patches where v would oscillate without it, as across a kink.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.sparse import diags_array

from ....numerics.projection import along_axis, edge
from ....problem import Problem
from ....problem.hamiltonian import Local, Terms, part
from .. import descent
from ..plan import Plan
from ..start import standing
from . import actions, exits
from .focus import on_the_focus, size_of
from .hjb import Hjb, Rows
from .linear import Factors
from .networks import Patchwork
from .operators import Motion

OSCILLATES = 0.1, 0.5
"""A patch gets viscosity if its last mode is the first share of v's slope, or the second of a
curvature that a control reads."""
FLAT = 1e-6
"""Times v over the range: a slope that is as good as none."""
LOCAL = 1e-3
"""A change of v is relative to its own size, plus this share of that on the focus."""
STALLED, PATIENCE = 0.7, 4
"""After so many policies, iteration has stalled if it leaves this share of the last change."""
UNRESOLVED, WORST = 0.3, 0.3
"""It then ends, if that is under the first share of what the networks cannot fit. Otherwise the
patches with the second share of the largest residual get viscosity too, as do their neighbours."""
NEGLIGIBLE = 5e-5
"""It also ends at this change of v, since viscosity would cost more."""
MOST_POLICIES, MOST_FIRST_POLICIES = 24, 80
"""On one set of patches. An exit boundary may have to cross the first set, a point at a time."""
CHECKS = 200
"""Points at which the controls are checked against a search of all their values."""
RUNAWAY, GOOD_PART = 1e6, 0.2
"""A control has no best value at so many times the farthest reach, on this share of the focus."""


class Policy(NamedTuple):
    chosen: dict[str, np.ndarray]
    """The controls, and the functions that they move."""
    controls: np.ndarray
    waiting: Motion
    motion: Motion
    """With the impulses and pushes."""


class Step(NamedTuple):
    value: Patchwork
    factors: Factors
    residuals: np.ndarray
    """Of the networks before the step, under the new policy: the change that each row asks for."""


def _first_controls(hjb: Hjb, at: Local) -> np.ndarray:
    """The first state whose drift is chosen stands still."""
    axis = next((k for k, (drift, _) in enumerate(hjb.choices.rows) if drift is not None), 0)
    interval, ends = hjb.problem.intervals[axis], hjb.problem.intervals[axis].ends
    span = hjb.agents.span(axis, hjb.nodes[interval.name])
    limits = {
        2 * k - 1: -k for k, end in enumerate(ends) if end.kind == "constraint" and not end.is_cut
    }
    return standing(hjb.choices.hamiltonian, at, axis, span, limits)


def _terms(hjb: Hjb, value: Patchwork) -> Terms:
    choices, at = hjb.choices, hjb.local(value.v, value.viscosity)
    choices.hamiltonian.climbs_all_peaks = value.has_peaks
    if not value.is_chosen:
        return choices.feasible(at, _first_controls(hjb, at), hjb.is_forced)
    return choices.improved(at, value.controls, hjb.is_forced.ravel())


def policy_of(hjb: Hjb, value: Patchwork) -> Policy:
    """The best for v. Where paths stop on an end, the next point's choice holds."""
    chosen, controls = {}, value.controls
    if hjb.problem.controls:
        terms = _terms(hjb, value).reshape(-1, *hjb.grid.shape)
        for axis, side, _ in (x for x in hjb.problem.ends if x[2].kind == "value"):
            on_end, beside = (terms[:, *edge(axis, side, depth)] for depth in (0, 1))
            np.copyto(on_end, beside, where=hjb.is_forced[edge(axis, side)])
        chosen, controls = hjb.named(terms), terms[: len(value.controls)]
    waiting = hjb.motion(chosen, value.v)
    return Policy(
        chosen, controls, waiting, actions.with_actions(hjb, waiting, value.acts, value.v)
    )


def _with_better_actions(hjb: Hjb, value: Patchwork, policy: Policy) -> tuple[Patchwork, Policy]:
    """On new patches, v's own gain is too rough to tell."""
    if not (len(value.acts) and value.progress.steps):
        return value, policy
    acts = actions.improved(hjb, policy.waiting, value.acts, value.v, value.viscosity)
    motion = actions.with_actions(hjb, policy.waiting, acts, value.v)
    return value._replace(acts=acts), policy._replace(motion=motion)


def _oscillates(hjb: Hjb, v: np.ndarray, stops: np.ndarray) -> np.ndarray:
    grid, found = hjb.grid, np.zeros((len(hjb.grid.axes), *v.shape), bool)
    for k in np.flatnonzero(hjb.agents.may_oscillate).tolist():
        axis, derivative = grid.axes[k], v
        span = grid.along(k, hjb.agents.span(k, axis.x))
        least = FLAT * np.abs(v) / span
        for order in range(
            1, 2 + hjb.problem.depends_on_control(hjb.problem.process.volatility[k])
        ):
            derivative = along_axis(k, axis.slopes, derivative)
            mode = np.abs(axis.units.modes[-1 - order] @ grid.by_piece(k, derivative))
            mode = mode[axis.piece].reshape(v.swapaxes(0, k).shape).swapaxes(0, k)
            size = grid.over_patches(np.add, np.abs(derivative) + least)
            found[k] |= ~(grid.over_patches(np.add, mode) <= OSCILLATES[order - 1] * size)
            least = OSCILLATES[0] * (np.abs(derivative) + least) / span
    return found & ~grid.over_patches(np.logical_and, stops)


def _changes(hjb: Hjb, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    sizes = hjb.grid.over_patches(np.maximum, np.abs(new))
    usual = size_of(hjb, new) * (LOCAL if hjb.problem.controls else 1)
    return np.abs(new - old) / (sizes + usual)


def _overshoots(hjb: Hjb, old: np.ndarray, new: np.ndarray) -> bool:
    """Whether a step has turned v around on an end whose slope reads v.

    Such an end may add to v in proportion, so a poor policy can have an infinite value. The linear
    equations then have a solution of the wrong sign.
    """
    reading = (edge(axis, side) for axis, side, end in hjb.problem.ends if "v" in end.given.reads)
    return bool(hjb.problem.controls) and any((old[k] * new[k] <= 0).any() for k in reading)


def _evaluated(hjb: Hjb, value: Patchwork, rows: Rows, stops: np.ndarray, optimizer: str) -> Step:
    """Under a policy, which exits at these points."""
    matrix, flow, far = rows
    if value.penalty:
        rates, stops = value.penalty * (stops & ~hjb.is_forced), hjb.is_forced
        matrix = matrix + diags_array(rates.ravel())
        flow = flow + rates * np.where(rates > 0, hjb.floor, 0)
    factors, right = Factors(matrix, stops, hjb.grid.order, far), np.where(stops, hjb.floor, flow)
    landed = ~stops * far.landed(value.v)
    left = factors.scales * (right + landed).ravel() - factors.matrix @ value.v.ravel()
    if optimizer == "lm":
        v = factors.values(right, value.v)
    else:
        v = value.v + descent.of_matrix(factors.matrix, -left, optimizer).reshape(right.shape)
    return Step(value._replace(v=v), factors, left.reshape(v.shape))


def _is_linear(problem: Problem) -> bool:
    return not (problem.takes_a_maximum or any("v" in x.given.reads for *_, x in problem.ends))


def step(hjb: Hjb, value: Patchwork, plan: Plan) -> Step:
    """One policy, and its value."""
    policy, progress, holds_slopes = policy_of(hjb, value), value.progress, False
    hjb.require_valid(policy.chosen)
    value, policy = _with_better_actions(hjb, value, policy)
    viscous = value.viscous & (not value.sheds_viscosity)
    while True:
        rows = hjb.rows(
            policy.motion, value._replace(viscous=viscous).viscosity, value.v, holds_slopes
        )
        stops = exits.improved(hjb, value, rows)
        found, factors, residuals = _evaluated(hjb, value, rows, stops, plan.optimizer)
        if not holds_slopes and (holds_slopes := _overshoots(hjb, value.v, found.v)):
            continue
        if (
            value.is_first
            or value.thinning.is_gradual
            or not (more := _oscillates(hjb, found.v, stops) & ~viscous).any()
        ):
            break
        viscous = viscous | more
    changes, left = _changes(hjb, value.v, found.v), exits.distance_left(hjb, found.v, stops, rows)
    change = max(float(changes.max()), left**2)
    if _is_linear(hjb.problem) and plan.optimizer == "lm":
        change = 0.0
    elif value.penalty or not progress.steps:
        change = max(change, 1.0)
    elif progress.steps >= PATIENCE and change > STALLED * progress.change:
        if change < UNRESOLVED * progress.error < np.inf or change < NEGLIGIBLE:
            change = 0.0
        elif not value.thinning.is_gradual:
            errors = _changes(hjb, found.v + residuals, found.v)
            is_worst = hjb.grid.over_patches(np.logical_or, errors > WORST * errors.max())
            is_worst = hjb.grid.over_patches(np.logical_or, maximum_filter(is_worst, 3))
            viscous = viscous | np.multiply.outer(hjb.agents.may_oscillate, is_worst)
    found = found._replace(
        controls=policy.controls,
        stops=stops,
        viscous=viscous,
        is_chosen=True,
        sheds_viscosity=False,
        penalty=exits.next_penalty(hjb, policy.motion, value, stops, left),
        distance_left=left,
        progress=progress._replace(steps=progress.steps + 1, change=change),
    )
    return Step(found, factors, residuals)


def loss_of(hjb: Hjb, value: Patchwork, residuals: np.ndarray) -> float:
    return float(np.mean(residuals**2)) / size_of(hjb, value.v) ** 2


def is_settled(value: Patchwork, tolerance: float) -> bool:
    """Whether policy iteration has ended on these patches."""
    steps, change = value.progress[:2]
    if steps < PATIENCE and value.distance_left > exits.NEGLIGIBLE:
        return False
    is_spent = steps >= (MOST_POLICIES if value.rounds else MOST_FIRST_POLICIES) and change < 1
    return not change > tolerance or is_spent or steps >= MOST_FIRST_POLICIES


def _some_points(hjb: Hjb, value: Patchwork) -> np.ndarray:
    """Their flat places: inside the focus, where paths go on, and on no edge."""
    places = np.flatnonzero(
        (on_the_focus(hjb) > 0) & ~value.stops & ~value.acts.any(axis=0) & ~hjb.grid.is_edge
    )
    # Steps by the golden ratio meet every regime and every line of points.
    shares = np.arange(min(places.size, CHECKS)) * 0.618034 % 1
    return places[np.unique((shares * places.size).astype(int))]


def has_several_peaks(hjb: Hjb, value: Patchwork) -> bool:
    if not (hjb.problem.controls and hjb.choices.hamiltonian.may_jump):
        return False
    k, controls = _some_points(hjb, value), value.controls.reshape(len(value.controls), -1)
    at = part(hjb.local(value.v, value.viscosity), k)
    return bool(k.size) and hjb.choices.hamiltonian.has_several_peaks(at, controls[:, k])


def require_best_controls(hjb: Hjb, value: Patchwork, with_rules: bool) -> None:
    """Refuse a control that has run away on a good part of the focus; and any rule that does not
    maximise, which only a v that solves the HJB equation can show."""
    if not (hjb.problem.controls and (k := _some_points(hjb, value)).size):
        return
    hamiltonian, at = hjb.choices.hamiltonian, part(hjb.local(value.v, value.viscosity), k)
    controls = value.controls.reshape(len(value.controls), -1)[:, k]
    for row, is_away in enumerate(np.abs(controls) > RUNAWAY * hamiltonian.farthest):
        if is_away.mean() > GOOD_PART:
            raise hamiltonian.no_maximum(at, controls, row, int(is_away.argmax()))
    if with_rules:
        hamiltonian.require_rules(at, controls)
