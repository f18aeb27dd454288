"""Impulses and pushes, as a jump or a drift so fast that nothing else happens while it lasts.

Policy iteration decides at which points each is used, as it does for exit.
"""

import numpy as np

from ....models.declared.functions import describe_point
from ....numerics.projection import edge
from ....problem.actions import require_no_round_trip, with_thin_layers, without_limit
from ....problem.form import Jump, Push
from .hjb import Hjb
from .landings import Far
from .operators import Motion

AT_ONCE = 1e6
"""The rate of an action, over that at which waiting leaves a point."""
NO_GAIN = 1e-9
"""Relative to v."""


def _pace(hjb: Hjb, waiting: Motion) -> np.ndarray:
    found = np.abs(waiting.discount + waiting.death + hjb.pace) + waiting.far.leaving()
    for k, axis in enumerate(hjb.grid.axes):
        step = hjb.grid.along(k, axis.weights)
        found = found + np.abs(waiting.drift[k]) / step + waiting.diffusion[k] / step**2
    return np.where(found > 0, found, found.max() or 1.0)


def _direction(hjb: Hjb, push: Push) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """By axis; and how much of it reaches the next point, or zero if it would leave the range."""
    problem, grid = hjb.problem, hjb.grid
    found = {
        problem.states.index(k): problem.checked(x, hjb.points) for k, x in push.direction.items()
    }
    rates = sum(np.abs(x) / grid.along(k, grid.axes[k].weights) for k, x in found.items())
    amount = np.where(rates > 0, 1 / (rates + 1e-300), 0)
    for k, speed in found.items():
        for side in (0, 1):
            amount[edge(k, side)] *= (2 * side - 1) * speed[edge(k, side)] <= 0
    return found, amount


def speeds(hjb: Hjb, waiting: Motion, acts: np.ndarray) -> dict[str, np.ndarray]:
    """For each action, the impulses made or the distance pushed in a unit of time."""
    found = {}
    for action, is_used in zip(hjb.problem.process.actions, acts, strict=True):
        amount = _direction(hjb, action)[1] if isinstance(action, Push) else 1.0
        found[action.name] = AT_ONCE * _pace(hjb, waiting) * amount * is_used
    return found


def with_actions(hjb: Hjb, waiting: Motion, acts: np.ndarray, v: np.ndarray) -> Motion:
    """`acts` tells for each action where it is used."""
    if not acts.any():
        return waiting
    payoff, drift, jumps = waiting.payoff, list(waiting.drift), dict(waiting.far.jumps)
    rates, is_pushed = speeds(hjb, waiting, acts), np.zeros((len(drift), *v.shape), bool)
    for impulse in hjb.problem.process.impulses:
        payoff = payoff + rates[impulse.name] * hjb.jumps.paid(impulse, v)
        jumps[impulse.name] = rates[impulse.name], hjb.jumps.landing(impulse, v)
    for push in hjb.problem.process.pushes:
        payoff = payoff - rates[push.name] * hjb.problem.checked(push.cost, hjb.points)
        for axis, speed in _direction(hjb, push)[0].items():
            drift[axis] = drift[axis] + rates[push.name] * speed
            is_pushed[axis] |= hjb.grid.over_patches(np.logical_or, rates[push.name] * speed != 0)
    return waiting._replace(payoff=payoff, drift=drift, far=Far(jumps), is_pushed=is_pushed)


def _gain_from_impulse(hjb: Hjb, impulse: Jump, v: np.ndarray) -> np.ndarray:
    """The point that is nearest to its own landing waits. On a patch that is longer than the region
    of inaction, no point would do so otherwise."""
    landings = hjb.jumps.landing(impulse, v).farthest()
    stays = np.all([x.ravel()[k] == x for x in hjb.nodes.values() for k in landings], axis=0)
    stays &= hjb.jumps.landing(impulse, v).inside.mean(np.ones(1)) > 0
    gain = hjb.jumps.gain(impulse, v)
    if (pays := stays & (gain > 0) & (hjb.jumps.paid(impulse, v) > 0)).any():
        raise without_limit([impulse], describe_point(hjb.nodes, int(pays.argmax())))
    return np.where(stays, -np.inf, gain)


def _gain(hjb: Hjb, action: Jump | Push, v: np.ndarray) -> np.ndarray:
    """From an impulse, or from a push to the next point."""
    if not isinstance(action, Push):
        return _gain_from_impulse(hjb, action, v)
    (direction, amount), slopes = (
        _direction(hjb, action),
        hjb.derivatives(v, np.ones((2, *v.shape))),
    )
    rise = sum(
        x * np.where(x > 0, slopes[f"ahead {k}"], slopes[f"behind {k}"])
        for k, x in direction.items()
    )
    return np.where(
        amount > 0, amount * (rise - hjb.problem.checked(action.cost, hjb.points)), -np.inf
    )


def improved(
    hjb: Hjb, waiting: Motion, acts: np.ndarray, v: np.ndarray, viscosity: np.ndarray
) -> np.ndarray:
    """A point keeps its choice unless another gains more."""
    actions, waits = hjb.problem.process.actions, ~acts.any(axis=0)
    own = waiting._replace(is_pushed=with_actions(hjb, waiting, acts, v).is_pushed)
    staying = hjb.rows(own, viscosity, v).gain(v) / _pace(hjb, waiting)
    gains = np.array([*(_gain(hjb, x, v) for x in actions), staying])
    gains += NO_GAIN * np.abs(v) * np.array([*acts, waits])
    found = np.equal.outer(np.arange(len(actions)), gains.argmax(axis=0)) & ~hjb.is_forced
    require_no_round_trip(hjb.problem, hjb.points)
    outcomes = [hjb.jumps.landing(x, v).outcomes for x in hjb.problem.process.impulses]
    return with_thin_layers(hjb.problem, [x.x for x in hjb.grid.axes], found, outcomes)
