"""The policy from which policy iteration starts.

As is usual, the state stands still: a household consumes its income. That has the right size in any
units, and a value with the curvature of the payoff.
"""

from collections.abc import Mapping

import numpy as np

from ...problem.hamiltonian import Hamiltonian, Local

SIZES, BISECTIONS = 60.0, 48
"""A control's size is sought among so many factors of e on each side of one."""
LEAST_PUSH = 0.1
"""An unbounded control pushes at least as hard as on a constraint, and then by this share of the
distance from that, in a unit of discounted time. So consumption always rises with wealth."""


def _standing_either_way(
    hamiltonian: Hamiltonian, at: Local, row: int, moves: np.ndarray
) -> np.ndarray:
    """The controls that `moves` marks share the value that leaves no drift, if there is one."""

    def terms(place: np.ndarray) -> np.ndarray:
        return hamiltonian.terms(at, (moves * np.sinh(place)).clip(*hamiltonian.bounds(at)))

    low, high = np.full(moves.shape[1], -SIZES), np.full(moves.shape[1], SIZES)
    first, last = np.sign(terms(low)[row]), np.sign(terms(high)[row])
    for _ in range(BISECTIONS):
        is_short = np.sign(terms(middle := (low + high) / 2)[row]) == first
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.where(first * last < 0, terms(low)[: len(moves)], 0.0)


def _are_held(hamiltonian: Hamiltonian, at: Local, row: int, plain: np.ndarray) -> np.ndarray:
    """Those at zero. And where two pull the state apart, as work and consumption do, the costly."""
    if "payoff" not in hamiltonian.row:
        return plain == 0
    larger, usual = hamiltonian.plain_choice(at, 2.0), hamiltonian.terms(at, plain)
    each = np.eye(len(plain), dtype=bool)[..., None] & (plain != 0)
    changes = np.array([hamiltonian.terms(at, np.where(k, larger, plain)) - usual for k in each])
    pulls, is_costly = changes[:, row], changes[:, hamiltonian.row["payoff"]] < 0
    are_opposed = (pulls > 0).any(axis=0) & (pulls < 0).any(axis=0)
    return (plain == 0) | is_costly & are_opposed & ((pulls != 0) & ~is_costly).any(axis=0)


def standing(
    hamiltonian: Hamiltonian, at: Local, axis: int, span: np.ndarray, limits: Mapping[int, int]
) -> np.ndarray:
    """A control that may go either way is zero. The others share one size at each point.

    If the payoff reads nothing but such controls, as exponential utility does, zeros would leave v
    flat. Then they too keep the state still.

    `span` has the points' shape, and is the distance over which the model changes along the state
    that is to stand still. `limits` has the place on that axis of any constraint below (-1)
    and above (1).
    """
    problem, shape = hamiltonian.problem, span.shape
    assert problem.objective
    plain, x = hamiltonian.resting_choice(at), at[problem.states[axis]].reshape(shape)
    if (row := hamiltonian.row.get(problem.process.drift[axis].label)) is None:
        return plain
    reads = problem.objective.payoff.reads
    if reads.isdisjoint(problem.dimensions) and not plain.any():
        is_read = np.array([[name in reads] for name in hamiltonian.names])
        return _standing_either_way(hamiltonian, at, row, is_read & (plain == 0))

    are_held = _are_held(hamiltonian, at, row, plain)

    def terms(log_size: np.ndarray) -> np.ndarray:
        sized = hamiltonian.plain_choice(at, np.exp(log_size.ravel()))
        return hamiltonian.terms(at, np.where(are_held, plain, sized))

    low, high = np.full(shape, -SIZES), np.full(shape, SIZES)
    idle = terms(low)[row].reshape(shape)
    way = np.sign(hamiltonian.terms(at, plain)[row].reshape(shape) - idle)
    given = at | dict(zip(hamiltonian.names, plain, strict=True))
    is_unbounded = (np.isinf(hamiltonian.bounds(at)).any(axis=0) & ~are_held).any(axis=0)
    rate = LEAST_PUSH * problem.evaluate(problem.objective.discount, given) * is_unbounded
    least = (rate := rate.reshape(shape)) * span
    for toward, k in limits.items():
        beyond = rate * np.abs(x - x.take([k], axis))
        least = np.where(way == toward, (-toward * idle.take([k], axis)).clip(0) + beyond, least)
    push = np.maximum(-way * idle, least)
    for _ in range(BISECTIONS):
        is_short = way * (terms(middle := (low + high) / 2)[row].reshape(shape) - idle) < push
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    sized = terms(low)
    serves = ((np.abs(low) < SIZES - 1) & (push > 0)).ravel() & np.isfinite(sized[:-1]).all(axis=0)
    return np.where(serves, sized[: len(plain)], plain)
