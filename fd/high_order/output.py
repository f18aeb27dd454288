"""The nodes of a system's result, which are closer than the solver's: users read between them."""

from math import ceil, prod

import numpy as np

from ...models.declared.functions import Term
from ...numerics.grading import Grading, smoothed
from .grids import Grids, Level

LEAST_CELLS = {1: 8192, 2: 192}
MOST_NODES = {1: 130_000, 2: 400_000}
"""By the number of states. The second keeps a file to some tens of megabytes."""
OWN_SHARE = 0.25
"""Of the nodes, placed as the solver's are."""


def _sags(grids: Grids, level: Level, axis: int) -> np.ndarray:
    """On each cell, the worst unknown's mean relative distance from a straight line."""
    steps, found = np.diff(level.axes[axis]), []
    for unknown in grids.equations.unknowns:
        values = np.moveaxis(level.terms[Term(unknown)], axis, -1).reshape(-1, steps.size + 1)
        turns = np.sqrt((np.diff(np.diff(values) / steps) ** 2).mean(axis=0))
        turns, size = np.pad(turns, 1, "edge"), (values[:, 1:] ** 2).mean(axis=0) @ steps + 1e-24
        found.append((turns[1:] + turns[:-1]) / 22 * steps / size**0.5)
    return np.max(found, axis=0) + 1e-30


class Output:
    def __init__(self, grids: Grids, level: Level, tolerance: float | None) -> None:
        """Straight lines cost a third of the tolerance. Without one, the nodes are the level's."""
        count = len(level.axes)
        self.degenerate = None if tolerance is None else grids.marks[0].degenerate
        self.maps, self.cells = [], []
        self.layers = [[level.layer(k, x) * bool(tolerance) for x in (0, 1)] for k in range(count)]
        """Beside a singular end, the nodes that are left out."""
        for axis, x in enumerate(level.axes):
            steps, sags = np.diff(x), _sags(grids, level, axis)
            wanted = smoothed((sags**2 * steps) ** 0.2, steps.size / 40)
            shares = OWN_SHARE / steps.size + (1 - OWN_SHARE) * wanted / wanted.sum()
            shares = np.full(steps.size, 1 / steps.size) if tolerance is None else shares
            self.maps.append(Grading.of_shares(x, shares))
            error = ((sags / shares**2) ** 2 @ steps) ** 0.5
            cells = max((3 * count * error / (tolerance or 1)) ** 0.5, LEAST_CELLS[count])
            self.cells.append(steps.size if tolerance is None else ceil(cells))
        if tolerance is not None:
            spare = min(MOST_NODES[count] / prod(self.cells), 1) ** (1 / count)
            self.cells = [4 * ceil(n * spare / 4) for n in self.cells]

    def axes(self, halvings: int) -> list[np.ndarray]:
        """With the number of cells halved so many times."""
        axes = [x.nodes(n >> halvings) for x, n in zip(self.maps, self.cells, strict=True)]
        return [
            x[np.isin(x, (0, 1)) | ((x > low) & (1 - x > high))]
            for x, (low, high) in zip(axes, self.layers, strict=True)
        ]
