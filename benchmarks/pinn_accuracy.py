"""The default PINNs against converged references, over seeds and parameters."""

import runpy
from pathlib import Path

import numpy as np
from common import best_effort, choose, describe, fine_reference, one_core_each, peak_bytes, publish

from macropinn import compare, fd, models, pinn
from macropinn.compare.tables import percent

BS_CASES = [
    {"sigma": 0.005}, {"sigma": 0.3}, {"a": 0.115}, {"delta_low": 0.03},
    {"sigma": 0.1, "kappa": 2, "a": 0.06, "delta_low": 0.03},
    {"sigma": 0.005, "kappa": 20, "a": 0.06, "delta_low": 0.03},
    {"sigma": 0.3, "a": 0.06, "delta_low": 0.03}, {"sigma": 0.1, "kappa": 20, "a": 0.12},
    {"sigma": 0.01, "kappa": 2, "a": 0.07},
    {"sigma": 0.15, "kappa": 5, "a": 0.07, "delta_low": 0.04},
]  # fmt: skip
BANK_CASES = [
    {name: getattr(models.Bank(), name) * (1 + side * share)}
    for name, share in {"alpha": 0.25, "c_f": 0.25, "c_e": 0.25, "phi": 0.25, "sigma": 0.5}.items()
    for side in (-1, 1)
]


def train(job):
    name, changes, options = job
    model = models.by_name(name).replace(**changes)
    network = best_effort(pinn.solve, model, **options)
    memory, errors = peak_bytes(), compare.errors(network, fine_reference(model))
    moments = max((errors[x] for x in model.moment_names if x in errors), default=np.nan)
    run = {"converged": bool(network.converged), "seconds": network.seconds, "GB": memory / 1e9}
    return dict(errors) | run | {"moments": moments}


def _table(name, stem, columns, seeds, cases, extra=()):
    jobs = [(name, {}, {"seed": seed}) for seed in range(seeds)] + [
        (name, case, {}) for case in cases
    ]
    found = list(one_core_each(train, jobs + [(name, {}, options) for _, options in extra]))
    summaries = [
        {key: float(summarise([run[key] for run in found[:seeds]])) for key in found[0]}
        | {"converged": all(run["converged"] for run in found[:seeds])}
        for summarise in (np.median, np.max)
    ]
    labels = [f"{kind} of seeds 0 to {seeds - 1}" for kind in ("median", "worst")]
    labels += [*map(describe, cases), *(label for label, _ in extra)]
    rows = [
        [
            label,
            *(
                f"{run[key]:.1e}" if name == "bs" else percent(float(f"{run[key]:.2g}"))
                for key in columns
            ),
            round(run["seconds"]),
            "yes" if run["converged"] else "no",
        ]
        for label, run in zip(labels, summaries + found[seeds:], strict=True)
    ]
    publish(stem, ["run", *columns, "seconds", "converged"], rows, found)


def bs():
    _table("bs", "pinn_bs", ["q", "theta_hat", "psi", "eta_star", "moments"], 10, BS_CASES)


def bank():
    _table(
        "bank",
        "pinn_bank",
        ["v", "g_c", "r_l", "m", "moments"],
        5,
        BANK_CASES,
        [("quick", {"quick": True})],
    )


def closed_form(name):
    known = runpy.run_path(str(Path(__file__).parents[1] / "examples/closed_forms.py"))
    model, (field, exact) = known[name], known["EXACT"][name]
    row = [name, field]
    for solution in (fd.solve(model), best_effort(pinn.solve, model)):
        row += [
            f"{compare.errors(solution, exact, model=model, columns=[field])[field]:.1e}",
            f"{solution.seconds:.2g}",
        ]
        if "exit_threshold" in solution:
            row[-2] += (
                " (threshold "
                f"{abs(float(solution['exit_threshold']) / known['default_threshold'] - 1):.1e})"
            )
    return row


def closed_forms():
    rows = one_core_each(closed_form, ["manufactured", "leland", "ornstein_uhlenbeck", "geometric"])
    publish(
        "closed_forms", ["model", "field", "fd error", "seconds", "PINN error", "seconds"], rows
    )


if __name__ == "__main__":
    choose([bs, bank, closed_forms])
