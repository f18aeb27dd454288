"""Steps that lower the sum of the squares of some rows."""

from collections.abc import Sequence

import numpy as np

from .elimination import blocks_of, each_by_itself, least_squares
from .networks import Networks
from .rows import Rows, output_slopes

OUTPUT_DAMPING = 1e-13
"""Just enough to decide between units that rounding cannot tell apart."""


def gauss_newton(blocks: Sequence[Rows], networks: Networks, is_local: bool = False) -> Networks:
    """The best output layer for these hidden layers. The rows are linear in it."""
    jacobian = [
        block
        for rows in blocks
        if rows.offset.size
        for block in blocks_of(
            [x.at.pieces for x in rows.terms], list(map(output_slopes, rows.terms)), rows(networks)
        )
    ]
    damping = np.full(networks.output[0].size, OUTPUT_DAMPING)
    if is_local:
        jacobian, damping = each_by_itself(jacobian, networks.pieces.size, damping), 0 * damping
    move = least_squares(jacobian, networks.pieces.size, damping)
    return networks._replace(output=networks.output + move.reshape(networks.output.shape))
