"""The networks on pieces and on patches, in torch.

Each module maps points (points, states) and the number of a date to (points, outputs). A stationary
solution has the one date zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..recipe.networks import POWERS, Networks
from ..recipe.patches.units import SEEN, Units
from ..recipe.pieces import Pieces

NO_FOLDS = 1e-17
"""It stands for zero, so that one formula serves for straight and for graded pieces."""
BEYOND = 1e-3
"""Outside its range a function is continued for this share of a piece, and is then constant."""
NEAREST = 1e-30
"""A power of the distance from an end is read no nearer than this share of the piece."""


class Locator(nn.Module):
    """Finds each point's piece. Every date has pieces of its own, numbered one after another."""

    inner: Tensor
    firsts: Tensor
    table: Tensor

    def __init__(self, by_date: Sequence[Pieces]) -> None:
        super().__init__()
        inner = np.full((len(by_date), max(x.size for x in by_date)), np.inf)
        for row, pieces in zip(inner, by_date, strict=True):
            row[: pieces.size - 1] = pieces.edges[1:-1]
        table = [[x.edges[:-1], x.widths, np.where(x.folds, x.folds, NO_FOLDS)] for x in by_date]
        self.register_buffer("inner", torch.tensor(inner))
        self.register_buffer("firsts", torch.tensor(np.cumsum([0, *(x.size for x in by_date)])))
        self.register_buffer("table", torch.tensor(np.hstack(table).T))

    def forward(self, x: Tensor, date: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The piece, the share of its width, and its own coordinate t."""
        piece = self.firsts[date] + (x[:, None] >= self.inner[date]).sum(1)
        low, width, folds = self.table[piece].unbind(1)
        share = ((x - low) / width).clamp(-BEYOND, 1 + BEYOND)
        return piece, share, (share * folds.expm1()).log1p() / folds


def _tanh_units(hidden: Tensor, width: int, t: Tensor) -> Tensor:
    """As `Networks.units`, without derivatives. `hidden` has one row, or one for each point."""
    s = 2 * t[:, None] - 1
    found = (hidden[:, :width] * s + hidden[:, width : 2 * width]).tanh()
    for start in range(2 * width, hidden.shape[1], width * (width + 1)):
        end = start + width * width
        matrix = hidden[:, start:end].unflatten(1, (width, width))
        found = ((found[:, :, None] * matrix).sum(1) + hidden[:, end : end + width]).tanh()
    return torch.cat([torch.ones_like(s), s, found], 1)


class EndPiece(NamedTuple):
    """On the piece at one end, each output is size * (distance from the end / width) ** power."""

    side: int
    size: np.ndarray
    power: np.ndarray


class Line(nn.Module):
    """The networks of one state. `ends` replace the end pieces of the first date."""

    hidden: Tensor
    powers: Tensor
    is_upper: Tensor

    def __init__(self, by_date: Sequence[Networks], ends: Sequence[EndPiece] = ()) -> None:
        super().__init__()
        self.locator, self.width = Locator([x.pieces for x in by_date]), by_date[0].width
        output, firsts = np.concatenate([x.output for x in by_date]), self.locator.firsts.numpy()
        sizes, is_upper = np.zeros((*output.shape[:2], POWERS.size)), np.zeros(len(output), bool)
        powers = sizes + POWERS
        for date, networks in enumerate(by_date):
            for side in np.flatnonzero(networks.roots).tolist() if self.width > POWERS.size else ():
                k = firsts[date + side] - side
                sizes[k], is_upper[k] = output[k, :, -POWERS.size :], side
                output[k, :, -POWERS.size :] = 0
        for side, size, power in ends:
            k = (firsts[1] - 1) * side
            output[k], sizes[k, :, 0], powers[k, :, 0], is_upper[k] = 0, size, power, side
        self.output, self.sizes = (nn.Parameter(torch.tensor(x)) for x in (output, sizes))
        self.register_buffer("hidden", torch.tensor(np.concatenate([x.hidden for x in by_date])))
        self.register_buffer("powers", torch.tensor(powers))
        self.register_buffer("is_upper", torch.tensor(is_upper))

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        piece, share, t = self.locator(x[:, 0], date)
        units = _tanh_units(self.hidden[piece], self.width, t)
        distance = torch.where(self.is_upper[piece], 1 - share, share).clamp(min=NEAREST)
        of_the_end = self.sizes[piece] * distance[:, None, None] ** self.powers[piece]
        return (self.output[piece] * units[:, None]).sum(2) + of_the_end.sum(2)


class PatchUnits(nn.Module):
    """As `Units.at`: the weight of each of a piece's points in the network's value at t."""

    hidden: Tensor
    mixing: Tensor

    def __init__(self, units: Units) -> None:
        super().__init__()
        self.count, self.seen = units.count, SEEN.edges.tolist()
        self.register_buffer("hidden", torch.tensor(units.hidden[None]))
        self.register_buffer("mixing", torch.tensor(units.mixing))

    def forward(self, t: Tensor) -> Tensor:
        low, high = self.seen
        found = _tanh_units(self.hidden, self.count - 2, (t - low) / (high - low)) @ self.mixing
        return found - found.mean(1, keepdim=True) + 1 / self.count


def lagrange(x: Tensor, nodes: Tensor) -> Tensor:
    """The weight of each node in the polynomial through them, at x. Nodes lie along axis -1."""
    places, weights = nodes.unbind(-1), []
    for k, own in enumerate(places):
        weight = torch.ones_like(x)
        for other in places[:k] + places[k + 1 :]:
            weight = weight * (x - other) / (own - other)
        weights.append(weight)
    return torch.stack(weights, -1)


class Polynomials(nn.Module):
    """The same weights for a polynomial through some points of (0, 1)."""

    nodes: Tensor

    def __init__(self, nodes: np.ndarray) -> None:
        super().__init__()
        self.count = nodes.size
        self.register_buffer("nodes", torch.tensor(nodes))

    def forward(self, t: Tensor) -> Tensor:
        return lagrange(t, self.nodes)


class Patches(nn.Module):
    """A weighted sum of products of units, on each product of pieces.

    `values` are those at the pieces' points, shaped (dates, points along each state, outputs).
    """

    def __init__(
        self, pieces: Sequence[Pieces], units: PatchUnits | Polynomials, values: np.ndarray
    ) -> None:
        super().__init__()
        self.locators, self.units = nn.ModuleList(Locator([x]) for x in pieces), units
        self.values = nn.Parameter(torch.tensor(values))

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        count, steps = len(self.locators), torch.arange(self.units.count, device=x.device)
        index, weights = [date.reshape([-1] + [1] * count)], []
        for axis, locator in enumerate(self.locators):
            piece, _, t = locator(x[:, axis], torch.zeros_like(date))
            shape = [-1] + [self.units.count if k == axis else 1 for k in range(count)]
            index.append((piece[:, None] * self.units.count + steps).reshape(shape))
            weights.append(self.units(t).reshape([*shape, 1]))
        found = self.values[tuple(index)]
        for each in weights:
            found = found * each
        return found.sum(list(range(1, count + 1)))
