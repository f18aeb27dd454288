"""Aggregate risk to first order, beside the package sequence-jacobian at short periods."""

import numpy as np
from common import choose, publish, timed

from macropinn import fd, models

RATE, SIZE, LAGS, HORIZON = 0.2, 0.02, [1, 5, 10], 150
KNOWN = np.array([0.0580909, 0.1717253, 0.1834347])
"""The response of wealth at those lags, from an independent prototype."""
AIYAGARI = models.by_name("aiyagari")


def by_sequence_jacobian(period, nodes):
    """Households choose by endogenous grid points, on nodes that crowd toward the limit."""
    from scipy.linalg import expm
    from scipy.optimize import brentq
    from sequence_jacobian import het, interpolate

    p = AIYAGARI.to_dict()
    a_grid, z = p["a_max"] * np.linspace(0, 1, nodes) ** 3, np.array([p["z_low"], p["z_high"]])
    leaving = np.array([p["lambda_low"], p["lambda_high"]])
    switches = expm(period * leaving[:, None] * np.array([[-1, 1], [1, -1]]))
    labor, gamma, beta = z @ leaving[::-1] / leaving.sum(), p["gamma"], np.exp(-p["rho"] * period)

    def first(r, w):
        Va = (w * z[:, None] + 0.05 * a_grid) ** -gamma
        return Va

    @het(exogenous="Pi", policy="a", backward="Va", backward_init=first)
    def household(Va_p, a_grid, r, w):
        cash = (1 + r * period) * a_grid + period * w * z[:, None]
        spent = period * (beta * Va_p) ** (-1 / gamma)
        a = np.maximum(interpolate.interpolate_y(spent + a_grid, cash, a_grid), 0)
        Va = (1 + r * period) * ((cash - a) / period) ** -gamma
        return Va, a

    def firms(r):
        k = (p["alpha"] * p["A"] / (r + p["delta"])) ** (1 / (1 - p["alpha"]))
        return k * labor, (1 - p["alpha"]) * p["A"] * k ** p["alpha"]

    # A short period changes little in one iteration, so the default tolerances would stop too soon.
    limits = {"backward_tol": 1e-11 * period, "forward_tol": 1e-12 * period}
    limits |= {"backward_maxit": 10**6, "forward_maxit": 10**7}

    def steady(r):
        values = {"Pi": switches, "a_grid": a_grid, "r": r, "w": firms(r)[1]}
        return household.steady_state(values, **limits)

    r = brentq(lambda r: steady(r)["A"] - firms(r)[0], 0.043, 0.049, xtol=1e-9)
    (capital, w), count = firms(r), round(HORIZON / period)
    slopes = household.jacobian(steady(r), ["r", "w"], T=count, h=1e-5, twosided=True)["A"]
    by_log_z = slopes["r"] * (r + p["delta"]) + slopes["w"] * w
    by_capital = (
        slopes["r"] * (r + p["delta"]) * (p["alpha"] - 1) + slopes["w"] * w * p["alpha"]
    ) / capital
    shock = np.exp(-RATE * period * (np.arange(count) + 0.5))
    path = np.linalg.solve(np.eye(count) - by_capital @ np.eye(count, k=-1), by_log_z @ shock)
    return np.interp(LAGS, period * np.arange(1, count + 1), path)


def _row(label, found, seconds):
    return [label, f"{np.abs(found - KNOWN).max() / KNOWN.max():.0e}", seconds]


def first_order():
    cycle = models.Fluctuations(
        AIYAGARI,
        states={"Z": (-np.inf, np.inf)},
        paths={"A": lambda Z, A: A * np.exp(Z)},
        drift={"Z": lambda Z: -RATE * Z},
        volatility={"Z": SIZE},
    )
    found, seconds = timed(fd.solve, cycle, order=1, repeats=2)
    rows = [_row("macropinn", found["wealth_impulse"].sel(shock="Z", lag=LAGS).values, seconds)]
    by_sequence_jacobian(1, 100)
    paths, times = [], []
    for period, nodes in ((0.5**k, 250 << k) for k in range(5)):
        path, seconds = timed(by_sequence_jacobian, period, nodes)
        paths.append(path), times.append(seconds)
        label = f"sequence-jacobian, a period of 1/{1 / period:g}, {nodes} nodes"
        rows.append(_row(label, path, seconds))
        if len(paths) > 2:
            best = (8 * paths[-1] - 6 * paths[-2] + paths[-3]) / 3
            rows.append(_row("the same, extrapolated from three", best, sum(times[-3:])))
    publish("first_order_of_risk", ["method", "error", "s"], rows)


if __name__ == "__main__":
    choose([first_order])
