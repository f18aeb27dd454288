"""Do the PINN's stated errors hold? Seeded draws from the suite, and the published models."""

import numpy as np
from common import best_effort, choose, fine_reference, one_core_each, publish

from macropinn import compare, data, models, pinn, suite
from macropinn.suite.answers import choices, diffusions, systems, unbounded
from macropinn.suite.grading import errors_of

FIRST_SEEDS = {diffusions: 2000, choices: 2000, systems: 4000, unbounded: 7000}
"""The PINN was tuned on lower seeds."""
TARGET = 1e-3
ROUNDING = 1e-9
PUBLISHED = [
    *("bank", "bank_declared", "aiyagari_diffusion", "aiyagari", "hopenhayn", "huggett", "bs"),
    *("cash", "cash_liquidation", "contract", "he_krishnamurthy", "di_tella", "bansal_yaron"),
]
HOW_CLOSE = ["stated within 3", "stated / true"]


def _graded(job):
    """For each draw of a family: its time, its caveats, and each true and stated error."""
    family, seeds = job
    found = []
    for seed in seeds:
        known = suite.draw(family, seed).known
        solution = best_effort(pinn.solve, known.model)
        errors = errors_of(solution, known)
        found.append(
            {
                "seconds": solution.seconds,
                "warnings": data.summary(solution)["warnings"],
                "converged": bool(solution.converged),
                "errors": {name: (x.true, np.nan_to_num(x.stated)) for name, x in errors.items()},
            }
        )
    return found


def _by_family(source, draws):
    families, first = [family.name for family in source.FAMILIES], FIRST_SEEDS[source]
    jobs = [(family, range(first, first + draws)) for family in families]
    return dict(zip(families, one_core_each(_graded, jobs), strict=True))


def _worst(each):
    return max(true for true, _ in each["errors"].values())


def _misses(draws):
    """The draws that miss the target, and those ten times past it without a warning."""
    return [
        sum(not _worst(each) <= TARGET for each in draws),
        sum(not (_worst(each) <= 10 * TARGET or each["warnings"]) for each in draws),
    ]


def _how_close(pairs):
    """Of the true and stated errors, where either is above rounding."""
    ratios = np.array([b / max(a, 1e-300) for a, b in pairs if max(a, b) > ROUNDING])
    if not ratios.size:
        return ["", ""]
    close = np.sum((ratios > 1 / 3) & (ratios < 3))
    least, most = (f"{float(f'{x:.2g}'):g}" for x in (ratios.min(), ratios.max()))
    return [f"{close} of {ratios.size}", f"{least} to {most}"]


def _networks(name, source, draws):
    found, rows = _by_family(source, draws), []
    for family, runs in found.items():
        errors, seconds = list(map(_worst, runs)), [each["seconds"] for each in runs]
        rows.append(
            [
                family,
                f"{sum(each['converged'] for each in runs)} of {len(runs)}",
                *(f"{x:.0e}" for x in (np.median(errors), max(errors))),
                *_misses(runs),
                *_how_close(pair for each in runs for pair in each["errors"].values()),
                f"{max(seconds):.0f}",
            ]
        )
    header = ["family", "converged", "median error", "worst error", "over 1e-3", "silent"]
    publish(name, [*header, *HOW_CLOSE, "longest s"], rows, found)


def _against_a_reference(name):
    """The true and stated errors of the quantities that a reference can measure."""
    model = models.by_name(name)
    network = best_effort(pinn.solve, model, progress=False)
    graded = compare.errors(network, fine_reference(model))
    stated, unmeasured = graded.stated_errors(), graded.to_dict()["below_uncertainty"]
    return {x: (graded[x], stated[x]) for x in graded if x in stated and x not in unmeasured}


def networks_published():
    found = dict(zip(PUBLISHED, one_core_each(_against_a_reference, PUBLISHED), strict=True))
    rows = [[name, *_how_close(pairs.values())] for name, pairs in found.items()]
    publish("pinn_stated_errors", ["model", *HOW_CLOSE], rows, found)


def networks_unbounded():
    _networks("pinn_families_on_infinite_ranges", unbounded, 3)


def networks():
    _networks("pinn_families", diffusions, 5)


def networks_choices():
    _networks("pinn_families_with_choices", choices, 3)


def networks_systems():
    _networks("pinn_families_of_systems", systems, 3)


if __name__ == "__main__":
    choose(
        [
            networks,
            networks_choices,
            networks_systems,
            networks_unbounded,
            networks_published,
        ]
    )
