"""The policy from which policy iteration starts.

As is usual, the state stands still: a household consumes its income. That has the right size in any
units, and a value with the curvature of the payoff.
"""

import numpy as np

from .choices import Agents

SIZES, BISECTIONS = 60.0, 48
"""A control's size is sought among so many factors of e on each side of one."""
LEAST_PUSH = 0.1
"""An unbounded control pushes at least as hard as on a constraint, and then by this share of the
distance from that, in a unit of discounted time. So consumption always rises with wealth."""


def first_controls(agents: Agents, x: np.ndarray) -> np.ndarray:
    """A control that may go either way is zero. The others share one size at each point."""
    problem, interval = agents.problem, agents.interval
    if not problem.controls:
        return np.zeros((0, *x.shape, agents.count))
    limits = {
        2 * side - 1: interval.box[side]
        for _, side, end in problem.ends
        if end.kind == "constraint" and not end.is_cut
    }
    points = np.append(x, list(limits.values()))
    hamiltonian, shape = agents.hamiltonian, (points.size, agents.count)
    at = agents.local(points, np.zeros((3, *shape)))
    found = plain = hamiltonian.resting_choice(at)

    def terms(log_size: np.ndarray) -> np.ndarray:
        sized = hamiltonian.plain_choice(at, np.exp(log_size.ravel()))
        return hamiltonian.terms(at, np.where(plain == 0, 0.0, sized))

    if (row := hamiltonian.row.get(problem.process.drift[0].label)) is not None:
        low, high = np.full(shape, -SIZES), np.full(shape, SIZES)
        idle = terms(low)[row].reshape(shape)
        way = np.sign(hamiltonian.terms(at, plain)[row].reshape(shape) - idle)
        discount = agents.values(
            agents.objective.discount, points, **agents.named(plain.reshape(-1, *shape))
        )
        is_unbounded = (np.isinf(hamiltonian.bounds(at)).any(axis=0) & (plain != 0)).any(axis=0)
        rate = LEAST_PUSH * discount * is_unbounded.reshape(shape)
        least = rate * agents.span(points)[:, None]
        for k, (toward, limit) in enumerate(limits.items(), x.size):
            beyond = rate * np.abs(points - limit)[:, None]
            least = np.where(way == toward, (-toward * idle[k]).clip(0) + beyond, least)
        push = np.maximum(-way * idle, least)
        for _ in range(BISECTIONS):
            is_short = way * (terms(middle := (low + high) / 2)[row].reshape(shape) - idle) < push
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        sized = terms(low)
        serves = ((np.abs(low) < SIZES - 1) & (push > 0)).ravel() & np.isfinite(sized[:-1]).all(
            axis=0
        )
        found = np.where(serves, sized[: len(plain)], plain)
    return found.reshape(-1, *shape)[:, : x.size].reshape(-1, *x.shape, agents.count)
