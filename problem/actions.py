"""What both methods need to know of impulses and pushes, beside their equations."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from ..models import InputError
from ..models.declared.functions import Points, describe_point
from .form import Jump, Problem, Push
from .outcomes import Outcomes

WAITS = -1
"""In the place of an action's number."""
THIN_LAYER = 0.02
"""Of the way from an end to the middle of the focus."""


def acts_of(problem: Problem, used: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The number of the action at each node, from where each is `used`."""
    acts = np.full(shape, WAITS)
    for k, action in enumerate(problem.process.actions):
        acts[used[action.name].astype(bool)] = k
    return acts


def without_limit(actions: Sequence[Jump | Push], where: str) -> InputError:
    """For actions that follow one another for ever. Agents take those up only if they gain."""
    if all(isinstance(x, Push) for x in actions):
        cause = "A push pays in both directions: a round trip has a negative cost"
    else:
        cause = "An impulse gains without limit: it pays each time that it is repeated"
    names = " and ".join(f"jumps['{x.name}']" for x in actions)
    return InputError(f"v is infinite. {cause}. See {names}{where and ', at '}{where}.")


def require_no_round_trip(problem: Problem, points: Points) -> None:
    """Refuse two pushes that undo each other at a gain."""
    for pair in combinations(problem.process.pushes, 2):
        if pair[0].direction.keys() != pair[1].direction.keys():
            continue
        one, other = (
            np.array([problem.checked(x.direction[k], points) for k in pair[0].direction])
            for x in pair
        )
        lengths = [np.linalg.norm(x, axis=0) for x in (one, other)]
        are_opposite = (one * other).sum(axis=0) < (1e-12 - 1) * lengths[0] * lengths[1]
        cost = sum(
            problem.checked(x.cost, points) * n for x, n in zip(pair, lengths[::-1], strict=True)
        )
        if (pays := are_opposite & (cost < 0)).any():
            raise without_limit(pair, describe_point(points, int(pays.argmax())))


def thin_layers(problem: Problem, action: Jump | Push) -> Iterator[tuple[int, int, float]]:
    """The ends that take no condition if an action is used near them: the axis, the side, and how
    near.

    A reflecting end pushes for free, so agents would otherwise wait in a thin layer beside it.
    """
    moves = action.direction if isinstance(action, Push) else action.to
    for axis, side, end in problem.ends:
        interval = problem.intervals[axis]
        if end.kind != "slope" or end.push or interval.name not in moves:
            continue
        at = interval.box[side]
        if isinstance(action, Push):
            middle = {x.name: np.array(np.mean(x.focus)) for x in problem.intervals}
            middle |= {state: np.array(x[0]) for state, x in problem.regimes.items()}
            speed = problem.evaluate(moves[interval.name], middle | {interval.name: np.array(at)})
            if (2 * side - 1) * speed >= 0:
                continue
        yield axis, side, THIN_LAYER * abs(at - float(np.mean(interval.focus)))


def leads_away(outcomes: Outcomes, state: str, end: float, reach: float) -> np.ndarray:
    """Whether an impulse takes a state out of the layer beside an end."""
    return np.abs((outcomes.chances * outcomes.places[state]).sum(axis=-1) - end) > reach


def with_thin_layers(
    problem: Problem, axes: Sequence[np.ndarray], used: np.ndarray, outcomes: Sequence[Outcomes]
) -> np.ndarray:
    """Where each action is `used` on a grid, and also in any thin layer between it and an end.

    The `outcomes` are those of the impulses.
    """
    found = used.copy()
    for k, action in enumerate(problem.process.actions):
        for axis, side, reach in thin_layers(problem, action):
            x, way = axes[axis], 1 - 2 * side
            layer = np.s_[: max((abs(x - x[-side]) < reach).sum(), 2)]
            lines, can_be = (
                found.swapaxes(1, axis + 1)[:, ::way][:, layer],
                np.ones(used.shape[1:], bool),
            )
            if isinstance(action, Jump):
                can_be &= leads_away(outcomes[k], problem.states[axis], x[-side], reach)
            is_taken = np.logical_or.accumulate(lines.any(axis=0), axis=0)
            is_first = np.take_along_axis(lines[k], is_taken.argmax(axis=0)[None], 0)
            lines[k] |= ~is_taken & is_first & can_be.swapaxes(0, axis)[::way][layer].all(axis=0)
    return found
