"""The Kolmogorov forward equation, as the transpose of the generator.

Everything here is in masses at the nodes; divide by the cell sizes for a density.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ..models import SolveError
from ..models.diffusion import ONE_POINT, ONLY_ENTRY, ONLY_EXIT
from . import lines
from .generator import Generator
from .kernels import kernel
from .stopping import require_direct_size


class NoStationaryDensity(SolveError):
    """The process has no stationary density, or more than one."""


def stationary_masses(
    generator: Generator,
    stops: np.ndarray | None = None,
    entrants: np.ndarray | None = None,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-12,
) -> np.ndarray:
    """Solve A' masses + entrants = 0 where the process goes on, with no mass where it stops.

    Without entrants, the result is the invariant distribution, of mass one.
    """
    stops = np.zeros(generator.grid.shape, bool) if stops is None else stops
    if entrants is None:
        if stops.any():
            raise NoStationaryDensity(ONLY_EXIT)
        return _invariant_masses(generator)
    if not stops.any():
        raise NoStationaryDensity(ONLY_ENTRY)
    return discounted_masses(generator, 0.0, stops, entrants, guess, tolerance)


def discounted_masses(
    generator: Generator,
    discount: float,
    stops: np.ndarray,
    source: np.ndarray,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-12,
) -> np.ndarray:
    """Solve (discount - A)' masses = source where the process goes on."""
    shape = generator.grid.shape
    stops, source = stops.reshape(-1, shape[-1]), source.reshape(-1, shape[-1])
    if generator.sweepable:
        masses = np.where(stops, 0.0, 0.0 if guess is None else guess.reshape(stops.shape))
        rates = generator.lines()
        pivots = lines.factor(rates, discount, stops)
        arguments = (rates, source, pivots, masses)
        if lines.iterate(lambda: lines.sweep_transpose(*arguments), masses, np.zeros(1), tolerance):
            return masses.reshape(shape)
    if discount == 0:
        trapped = _cannot_stop(generator.lines(), stops)
        if source[trapped].any():
            raise NoStationaryDensity(
                "There is no stationary density: some entrants never leave, so mass grows for ever."
            )
        stops = stops | trapped
    require_direct_size(generator)
    stays = np.flatnonzero(~stops)
    operator = discount * scipy.sparse.eye_array(stops.size, format="csr") - generator.matrix()
    masses = np.zeros(stops.size)
    masses[stays] = spsolve(operator[stays][:, stays].T, source.ravel()[stays], "MMD_AT_PLUS_A")
    if not np.isfinite(masses).all() or masses.min() < -1e-9 * np.abs(masses).max():
        raise NoStationaryDensity("There is no stationary density: entrants almost never leave.")
    return np.maximum(masses, 0).reshape(shape)


def balance_residuals(
    generator: Generator, stops: np.ndarray, entrants: np.ndarray, masses: np.ndarray
) -> dict[str, float]:
    """The KFE's residual (1-norm) and entry less exit, both over the entrants who stay."""
    inflow = generator.apply_transpose(masses)
    entry = entrants[~stops].sum()
    return {
        "kfe": float(np.abs(inflow + entrants)[~stops].sum() / entry),
        "mass_balance": float(abs(inflow[stops].sum() - entry) / entry),
    }


def _invariant_masses(generator: Generator) -> np.ndarray:
    require_direct_size(generator)
    matrix = generator.matrix()
    matrix.eliminate_zeros()
    count, labels = connected_components(matrix, connection="strong")
    origins, destinations = matrix.nonzero()
    open_classes = labels[origins[labels[origins] != labels[destinations]]]
    closed = np.setdiff1d(np.arange(count), open_classes)
    if closed.size > 1:
        raise NoStationaryDensity(
            "There is no single stationary density: where the process ends up depends on its start."
        )
    if np.count_nonzero(labels == closed[0]) <= 2:
        raise NoStationaryDensity(ONE_POINT)
    # Inverse iteration needs no node to be pinned, so a density with thin tails stays accurate.
    shift = 1e-13 * np.abs(matrix.diagonal()).max()
    solve = scipy.sparse.linalg.splu(
        (shift * scipy.sparse.eye_array(labels.size) - matrix.T).tocsc(), "MMD_AT_PLUS_A"
    ).solve
    masses = (labels == closed[0]).astype(float)
    for _ in range(8):
        masses = np.abs(solve(masses))
        masses /= masses.sum()
    return masses.reshape(generator.grid.shape)


@kernel()
def _cannot_stop(rates: lines.Rates, stops: np.ndarray) -> np.ndarray:
    """The nodes from which no path leads to a stop."""
    rows, n = stops.shape
    reaches = stops.copy()
    pending = [(i, j) for i in range(rows) for j in range(n) if stops[i, j]]
    while pending:
        i, j = pending.pop()
        for kind, (k, m) in enumerate(((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1))):
            inside = 0 <= k < rows and 0 <= m < n
            if inside and not reaches[k, m] and rates[kind][k % rates[kind].shape[0], m] > 0:
                reaches[k, m] = True
                pending.append((k, m))
    return ~reaches
