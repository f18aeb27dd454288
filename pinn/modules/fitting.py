"""Polynomials on pieces that stand for a function, where its networks have no form in torch."""

import warnings
from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import torch
from numpy.polynomial.legendre import legvander

from ...models import MacropinnWarning
from ...models.quadrature import gauss_rule
from ..recipe.pieces import Pieces
from .pieces import Patches, Polynomials

NODES = {1: 12, 2: 8, 3: 5}
"""On a piece, by the number of axes."""
GOAL = 1e-11
"""For the last two modes of a piece, over the size of the function."""
WORST = 1e-3
"""A piece is split if its error is also above this share of the largest."""
MOST_POINTS, MOST_ROUNDS = 150_000, 24
FRESH_POINTS, NOTICED = 4000, 1e-7
"""A larger relative error at so many points is worth a warning."""
WIDE = 1e3
"""A positive range whose ends are further apart than this factor is cut evenly in logs."""

OnAGrid = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Gives the values on a product of axes, with a last axis for the outputs."""


def _first_pieces(low: float, high: float) -> Pieces:
    if low > 0 and high > WIDE * low:
        count = int(np.log(high / low))
        folds = np.log(high / low) / count
        return Pieces(np.geomspace(low, high, count + 1), np.full(count, folds))
    return Pieces(np.linspace(low, high, 5), np.zeros(4))


def _error(fit: Patches, function: OnAGrid, box: Sequence[tuple[float, float]]) -> float:
    """The largest at fresh points, over the size of the function."""
    count, rng = round(FRESH_POINTS ** (1 / len(box))), np.random.default_rng(0)
    axes = [np.sort(rng.uniform(*ends, count)) for ends in box]
    x = torch.tensor(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(box)))
    ours = fit(x, torch.zeros(len(x), dtype=torch.long)).detach().numpy()
    theirs = function(axes).reshape(ours.shape)
    return float((np.abs(ours - theirs) / np.abs(theirs).max(axis=0).clip(1e-300)).max())


def fitted(function: OnAGrid, box: Sequence[tuple[float, float]]) -> Patches:
    """Pieces are halved where the last Legendre modes are large."""
    pieces, count = [_first_pieces(*ends) for ends in box], NODES[len(box)]
    t, _ = gauss_rule(np.array([0.0, 1.0]), count)
    last_modes = np.linalg.inv(legvander(2 * t - 1, count - 1))[-2:]
    values = function([x.place(t).ravel() for x in pieces])
    for _ in range(MOST_ROUNDS):
        sizes = np.abs(values).max(axis=tuple(range(len(box)))).clip(1e-300)
        lines = [(values / sizes).swapaxes(0, k) for k in range(len(box))]
        errors = [np.abs(last_modes @ x.reshape(-1, count, x[0].size)).max((1, 2)) for x in lines]
        least = max(GOAL, WORST * max(x.max() for x in errors))
        finer = [
            own.with_edges(own.place(np.array([0.5]))[error > least, 0])
            for own, error in zip(pieces, errors, strict=True)
        ]
        before, after = (prod(count * x.size for x in each) for each in (pieces, finer))
        if not before < after <= MOST_POINTS:
            break
        pieces, values = finer, function([x.place(t).ravel() for x in finer])
    found = Patches(pieces, Polynomials(t), values[None])
    if (error := _error(found, function, box)) > NOTICED:
        message = f"The module is a fit to this run's networks, and differs by up to {error:.0e}."
        warnings.warn(message, MacropinnWarning, stacklevel=2)
    return found
