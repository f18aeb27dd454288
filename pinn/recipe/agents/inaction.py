"""What the sets of impulses and pushes need, after each has been improved by itself."""

from collections.abc import Sequence

import numpy as np

from ....models.declared.functions import describe_point
from ....problem.actions import leads_away, require_no_round_trip, thin_layers, without_limit
from ....problem.form import Jump, Push
from .barriers import gains_of
from .exit_set import Exits
from .exits import runs
from .hjb import Hjb


def _to_the_ends(hjb: Hjb, own: Exits, actions: Sequence[Jump | Push]) -> Exits:
    """With the thin layers of `problem.actions`."""
    agents, borders = hjb.agents, own.borders.copy()
    for action in actions:
        for _, side, reach in thin_layers(agents.problem, action):
            end, can_be = agents.interval.box[side], np.ones(hjb.gain.shape, bool)
            if isinstance(action, Jump):
                can_be &= leads_away(hjb.jumps.outcomes(action), agents.interval.name, end, reach)
            for regime in np.intersect1d(own.regimes, np.flatnonzero(can_be[-side, -side])):
                outermost = np.flatnonzero(own.regimes == regime)[-side]
                if abs(borders[outermost, side] - end) < reach:
                    borders[outermost, side] = end
    return own._replace(borders=borders)


def _without(own: Exits, regime: int, low: float, high: float) -> Exits:
    found = [
        (k, *part)
        for k, (a, b) in zip(*own, strict=True)
        for part in ([(a, min(b, low)), (max(a, high), b)] if k == regime else [(a, b)])
        if part[0] <= part[1]
    ]
    table = np.reshape(found, (-1, 3))
    return Exits(table[:, 0].astype(int), table[:, 1:])


def _losses(hjb: Hjb) -> np.ndarray:
    """From the best action, at each point."""
    process, found = hjb.agents.problem.process, np.full(hjb.gain.shape, np.inf)
    if process.impulses:
        found = hjb.v[0] - hjb.exit_value[0]
    return np.minimum(found, -gains_of(hjb).max(axis=0) * hjb.span) if process.pushes else found


def _require_no_loop(hjb: Hjb) -> None:
    """Refuse an impulse that pays at a point which it leaves in place."""
    agents, x, zero = hjb.agents, hjb.sample.beside[..., None], hjb.jumps.zero
    for impulse in agents.problem.process.impulses:
        if impulse.draws or impulse.to.keys() & agents.regimes.keys():
            continue
        outcomes = hjb.jumps.outcomes(impulse)
        moves = outcomes.places.get(agents.interval.name, x[..., None])[..., 0] - x + zero
        pays = outcomes.cost + zero < 0
        stays = np.zeros(zero.shape, bool)
        stays[:, 1:] = (moves[:, 1:] * moves[:, :-1] <= 0) & pays[:, 1:] & pays[:, :-1]
        if stays.any():
            raise without_limit(
                [impulse], describe_point(agents.points(x[..., 0]), int(stays.argmax()))
            )


def with_some_waiting(hjb: Hjb, stops: Exits, pushes: Sequence[Exits]) -> list[Exits]:
    """Steps from both sides may leave nobody waiting, and v would then have no value. Agents go on
    waiting where they would lose most by acting."""
    agents, process, x = hjb.agents, hjb.agents.problem.process, hjb.sample.x.ravel()
    require_no_round_trip(agents.problem, agents.points(hjb.sample.beside))
    _require_no_loop(hjb)
    found = [_to_the_ends(hjb, stops, process.impulses)]
    found += [
        _to_the_ends(hjb, own, [push]) for own, push in zip(pushes, process.pushes, strict=True)
    ]
    acts = np.any([own.holds(x, agents.count) for own in found], axis=0)
    if not (process.actions and acts.all()) or any(
        end.kind == "value" for end in agents.interval.ends
    ):
        return found
    losses = _losses(hjb).reshape(acts.shape)
    k, regime = map(int, np.unravel_index(losses.argmax(), losses.shape))
    if losses[k, regime] < 0 and agents.objective.exit_value:
        return found
    is_near = losses[:, regime] >= min(losses[k, regime] / 2, losses[k, regime])
    first, last = next(own for own in runs(is_near) if own[0] <= k <= own[1])
    low, high = x[x < x[first]].max(initial=x[0]), x[x > x[last]].min(initial=x[-1])
    return [_without(own, regime, low, high) for own in found]
