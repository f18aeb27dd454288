"""Does the audit find the true error? Planted errors, and networks stopped early and late."""

import time
from copy import deepcopy

import numpy as np
import planted
from common import OUT, choose, one_core_each, publish

from macropinn import models, pinn, suite
from macropinn.suite.known import between
from macropinn.suite.truth import box_of

FIRST_SEED = 8000
"""The audit was tuned on lower seeds."""
LEAST, MOST = 1e-6, 1e-1
FACTOR = 1.5
ON_A_BOX = [
    *("wells", "pareto", "payoff_jump", "uniform_entry", "square_root", "jacobi"),
    *("american_put", "straddle", "leland", "ornstein_uhlenbeck", "two_states", "merton"),
    *("births_and_deaths", "regimes", "search_effort", "time_to_exit", "correlated", "tracking"),
]
UNBOUNDED = ["consol", "capital", "squares:10", "regulator:5", "ridges:6", "seasons:4"]
MIXED = ["waves:6", "corridor:5"]
BROWNIAN = ["pareto", "power_utility", "payoff_jump", "narrow_payoff", "uniform_entry"]
CASES = {
    "smooth": [*ON_A_BOX, *UNBOUNDED, *MIXED, "squares:50"],
    "local": [*ON_A_BOX, *UNBOUNDED, *MIXED],
    "at_an_end": [*ON_A_BOX, *MIXED],
    "other_solution": 2 * [*BROWNIAN, "time_to_exit", *MIXED],
    "trained": [*2 * ON_A_BOX, *UNBOUNDED, *MIXED, "orchard:2", "orchard:10", "basket_put:4"],
}
SYSTEMS = [
    *("contract", "growth", "coupled", "ergodic", "two_boundaries", "far_end", "wells_restated"),
    *("pareto_restated", "payoff_jump_restated", "square_root_restated", "american_put_restated"),
]
HEADER = ["candidate", "cases", "refused", f"within {FACTOR}", "covered"]
HEADER += ["least, median and most estimate / true"]
LABELS = {
    "smooth": "planted, smooth",
    "local": "planted, local",
    "at_an_end": "planted, at an end",
    "other_solution": "another solution of the HJB",
    "trained": "trained",
}


def _stopped(known, wanted, seed):
    """A run at the step whose true error is nearest to the one wanted, and that error."""
    run, truth, kept = pinn.Run(known.model, pinn.Settings(seed)), planted.Truth(known), []
    while not run.state.stop_reason and run.state.seconds < 30:
        run.train(1e-9, progress=False)
        kept.append((truth.error(run.evaluate(**truth.points)["v"]), deepcopy(run.weights)))
        if kept[-1][0] < wanted:
            break
    inside = [x for x in kept if LEAST <= x[0] <= MOST] or kept
    error, run.state.best = min(inside, key=lambda x: abs(np.log(x[0] / wanted)))
    return run, error


def _audited(job):
    kind, family, seed = job
    known, rng = suite.draw(family, seed).known, np.random.default_rng(seed)
    error = between(rng, LEAST, MOST)
    if kind == "trained":
        candidate, error = _stopped(known, error, seed)
    else:
        candidate = planted.candidate(known, getattr(planted, kind), error, rng)
    began = time.perf_counter()
    try:
        found = pinn.audit(candidate, known.model, seed).to_dict()
    except models.CannotJudge as refusal:
        found = {"refusal": str(refusal)}
    about = {"kind": kind, "family": family, "seed": seed, "states": len(known.model.continuous)}
    return about | found | {"true": error, "seconds": time.perf_counter() - began}


def _of_a_system(job):
    """A smooth error in one unknown function. The unknown numbers are exact."""
    family, seed = job
    known, rng = suite.draw(family, seed).known, np.random.default_rng(seed)
    model, size = known.model, between(rng, LEAST, MOST)
    numbers, names = {x: known.scalars[x] for x in model.scalars}, list(model.unknowns)
    (low, high), *_ = box_of(known).values()
    wrong, wave, phase = rng.integers(len(names)), rng.uniform(-5, 5), rng.uniform(0, 2 * np.pi)

    def exact(x):
        return np.stack([known.all_fields[name](x) for name in names], axis=1)

    def shape(x):
        return np.cos(wave * (x - low) / (high - low) + phase)

    even = low + (high - low) * (np.arange(100_000) + 0.5) / 100_000
    height = size * np.linalg.norm(exact(even)[:, wrong]) / np.linalg.norm(shape(even))

    def candidate(points):
        x = points.numpy()[:, 0]
        return exact(x) + height * np.outer(shape(x), np.arange(len(names)) == wrong)

    try:
        return pinn.audit(candidate, model, scalars=numbers).to_dict() | {"true": size}
    except models.CannotJudge as refusal:
        return {"refusal": str(refusal), "true": size}


def _row(label, cases):
    """A refusal counts as a miss."""
    judged = [x for x in cases if "error" in x]
    ratios = np.array([x["error"] / x["true"] for x in judged])
    return [
        label,
        len(cases),
        len(cases) - len(judged),
        int(np.sum((ratios > 1 / FACTOR) & (ratios < FACTOR))),
        sum(x["interval"][0] <= x["true"] <= x["interval"][1] for x in judged),
        "{:.2f}, {:.2f}, {:.2f}".format(*np.quantile(ratios, [0, 0.5, 1])),
    ]


def _scatter(cases):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 4.4), sharey=True, layout="constrained")
    ends = np.array([LEAST / 2, 2 * MOST])
    for panel, key, title in zip(
        panels, ("error", "residual"), ("The audit", "The HJB's relative residual"), strict=True
    ):
        panel.fill_between(
            ends,
            ends / FACTOR,
            ends * FACTOR,
            color="0.88",
            lw=0,
            label=f"within a factor of {FACTOR}",
        )
        for (kind, label), marker in zip(LABELS.items(), "os^Dv", strict=True):
            own = np.array([(x["true"], x[key]) for x in cases if x["kind"] == kind and key in x])
            panel.loglog(*own.T, marker, ms=4, alpha=0.8, label=label)
        panel.set(title=title, xlabel="true relative error of v", xlim=ends)
    panels[0].set_ylabel("estimated error, or residual")
    panels[0].legend(frameon=False, fontsize=8, loc="upper left")
    figure.savefig(OUT / "audit.png", dpi=130)


def accuracy():
    jobs = [(kind, family) for kind, families in CASES.items() for family in families]
    found = one_core_each(_audited, [(*job, FIRST_SEED + k) for k, job in enumerate(jobs)])
    cases = [x for x in found if LEAST <= x["true"] <= MOST]
    rows = [_row(label, [x for x in cases if x["kind"] == kind]) for kind, label in LABELS.items()]
    publish(
        "audit",
        HEADER,
        [*rows, _row("all", cases)],
        cases,
    )
    _scatter(cases)
    rows = []
    for label, low, high in (("1", 1, 1), ("2", 2, 2), ("4 to 10", 4, 10), ("50", 50, 50)):
        seconds = [x["seconds"] for x in cases if low <= x["states"] <= high]
        rows.append([label, len(seconds), float(np.median(seconds)), max(seconds)])
    publish("audit_seconds", ["states", "cases", "median s", "longest s"], rows)


def systems():
    jobs = [(family, FIRST_SEED + k) for k, family in enumerate(3 * SYSTEMS)]
    cases = list(one_core_each(_of_a_system, jobs))
    publish("audit_of_systems", HEADER, [_row("planted in a System", cases)], cases)


if __name__ == "__main__":
    choose([accuracy, systems])
