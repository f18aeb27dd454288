"""Long-run moments from the economy's generator L, without the noise of a simulation.

L h has the long-run mean zero, whatever h is. So if y + L h is a constant, that is the mean of y
(Henderson and Glynn, 2002). The polynomial h is fitted by least squares, and what it leaves bounds
the error. After a lag, the expected value of y has the coefficients exp(M lag) c, where c are its
own, and M is L projected on the polynomials.
"""

from collections.abc import Mapping

import numpy as np

from .basis import Basis
from .projection import Projection
from .sample import Sample

SPANS = 8
"""Of the draw. What h leaves in each is measured with the h that fits the others, since a slow
moment can take values in the long run that one draw does not show."""
HIGHER = 2
"""h has so many degrees more than v, if the sample allows, since a variance takes squares."""


def _polynomials(projection: Projection, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """At the states of the draw: their values, and their expected rates of change."""
    own, drawn = projection.basis, np.s_[: sample.drawn]
    given = projection.shocked.part(drawn), projection.masses[drawn]
    for degree in range(own.degree + HIGHER, own.degree - 1, -1):
        basis = Basis(
            own.shocks, own.integrands, own.usual, own.centres, own.scales, own.orders, degree
        )
        if len(basis.powers) <= sample.most_functions:
            break
    by_masses = basis.by_masses(*given, projection.inflows[drawn])
    return basis.at(*given), basis.by_shocks(*given) + by_masses


def long_run(
    projection: Projection, sample: Sample, series: Mapping[str, np.ndarray], lags: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """From each series at the sample: its moments, and the errors of their fits, by name.

    The states of a history are left out, since they may be far from any that the long run has.
    """
    values, changes = _polynomials(projection, sample)
    series = {name: x[: sample.drawn] for name, x in series.items()}
    regression = np.linalg.pinv(values, 1e-12)
    regressors = np.column_stack([np.ones(len(changes)), changes / np.abs(changes).max()])
    weights, dates = np.linalg.pinv(regressors, 1e-10)[0], projection.shocked.dates[: sample.drawn]
    spans = np.linspace(0, dates.max(), SPANS + 1)[1:-1].searchsorted(dates)
    forecasts = np.zeros((dates.size, dates.size))
    for is_out in (spans == k for k in range(SPANS)):
        forecasts[np.ix_(is_out, ~is_out)] = regressors[is_out] @ np.linalg.pinv(
            regressors[~is_out], 1e-10
        )

    def left(y: np.ndarray) -> float:
        return float(np.abs(forecasts @ y - y).mean())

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
