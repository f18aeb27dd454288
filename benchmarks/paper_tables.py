"""The paper's six experiments, with our errors beside its own. Run by `make paper-tables`."""

import sys
from pathlib import Path

from common import OUT, best_effort, fine_reference, one_core_each, publish

from macropinn import compare, estimate, models, pinn
from macropinn.compare.tables import number, percent

TARGETS = Path(__file__).parents[1] / "examples/targets"
EXPERIMENTS = {
    "bank_three": {"alpha": 0.26, "c_e": 0.13, "c_f": 0.025},
    "bank_two": {"alpha": 0.25, "c_e": 0.13},
    "bank_forward": {},
    "bs_two": {"a": 0.0809, "sigma": 0.0203},
    "bs_one": {"a": 0.15},
    "bs_forward": {},
}
"""Each experiment's starting values."""


def rows_of(experiment):
    model, start = models.by_name(experiment.partition("_")[0]), EXPERIMENTS[experiment]
    if start:
        result = best_effort(
            estimate.fit,
            model,
            list(start),
            TARGETS / f"{experiment}.toml",
            start=start,
            method="pinn",
        )
    else:
        result = best_effort(pinn.solve, model)
    graded = compare.errors(result, fine_reference(model))
    compare.report(
        graded,
        OUT / experiment / "report.html",
        folder=OUT / experiment,
        command="make paper-tables",
    )
    rows, gaps = [], graded.scalars | graded.parameters
    for name, theirs in graded.paper_errors().items():
        values = (
            [number(x, 6) for x in (gaps[name].reference, gaps[name].candidate)]
            if name in gaps
            else ["", ""]
        )
        label = experiment.replace("_", ", ") + " (not converged)" * (not result.converged)
        rows.append(
            [
                label * (not rows),
                name,
                *values,
                percent(float(f"{graded[name]:.2g}")),
                percent(theirs),
            ]
        )
    return rows


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(EXPERIMENTS)
    found = [row for rows in reversed(list(one_core_each(rows_of, chosen))) for row in rows]
    publish(
        "paper_tables",
        ["experiment", "quantity", "true", "our PINN", "our error", "the paper's error"],
        found,
    )
