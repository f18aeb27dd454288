"""Exit in a network's v.

At an exit boundary the second derivative of v jumps, and a smooth network misplaces that by
several percent. So it only serves as the start for a second one, in

    v = exit_value + size max(level, 0)^2

where value matching and smooth pasting hold by construction.
"""

import torch
from torch import Tensor

MARGIN = 0.03
"""The HJB is also trained this far into the exit region, to hold the boundary from both sides."""
BLURRED = (
    "The PINN could not build smooth pasting in, so its exit boundary, and any density, may be off "
    "by ten percent or more. If exit for nothing is never best, write max(K - x, 0) as K - x."
)


def both_hold(staying: Tensor, surplus: Tensor) -> Tensor:
    """The Fischer-Burmeister function: zero exactly where min(staying, surplus) is."""
    return staying + surplus - (staying**2 + surplus**2 + torch.finfo(staying.dtype).tiny).sqrt()


def rows(level: Tensor, extended: Tensor, drawn: Tensor, gains: Tensor) -> Tensor:
    """`extended` is the HJB's gap for the plain square of the level, `drawn` the level when the
    points were drawn, and `gains` says where staying a moment beats exit."""
    held = torch.minimum(extended, (level + 2 * MARGIN).clamp(min=0))
    beyond = torch.where(gains, level.clamp(max=0), (level + MARGIN / 2).clamp(min=0))
    return torch.where(drawn > -MARGIN, held, beyond)


def fit(level: Tensor, root: Tensor, exits: Tensor) -> Tensor:
    """The level's gap to the root of a smooth network's surplus."""
    below = 0.1 * (level + 3 * MARGIN).clamp(min=0)
    # The smooth network blurs the boundary, so the level runs straight through it.
    return torch.where(exits, below, (level - root) * (root / (3 * MARGIN)).clamp(max=1))
