"""Do the stated errors hold? Seeded draws from the suite, solved by both methods."""

import numpy as np
from common import best_effort, choose, fine_reference, one_core_each, publish

from macropinn import compare, data, fd, models, pinn, suite
from macropinn.suite.answers import choices, diffusions, systems, unbounded
from macropinn.suite.grading import errors_of

FIRST_SEEDS = {
    diffusions: {"fd": 3000, "pinn": 2000},
    choices: {"fd": 3000, "pinn": 2000},
    systems: {"fd": 5000, "pinn": 4000},
    unbounded: {"fd": 7000, "pinn": 7000},
}
"""The solvers were tuned on lower seeds."""
TARGETS = {"fd": 1e-4, "pinn": 1e-3}
ROUNDING = 1e-9
PUBLISHED = [
    *("bank", "bank_declared", "aiyagari_diffusion", "aiyagari", "hopenhayn", "huggett", "bs"),
    *("cash", "cash_liquidation", "contract", "he_krishnamurthy", "di_tella", "bansal_yaron"),
]
HOW_CLOSE = ["stated within 3", "stated / true"]


def _graded(job):
    """For each draw of a family: its time, its caveats, and each true and stated error."""
    method, family, seeds = job
    found = []
    for seed in seeds:
        known = suite.draw(family, seed).known
        solution = best_effort({"fd": fd, "pinn": pinn}[method].solve, known.model)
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


def _by_family(method, source, draws):
    families, first = [family.name for family in source.FAMILIES], FIRST_SEEDS[source][method]
    jobs = [(method, family, range(first, first + draws)) for family in families]
    return dict(zip(families, one_core_each(_graded, jobs), strict=True))


def _worst(each):
    return max(true for true, _ in each["errors"].values())


def _misses(draws, method):
    """The draws that miss the target, and those ten times past it without a warning."""
    target = TARGETS[method]
    return [
        sum(not _worst(each) <= target for each in draws),
        sum(not (_worst(each) <= 10 * target or each["warnings"]) for each in draws),
    ]


def _pairs_by_quantity(draws):
    """True and stated errors. Thresholds count together, since their number may vary."""
    found = {}
    for each in draws:
        for name, pair in each["errors"].items():
            found.setdefault(name.rstrip("_12"), []).append(pair)
    return {name: np.transpose(pairs) for name, pairs in found.items()}


def _classical(name, source, count=20):
    found, rows = _by_family("fd", source, count), []
    for family, draws in found.items():
        pairs = _pairs_by_quantity(draws)
        covered = {name: np.mean(true <= stated) for name, (true, stated) in pairs.items()}
        ratios = {
            name: np.median(stated / np.maximum(true, 1e-300))
            for name, (true, stated) in pairs.items()
            if np.median(stated) >= ROUNDING
        }
        least, loosest = min(covered, key=covered.get), max(ratios, key=ratios.get, default="")
        rows.append(
            [
                family,
                "all" if covered[least] == 1 else f"{covered[least]:.0%} ({least})",
                f"{ratios[loosest]:.1f} ({loosest})" if loosest else "all under 1e-9",
                f"{max(map(_worst, draws)):.0e}",
                *_misses(draws, "fd"),
                f"{np.median([each['seconds'] for each in draws]):.2g}",
            ]
        )
    header = ["family", "least covered", "largest median stated / true", "worst error"]
    publish(name, [*header, "over 1e-4", "silent", "median s"], rows, found)


def _how_close(pairs):
    """Of the true and stated errors, where either is above rounding."""
    ratios = np.array([b / max(a, 1e-300) for a, b in pairs if max(a, b) > ROUNDING])
    if not ratios.size:
        return ["", ""]
    close = np.sum((ratios > 1 / 3) & (ratios < 3))
    least, most = (f"{float(f'{x:.2g}'):g}" for x in (ratios.min(), ratios.max()))
    return [f"{close} of {ratios.size}", f"{least} to {most}"]


def _networks(name, source, draws):
    found, rows = _by_family("pinn", source, draws), []
    for family, runs in found.items():
        errors, seconds = list(map(_worst, runs)), [each["seconds"] for each in runs]
        rows.append(
            [
                family,
                f"{sum(each['converged'] for each in runs)} of {len(runs)}",
                *(f"{x:.0e}" for x in (np.median(errors), max(errors))),
                *_misses(runs, "pinn"),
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


def classical_unbounded():
    _classical("stated_errors_on_infinite_ranges", unbounded, 8)


def networks_unbounded():
    _networks("pinn_families_on_infinite_ranges", unbounded, 3)


def classical():
    _classical("stated_errors", diffusions)


def classical_choices():
    _classical("stated_errors_with_choices", choices)


def networks():
    _networks("pinn_families", diffusions, 5)


def networks_choices():
    _networks("pinn_families_with_choices", choices, 3)


def classical_systems():
    _classical("stated_errors_of_systems", systems)


def networks_systems():
    _networks("pinn_families_of_systems", systems, 3)


if __name__ == "__main__":
    choose(
        [
            classical,
            classical_choices,
            classical_systems,
            classical_unbounded,
            networks,
            networks_choices,
            networks_systems,
            networks_unbounded,
            networks_published,
        ]
    )
