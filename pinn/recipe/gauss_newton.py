"""The step of Gauss and Newton on the output layers, in which the rows are linear."""

from collections.abc import Sequence

import numpy as np

from . import descent
from .elimination import Block, blocks_of, each_by_itself, least_squares
from .networks import Networks
from .rows import Rows, output_slopes

DAMPING = 1e-13
"""Just enough to decide between units that rounding cannot tell apart."""


def jacobian(blocks: Sequence[Rows], networks: Networks, numbers: int = 0) -> list[Block]:
    """With a column for each of so many unknown numbers."""
    found = list[Block]()
    for rows in (x for x in blocks if x.offset.size):
        of_numbers = rows.of_numbers + np.zeros((*rows.offset.shape, numbers))
        border = np.concatenate([of_numbers, rows(networks)[..., None]], axis=2)
        slopes = list(map(output_slopes, rows.terms))
        found += blocks_of([x.at.pieces for x in rows.terms], slopes, border)
    return found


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
    if is_local and optimizer == "lm":
        found, damping = each_by_itself(found, size, damping), 0 * damping
    found += jacobian(conditions, networks, len(conditions))
    if optimizer == "lm":
        move, of_numbers = least_squares(found, size, damping)
    else:
        move, of_numbers = descent.least_squares(found, size, optimizer)
    output = networks.output + move.reshape(networks.output.shape)
    return networks._replace(output=output), of_numbers
