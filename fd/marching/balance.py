"""Sharing a budget of nodes and dates between the axes, by what a pilot solution needs of each.

With n_k cells along axis k, the error is about the sum of c_k / n_k^2, and the cost is the product
of the n_k. The error is least for its cost if all its terms are equal. Each c_k is taken from the
error of linear interpolation along that axis.
"""

import numpy as np

from ...problem import Problem
from ..monotone import walls
from .history import History

OF_G = 0.1
"""Its weight beside v and the responses. The moments are far more accurate than g itself."""
LEAST_FACTOR, MOST_FACTOR, FEWEST_CELLS = 0.4, 3.0, 6
"""Interpolation is only a guide to the scheme's error, so the usual counts change by no more."""


def _sags(values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    """Each inner node's distance from the chord between its neighbours."""
    lines = np.moveaxis(values, axis, -1)
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    sags = np.zeros(lines.shape)
    sags[..., 1:-1] = lines[..., 1:-1] - lines[..., :-2] * (1 - share) - lines[..., 2:] * share
    return np.moveaxis(sags, -1, axis)


def _errors(problem: Problem, history: History) -> np.ndarray:
    """Relative, along time and then along each state."""
    grid, count = history.mesh.nodes.grid, len(problem.states)
    errors = np.zeros(1 + count)
    for period in history.periods:
        fields = [(1.0, period.fields["v"], walls.on_focus(problem, grid))]
        if period.masses is not None:
            cells = grid.cell_sizes()
            fields.append((OF_G, period.masses / cells[..., None], cells))
        for weight, values, cells in fields:
            roots = np.sqrt(cells[..., None] * np.gradient(period.dates))
            axes = [(period.dates, -1), *zip(grid.axes, range(count), strict=False)]
            sags = np.array([np.linalg.norm(roots * _sags(values, *x)) for x in axes])
            errors = np.maximum(errors, weight * sags / (np.linalg.norm(roots * values) or 1))
        for name in period.series.keys() & problem.outline.responses:
            if np.ptp(x := period.series[name]) > 1e-3 * np.abs(x).max():
                sag = np.abs(_sags(x, period.dates, 0)).max() / np.ptp(x)
                errors[0] = max(errors[0], sag)
    return errors


def balanced(problem: Problem, history: History, counts: tuple[int, ...]) -> list[int]:
    """The steps in time and the cells along each state, with about the product of these counts.

    Time, a state with no volatility, and one whose drift is controlled lose none, since upwinding
    gives them errors of first order.
    """
    mesh = history.mesh
    own = np.array([mesh.dates.size, *mesh.nodes.grid.shape[: len(counts) - 1]]) - 1
    wanted = np.sqrt(_errors(problem, history) + 1e-12) * own / counts
    # A thin layer adds little to a mean square, but is all that there is to see.
    wanted[1:][[bool(x.layers) for x in mesh.marks]] = 10 * wanted.max()
    is_free = [not problem.depends_on_control(x) for x in problem.process.drift]
    least = np.where([False, *np.logical_and(history.diffuses, is_free)], LEAST_FACTOR, 1.0)
    scales = np.geomspace(1e-2, 1e7, 400)[:, None]
    factors = (scales * wanted).clip(
        np.maximum(least, np.minimum(FEWEST_CELLS / np.array(counts), 1)), MOST_FACTOR
    )
    best = factors[np.abs(np.log(factors).sum(axis=1)).argmin()]
    return np.round(best * counts).astype(int).tolist()
