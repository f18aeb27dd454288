"""Aggregate risk: the first order beside the package sequence-jacobian, and the global solution."""

import numpy as np
from common import choose, one_core_each, publish, timed
from scipy.integrate import cumulative_trapezoid

from macropinn import fd, models
from macropinn.suite.answers.savers import savers_economy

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


def _reverting(model, paths, rate, size):
    return models.Fluctuations(
        model,
        states={"Z": (-np.inf, np.inf)},
        paths=paths,
        drift={"Z": lambda Z: -rate * Z},
        volatility={"Z": size},
    )


def first_order():
    cycle = _reverting(AIYAGARI, {"A": lambda Z, A: A * np.exp(Z)}, RATE, SIZE)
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


def _with_regimes(values, rates, switches):
    """The history starts in the first regime."""
    shock = models.Regimes(values, rates=[[0, rates[0]], [rates[1], 0]])
    cycle = models.Fluctuations(AIYAGARI, states={"Z": shock}, paths={"A": lambda Z, A: A * Z})
    return cycle.along(100, Z=lambda t: np.take(values, np.searchsorted(switches, t, "right") % 2))


def globally():
    switches, rows = [8, 20, 24, 45, 60, 63, 85], []
    cycles = {
        "two regimes": _with_regimes([0.97, 1.03], [0.1, 0.1], switches),
        "a diffusing shock": _reverting(AIYAGARI, {"A": lambda Z, A: A * np.exp(Z)}, RATE, SIZE),
        "rare disasters": _with_regimes([0.8, 1.0], [0.25, 0.017], [3, 30, 38]),
        "two regimes, tiny": _with_regimes([1 - 1e-5, 1 + 1e-5], [0.1, 0.1], switches),
    }
    for label, cycle in cycles.items():
        wealth = (found := fd.solve(cycle))["wealth"]
        error = np.nan
        if label.endswith("tiny"):
            error = np.ptp((wealth - fd.solve(cycle, order=1)["wealth"]).values)
        elif label == "two regimes":
            right = np.array([-0.02225, -0.03884, 0.03714, 0.06595, -0.04107, 0.03628])
            own = wealth.interp(t=[4, 8, 20, 40, 70, 100]).values
            error = np.ptp([0, *(own - wealth.before * (1 + right))])
        errors = error / np.ptp(wealth.values), wealth.response_uncertainty
        rows.append([label, *(f"{x:.0e}" for x in errors), found.attrs["seconds"]])
    publish("global_risk", ["economy", "error", "stated", "s"], rows)


def _savers(seed):
    """Exponential utility, with an income that follows the shock and the mean wealth m.

    Consumption is r x + h0 + h1 Z + h2 m. It returns each true error with the stated one.
    """
    low, high = (
        [0.04, 1, -0.02, 0.04, 0.1, 0.03, 0.3, 0],
        [0.08, 3, 0.03, 0.1, 0.6, 0.12, 0.7, 0.02],
    )
    r, gamma, b, death, kappa, size, sigma, rho = np.random.default_rng(seed).uniform(low, high)
    economy = savers_economy(r, gamma, b, death, rho, sigma, reach=30)
    found = fd.solve(cycle := _reverting(economy, {"income": lambda Z: Z}, kappa, size))
    h2 = np.roots([1, r - b + death, -r * b]).real.max()
    h1, decay = (r + h2) / (r + h2 + kappa), h2 + death - b
    fear = gamma**2 * ((r * sigma) ** 2 + (h1 * size) ** 2) / 2
    h0 = (rho + death - r - fear) / (gamma * (r + h2))
    t = np.linspace(0, cycle.length, 200_001)
    saving = np.exp(decay * t) * ((1 - h1) * cycle.history_at(t)["Z"] - h0)
    m = np.exp(-decay * t) * (found["m"].before + cumulative_trapezoid(saving, t, initial=0))
    m = found["m"].copy(data=np.interp(found["t"], t, m))
    deviation = (1 - h1) * size / np.sqrt(2 * kappa * decay * (kappa + decay))
    c = r * found["x"] + h0 + h1 * found["Z"] + h2 * m
    squares = [(x**2).sel(x=slice(-4, 4)).integrate(["x", "t"]) for x in (found["c"] - c, c)]
    pairs = [
        (np.ptp((found["m"] - m).values) / np.ptp(m.values), found["m"].response_uncertainty),
        (np.sqrt(squares[0] / squares[1]), found["c"].relative_uncertainty),
        (abs(found["m_mean"] + h0 / decay), found["m_mean"].uncertainty),
        (abs(found["m_std"] - deviation), found["m_std"].uncertainty),
    ]
    return [[float(x) for x in pair] for pair in pairs]


def exact_family():
    errors = np.array(list(one_core_each(_savers, [(seed,) for seed in range(100, 110)])))
    names = ["the path of m", "the policy", "the long-run mean", "the long-run deviation"]
    rows = [
        [name, f"{np.median(true):.0e}", f"{true.max():.0e}", f"{(true <= stated).mean():.0%}"]
        for name, (true, stated) in zip(names, errors.transpose(1, 2, 0), strict=True)
    ]
    publish("global_risk_exact", ["quantity", "median error", "largest error", "covered"], rows)


if __name__ == "__main__":
    choose([first_order, globally, exact_family])
