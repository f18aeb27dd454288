"""The step of Gauss and Newton on the output layers, in which the rows are linear."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from . import descent
from .elimination import Block, Record, blocks_of, each_by_itself, least_squares
from .networks import Networks
from .rows import Rows, output_slopes

DAMPING = 1e-13
"""Just enough to decide between units that rounding cannot tell apart."""
FAR_DIGITS, FAR_ENOUGH, KRYLOV = 1e-11, 1e-12, 120
"""Far terms are solved to this share of their change, or to this size, in at most so many steps."""


def jacobian(blocks: Sequence[Rows], networks: Networks, numbers: int = 0) -> list[Block]:
    """With a column for each of so many unknown numbers."""
    found, first = list[Block](), 0
    for rows in (x for x in blocks if x.offset.size):
        of_numbers = rows.of_numbers + np.zeros((*rows.offset.shape, numbers))
        border = np.concatenate([of_numbers, rows(networks)[..., None]], axis=2)
        slopes = list(map(output_slopes, rows.terms))
        found += blocks_of([x.at.pieces for x in rows.terms], slopes, border, first)
        first += rows.offset.size
    return found


def _with_far_terms(blocks: Sequence[Rows], move: np.ndarray, record: Record) -> np.ndarray:
    """The move that allows for the rows' far terms, from the one that holds them as they are.

    A far term reads many pieces, and would fill the Jacobian. So what the move adds to those terms
    is sought instead, by GMRES, with the elimination of the other terms used again in each step.
    """

    def added(move: np.ndarray) -> np.ndarray:
        return np.concatenate([x.of_far(move).ravel() for x in blocks])

    def left(change: np.ndarray) -> np.ndarray:
        return change - added(record.moves(change).reshape(move.shape))

    if not np.isfinite(first := added(move)).all():
        return move
    operator = LinearOperator((first.size,) * 2, left, dtype=float)
    change, _ = gmres(operator, first, rtol=FAR_DIGITS, atol=FAR_ENOUGH, restart=KRYLOV, maxiter=1)
    return move + record.moves(change).reshape(move.shape)


def step(
    blocks: Sequence[Rows],
    networks: Networks,
    is_local: bool,
    conditions: Sequence[Rows] = (),
    optimizer: str = "lm",
) -> tuple[Networks, np.ndarray]:
    """The best output layers, and the move of the unknown numbers, which have one condition each.

    If the step `is_local`, each piece minimises only its own rows. What one piece cannot fit then
    travels only where paths would carry it. Another `optimizer` only comes nearer to the best.
    """
    size, damping = networks.pieces.size, np.full(networks.output[0].size, DAMPING)
    found = jacobian(blocks, networks, len(conditions))
    record = Record(sum(x.offset.size for x in blocks)) if any(x.far for x in blocks) else None
    if is_local and optimizer == "lm":
        found, damping = each_by_itself(found, size, damping, record), 0 * damping
    found += jacobian(conditions, networks, len(conditions))
    if optimizer == "lm":
        move, of_numbers = least_squares(found, size, damping, record)
    else:
        move, of_numbers = descent.least_squares(found, size, optimizer)
    move = move.reshape(networks.output.shape)
    if record and optimizer == "lm":
        move = _with_far_terms(blocks, move, record)
    output = networks.output + move
    return networks._replace(output=output), of_numbers
