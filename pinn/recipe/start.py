"""The policy from which policy iteration starts.

As is usual, the state stands still: a household consumes its income. That has the right size in any
units, and a value with the curvature of the payoff.
"""

import numpy as np

from .agents import Agents

SIZES, BISECTIONS = 60.0, 48
"""A control's size is sought among so many factors of e on each side of one."""
LEAST_PUSH = 0.1
"""Where the state cannot stand still, the controls move it by this share of its distance, for each
unit of discounted time."""


def first_controls(agents: Agents, x: np.ndarray) -> np.ndarray:
    """A control that may go either way is zero. The others share one size at each point."""
    problem, shape = agents.problem, (*x.shape, agents.count)
    if not problem.controls:
        return np.zeros((0, *shape))
    hamiltonian, at = agents.hamiltonian, agents.local(x, np.zeros((3, *shape)))
    plain, row = hamiltonian.resting_choice(at), hamiltonian.row.get(problem.process.drift[0].label)
    if row is None:
        return plain.reshape(-1, *shape)

    def terms(log_size: np.ndarray) -> np.ndarray:
        sized = hamiltonian.plain_choice(at, np.exp(log_size))
        return hamiltonian.terms(at, np.where(plain == 0, 0.0, sized))

    low, high = np.full((2, plain.shape[1]), [[-SIZES], [SIZES]])
    idle = terms(low)[row]
    way = np.sign(hamiltonian.terms(at, plain)[row] - idle)
    ends = [
        end
        for end, own in zip(agents.interval.box, agents.interval.ends, strict=True)
        if own.kind == "constraint" and not own.is_cut
    ]
    distance = np.min([agents.span(x), *(np.abs(x - end) for end in ends)], axis=0)
    rate = agents.values(agents.objective.discount, x, **agents.named(plain.reshape(-1, *shape)))
    is_unbounded = (np.isinf(hamiltonian.bounds(at)).any(axis=0) & (plain != 0)).any(axis=0)
    push = np.maximum(-way * idle, LEAST_PUSH * (rate * distance[..., None]).ravel() * is_unbounded)
    for _ in range(BISECTIONS):
        is_short = way * (terms(middle := (low + high) / 2)[row] - idle) < push
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    found = terms(low)
    serves = (np.abs(low) < SIZES - 1) & (push > 0) & np.isfinite(found[:-1]).all(axis=0)
    return np.where(serves, found[: len(plain)], plain).reshape(-1, *shape)
