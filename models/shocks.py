"""Correlated shocks from independent ones."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

Correlations: TypeAlias = Mapping[tuple[int, int], np.ndarray]
"""At each of some points, by the places of two states. A pair that is left out has none."""


def mixing(correlations: Correlations) -> tuple[list[int], np.ndarray]:
    """The states that take part, and at each point the Cholesky factor of their matrix."""
    states = sorted(set[int]().union(*correlations))
    values = np.array(list(correlations.values()))
    values = values[:, :1] if (values == values[:, :1]).all() else values
    # A hair more on the diagonal lets a correlation be exactly one.
    matrices = np.tile(np.eye(len(states)) * (1 + 1e-8), (values.shape[1], 1, 1))
    for (i, j), x in zip(correlations, values, strict=True):
        matrices[:, states.index(j), states.index(i)] = x
    return states, np.linalg.cholesky(matrices)


def correlated(shocks: np.ndarray, correlations: Correlations) -> np.ndarray:
    """For shocks with a row for each point, and a column for each state."""
    if not correlations:
        return shocks
    (states, factors), found = mixing(correlations), shocks.copy()
    found[:, states] = (factors @ shocks[:, states, None])[..., 0]
    return found
