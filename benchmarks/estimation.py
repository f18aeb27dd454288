"""Inverse problems by both methods, and the coverage of 95% intervals."""

import numpy as np
from common import best_effort, choose, describe, fine_reference, one_core_each, publish

from macropinn import estimate, fd, models

# The starts of the paper's two tables of trials.
ONE = [0.15, 0.0921, 0.1472, 0.123, 0.1236, 0.1005, 0.1509, 0.1415, 0.0889, 0.0645]
TWO = [
    (0.1489, 0.0183), (0.1286, 0.0217), (0.0809, 0.0203), (0.0987, 0.0192), (0.0653, 0.0216),
    (0.0612, 0.0292), (0.1446, 0.0113), (0.0655, 0.0104), (0.1478, 0.0248), (0.1033, 0.0267),
]  # fmt: skip
BANK_TWO = ["mean_productivity", "mean_labor"]


def recover(job):
    name, changes, start, moments, method = job
    truth = models.by_name(name).replace(**changes)
    result = best_effort(
        estimate.fit,
        truth.replace(**start),
        list(start),
        fine_reference(truth),
        moments=moments,
        method=method,
    )
    errors = {
        key: abs(x / truth.to_dict()[key] - 1)
        for key, x in estimate.summary(result)["estimates"].items()
    }
    return {"errors": errors, "seconds": result.seconds, "converged": bool(result.converged)}


def _table(name, experiments):
    groups = [(*experiment, method) for experiment in experiments for method in ("fd", "pinn")]
    # paper_tables.py trains the bank's PINN at the defaults.
    groups = [group for group in groups if name != "bank" or group[0] or group[-1] == "fd"]
    jobs = [
        (name, truth, start, moments, method)
        for truth, starts, moments, method in groups
        for start in starts
    ]
    # The long trainings go first, so that both cores stay busy.
    order = sorted(range(len(jobs)), key=lambda k: jobs[k][-1] == "fd")
    results = dict(zip(order, one_core_each(recover, [jobs[k] for k in order]), strict=True))
    found, rows = iter(results[k] for k in range(len(jobs))), []
    for truth, starts, _, method in groups:
        runs = [next(found) for _ in starts]
        worst = ", ".join(
            f"{key} {max(run['errors'][key] for run in runs):.1e}" for key in starts[0]
        )
        succeeded = f"{sum(run['converged'] for run in runs)} of {len(runs)}"
        rows.append(
            [describe(truth), method, succeeded, worst, max(run["seconds"] for run in runs)]
        )
    publish(
        f"estimation_{name}",
        ["true values", "method", "starts converged", "worst relative errors", "longest, s"],
        rows,
    )


def bs():
    _table(
        "bs",
        [
            ({}, [{"a": a} for a in ONE], ["mean_productivity"]),
            ({}, [{"a": a, "sigma": sigma} for a, sigma in TWO], None),
            (
                {"a": 0.09, "sigma": 0.04},
                [{"a": 0.14, "sigma": 0.015}, {"a": 0.065, "sigma": 0.02}],
                None,
            ),
        ],
    )


def bank():
    _table(
        "bank",
        [
            ({}, [{"alpha": 0.25, "c_e": 0.13}], BANK_TWO),
            ({}, [{"alpha": 0.26, "c_e": 0.13, "c_f": 0.025}], None),
            ({"alpha": 0.33, "c_e": 0.11}, [{"alpha": 0.28, "c_e": 0.09}], BANK_TWO),
            (
                {"alpha": 0.27, "c_e": 0.09, "c_f": 0.033},
                [{"alpha": 0.32, "c_e": 0.11, "c_f": 0.028}],
                None,
            ),
        ],
    )


DECLARED = {
    "leland": ({"volatility": 0.3, "coupon": 0.05}, ["exit_threshold", "mean_x"]),
    "cash": ({"sigma": 0.11, "phi": 0.016}, ["w_bar", "m"]),
    "hopenhayn": ({"c_f": 0.06, "c_e": 0.5}, ["w", "mass"]),
    "aiyagari": ({"gamma": 2.5, "rho": 0.055}, ["r", "wealth_squared"]),
}


def declared():
    """Each from the gallery's own values."""
    jobs = [
        (name, truth, {k: models.by_name(name).to_dict()[k] for k in truth}, moments, method)
        for name, (truth, moments) in DECLARED.items()
        for method in ("fd", "pinn")
    ]
    found, rows = one_core_each(recover, jobs), []
    for name, (truth, _) in DECLARED.items():
        runs = next(found), next(found)
        cells = (x for run in runs for x in (f"{max(run['errors'].values()):.0e}", run["seconds"]))
        rows.append([name, ", ".join(truth), *cells])
    header = ["model", "free parameters", "classical error", "seconds", "PINN error", "seconds"]
    publish("estimation_declared", header, rows)


def coverage():
    truth, rng, covered = models.BrunnermeierSannikov(), np.random.default_rng(0), []
    exact, errors = fd.scalars(truth), {"mean_productivity": 5e-4, "price_volatility": 4e-4}
    for _ in range(200):
        noisy = {
            name: {"value": rng.normal(exact[name], se), "se": se} for name, se in errors.items()
        }
        intervals = estimate.summary(
            best_effort(estimate.fit, truth, "a,sigma", noisy, start={"a": 0.09, "sigma": 0.03})
        )["intervals"]
        covered.append(
            [low <= getattr(truth, name) <= high for name, (low, high) in intervals.items()]
        )
    publish(
        "coverage",
        ["parameter", "share of 200 intervals that cover"],
        zip(intervals, np.mean(covered, axis=0), strict=True),
    )


if __name__ == "__main__":
    choose([declared, coverage, bs, bank])
