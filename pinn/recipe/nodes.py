"""The nodes of a result, and the points of its integrals."""

from collections.abc import Sequence

import numpy as np

from ...problem.scan import Feature
from .density import Density
from .forward import Cells
from .networks import Networks
from .pieces import Pieces
from .sample import Sample

QUADRATURE, SURVEY = 32, 8
"""Gauss points on each piece: for integrals, and to see how much the functions bend."""
INTERPOLATION = 3e-8
"""The relative error of straight lines between a result's nodes, as far as their number allows."""
FEWEST_NODES, MOST_NODES = 24, 32_768
"""On each piece, and in all."""


def quadrature(networks: Networks, breaks: Sequence[Feature]) -> Sample:
    return Sample(networks, breaks, QUADRATURE)


def survey(networks: Networks, breaks: Sequence[Feature]) -> Sample:
    return Sample(networks, breaks, SURVEY)


def of_density(sample: Sample, g: np.ndarray) -> np.ndarray:
    """The demands of a density of mass one, from g and its two derivatives."""
    lengths = sample.lengths[..., None]
    return (np.abs(g[2]) * lengths + np.abs(g[1])) * lengths**2


def graded(
    sample: Sample, demands: np.ndarray, cells: Cells | None = None, regimes: int = 1
) -> np.ndarray:
    """Even in each piece's coordinate t. The `demands` are relative second derivatives in t."""
    pieces, largest = sample.pieces, np.nan_to_num(demands[:, 1:-1]).max(axis=(1, 2))
    wanted = np.sqrt(largest.clip(0, 1e3) / 8 / INTERPOLATION)
    counts = (wanted * min(1, MOST_NODES / regimes / (wanted.sum() + 1))).astype(int) + FEWEST_NODES
    for k in pieces.locate(cells.borders.mean(axis=1)) if cells else ():
        counts[k] = 1 if k in (0, pieces.size - 1) else 2
    found = [pieces.edges, sample.beside[:, [0, -1]].ravel()]
    for k, count in enumerate(counts):
        one = Pieces(pieces.edges[k : k + 2], pieces.folds[k : k + 1])
        found.append(one.place(np.arange(1, count) / count)[0])
    return np.unique(np.concatenate(found))


def with_cells(
    density: Density, x: np.ndarray, g: np.ndarray, points: np.ndarray, masses: np.ndarray
) -> np.ndarray:
    """g on the nodes x, where that at the centre of each cell gives the cell its mass under the
    trapezoid rule. The `masses` are those at the `points` of a quadrature."""
    networks, (centres, borders), g = density.networks, density.cells, g.copy()
    for centre, k in zip(centres, networks.pieces.locate(borders.mean(axis=1)), strict=True):
        low, high = networks.pieces.edges[k : k + 2]
        own = np.flatnonzero((x >= low) & (x <= high))
        if k > 0:
            below = networks(networks.reading(x[own[:1]], np.array([k - 1])))
            g[own[0]] = below[0, 0, : g.shape[1]].clip(0)
        middle = own[np.abs(x[own] - centre).argmin()]
        sizes, g[middle] = np.convolve(np.diff(x[own]), [0.5, 0.5]), 0
        rest = masses[(points >= low) & (points <= high)].sum(axis=0) - sizes @ g[own]
        g[middle] = rest.clip(0) / sizes[middle - own[0]]
    return g
