"""Long-run moments from the economy's generator L, without the noise of a simulation.

L h has the long-run mean zero, whatever h is. So if y + L h is a constant, that is the mean of y
(Henderson and Glynn, 2002). The polynomial h is fitted by least squares, and what it leaves bounds
the error. After a lag, the expected value of y has the coefficients exp(M lag) c, where c are its
own, and M is L projected on the polynomials.
"""

from collections.abc import Mapping

import numpy as np

from .projection import Projection


def long_run(
    projection: Projection, series: Mapping[str, np.ndarray], lags: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """From each series at the sample: its moments, and the errors of their fits, by name."""
    regression, values, changes = projection.regression, projection.values, projection.changes
    regressors = np.column_stack([np.ones(len(changes)), changes / np.abs(changes).max()])
    weights = (fit := np.linalg.pinv(regressors, 1e-10))[0]

    def left(y: np.ndarray) -> float:
        return float(np.sqrt(np.mean((regressors @ (fit @ y) - y) ** 2)))

    gaps = np.array([x - weights @ x for x in series.values()])
    rates, modes = np.linalg.eig(regression @ changes)
    sizes = (gaps * weights) @ values @ modes * np.linalg.solve(modes, regression @ gaps.T).T
    # The economy is stationary, so a mode that grows comes from the projection.
    decays = np.exp(np.outer(1j * rates.imag - np.abs(rates.real), lags))
    found, errors = {}, {}
    for name, gap, own in zip(series, gaps, (sizes @ decays).real, strict=True):
        variance = max(weights @ gap**2, 0.0)
        found[f"{name}_mean"], errors[f"{name}_mean"] = weights @ series[name], left(gap)
        found[f"{name}_std"] = np.sqrt(variance)
        errors[f"{name}_std"] = np.sqrt(variance + left(gap**2)) - np.sqrt(variance)
        found[f"{name}_autocorrelation"] = own / (own[0] or 1.0)
    return found, errors
