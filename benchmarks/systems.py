"""The gallery's `System`s by both methods, at their own parameters and at others."""

import numpy as np
from common import best_effort, choose, one_core_each, publish, timed

from macropinn import compare, data, estimate, fd, models, pinn
from macropinn.suite.known import around

NAMES = ("bansal_yaron", "di_tella", "he_krishnamurthy", "contract", "cash_liquidation", "cash")
SEEDS = range(5)
FACTORS = {
    "bansal_yaron": {
        "gamma": 1.4,
        "psi": 1.25,
        "rho": 1.3,
        "kappa_mu": 1.5,
        "nu_mu": 1.4,
        "nu_v": 1.6,
    },
    "di_tella": {"gamma": 1.6, "psi": 1.4, "rho": 1.3, "tau": 1.4, "phi": 1.5, "sigma_nu": 1.4},
    "he_krishnamurthy": {"m": 1.6, "lam": 1.3, "sigma": 1.5, "rho": 1.3, "gamma": 2, "l": 1.4},
}
DRAWS = {"bansal_yaron": 4, "di_tella": 4, "he_krishnamurthy": 10}


def _largest(found, model):
    """Of the unknown functions, and of the unknown numbers."""
    return [
        max((found[x] for x in names), default=None) for names in (model.unknowns, model.scalars)
    ]


def _shown(errors):
    return ["" if x is None else f"{x:.0e}" for x in errors]


def _trained(job):
    model = models.by_name(job[0])
    network = best_effort(pinn.solve, model, seed=job[1], progress=False)
    errors = _largest(compare.errors(network, fd.solve(model)), model)
    return bool(network.converged), *errors, network.seconds


def networks():
    """The worst of five seeds."""
    found, rows = one_core_each(_trained, [(x, seed) for x in NAMES for seed in SEEDS]), []
    for name in NAMES:
        converged, *errors, seconds = zip(*(next(found) for _ in SEEDS), strict=True)
        worst = _shown(None if None in x else max(x) for x in errors)
        rows.insert(0, [name, f"{sum(converged)} of {len(SEEDS)}", *worst, f"{max(seconds):.0f}"])
    publish("systems_pinn", ["model", "converged", "functions", "numbers", "longest s"], rows)


def _against_network(job):
    model = around(np.random.default_rng(job[1]), job[0], **FACTORS[job[0]])
    try:
        reference = fd.solve(model)
    except models.SolveError:
        return None
    network = best_effort(pinn.solve, model, progress=False)
    stated = _largest(data.field_uncertainty_of(reference), model)[0]
    gap = _largest(compare.errors(network, reference), model)[0]
    return bool(network.converged), stated, gap, reference.seconds, network.seconds


def other_parameters():
    """These have no closed form, so each method is the other's check."""
    jobs = [(name, 3000 + k) for name, count in DRAWS.items() for k in range(count)]
    found, rows = one_core_each(_against_network, jobs), []
    for name, count in DRAWS.items():
        solved = [x for x in (next(found) for _ in range(count)) if x]
        converged, stated, gaps, *seconds = zip(*solved, strict=True)
        counts = [f"{n} of {count}" for n in (len(solved), sum(converged))]
        rows.append([name, *counts, *_shown(map(max, (stated, gaps))), *map(max, seconds)])
    header = [
        "model",
        "fd solved",
        "PINN converged",
        "largest stated",
        "largest gap",
        "fd s",
        "PINN s",
    ]
    publish("systems_elsewhere", header, rows)


def _recovered(method):
    cash, truth = models.by_name("cash"), {"sigma": 0.11, "phi": 0.016}
    solved = fd.solve(cash.replace(**truth))
    targets = {x: float(solved[x]) for x in ("w_bar", "m")}
    found, seconds = timed(estimate.fit, cash, list(truth), targets, method=method)
    errors = (abs(x / truth[k] - 1) for k, x in estimate.summary(found)["estimates"].items())
    return [method, *_shown(errors), seconds]


def estimation():
    rows = list(one_core_each(_recovered, ["fd", "pinn"]))
    publish("systems_estimation", ["method", "sigma", "phi", "s"], rows)


if __name__ == "__main__":
    choose([networks, other_parameters, estimation])
