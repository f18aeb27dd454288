"""Aggregate risk: the first order beside the package sequence-jacobian, and the global solution."""

from itertools import product

import numpy as np
from common import choose, one_core_each, publish, timed

from macropinn import fd, models, pinn, suite
from macropinn.suite.grading import errors_of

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


def _distance(one, other):
    return np.ptp((one - other).values) / np.ptp(other.values)


def globally():
    krusell_smith, rows = models.by_name("krusell_smith"), []
    disasters = models.Regimes([0.8, 1.0], rates=[[0, 0.25], [0.017, 0]])
    cycles = {
        "two regimes": krusell_smith,
        "two regimes, tiny": krusell_smith.replace(swing=1e-5),
        "a diffusing shock": _reverting(AIYAGARI, {"A": lambda Z, A: A * np.exp(Z)}, RATE, SIZE),
        "rare disasters": krusell_smith.copy_with(states={"Z": disasters}, history={}).along(
            100, Z=lambda t: np.where((t < 3) | (t >= 30) & (t < 38), 0.8, 1.0)
        ),
    }
    for label, cycle in cycles.items():
        found = {"classical": timed(fd.solve, cycle), "PINN": timed(pinn.solve, cycle)}
        between = _distance(*(x["wealth"] for x, _ in found.values()))
        for method, (solution, seconds) in found.items():
            wealth, error = solution["wealth"], np.nan
            if label.endswith("tiny"):
                error = _distance(wealth, fd.solve(cycle, order=1)["wealth"])
            elif label == "two regimes":
                right = np.array([-0.02225, -0.03884, 0.03714, 0.06595, -0.04107, 0.03628])
                own = wealth.interp(t=[4, 8, 20, 40, 70, 100]).values
                error = np.ptp([0, *(own - wealth.before * (1 + right))]) / np.ptp(wealth.values)
            errors = error, between, wealth.response_uncertainty, wealth.forecast_error
            rows.append([label, method, *(f"{x:.0e}" for x in errors), seconds])
    header = ["economy", "method", "error", "distance", "stated", "forecast error", "s"]
    publish("global_risk", header, rows)


def _graded(job):
    family, method, seed = job
    case = suite.draw(family, seed)
    solution, seconds = timed({"classical": fd.solve, "PINN": pinn.solve}[method], case.model)
    return family, method, seconds, errors_of(solution, case.known)


def exact_families():
    pairs = [*product(["savers", "conformists"], ["classical", "PINN"])]
    found = list(one_core_each(_graded, [(*x, seed) for x in pairs for seed in range(500, 508)]))
    rows = []
    for pair in pairs:
        seconds, errors = zip(*(x[2:] for x in found if x[:2] == pair), strict=True)
        names = ["c" if "c" in errors[0] else "u", "m_mean", "m_std", "m_response", "m_impulse"]
        every = [x for each in errors for x in each.values()]
        covered = f"{sum(x.true <= x.stated for x in every)} of {len(every)}"
        trues = [[each[name].true for each in errors] for name in names]
        worst = [f"{np.median(x):.0e}, {max(x):.0e}" for x in trues]
        rows.append([*pair, *worst, covered, max(seconds)])
    header = ["policy", "mean", "deviation", "path", "impulse", "covered", "s"]
    publish("global_risk_exact", ["family", "method", *header], rows)


if __name__ == "__main__":
    choose([first_order, globally, exact_families])
