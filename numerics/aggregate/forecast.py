"""The forecast error of Den Haan (2010).

The features' rates of change, and each series, are fitted to the functions of the basis over the
sample. That is the law of motion of Krusell and Smith (1998). It is followed along a history, with
no news of the distribution, and is compared with the simulated economy. This tests only whether
the features forecast themselves. It cannot see an error that the agents' policy has, or the grid.
"""

from collections.abc import Mapping

import numpy as np

from .projection import Projection
from .shocks import Shocked


def forecast_errors(
    projection: Projection,
    at_sample: Mapping[str, np.ndarray],
    history: Shocked,
    masses: np.ndarray,
    inflows: np.ndarray,
    paths: Mapping[str, np.ndarray],
) -> dict[str, float]:
    """For each series, the range of its forecast's gap, over its own range.

    The last three arguments have a row for each date. The gap in the features solves its linearised
    equation by implicit steps, and so holds no error of the simulation's own steps.
    """
    basis, count = projection.basis, len(projection.basis.integrands)
    law = projection.regression @ basis.rates(projection.inflows)
    values = basis.at(history, masses)
    slopes = np.zeros((*values.shape, count))
    for k in range(count):
        slopes[..., k] = basis.at(history, masses, k)
    misses, gaps = values @ law - basis.rates(inflows), [np.zeros(count)]
    for k, length in enumerate(np.diff(history.dates)):
        matrix = np.eye(count) - length * law.T @ slopes[k]
        gaps.append(np.linalg.solve(matrix, gaps[-1] + length * misses[k]))
    forecasts = (values + np.einsum("tjk,tk->tj", slopes, gaps)) @ projection.regression
    return {
        name: float(np.ptp(forecasts @ at_sample[name] - x) / (np.ptp(x) or 1.0))
        for name, x in paths.items()
    }
