"""Both methods on every family of the suite that has an independent answer, by topic.

    python benchmarks/suite_scores.py [FIRST_SEED]

It goes on from out/benchmarks/suite_scores, so delete that folder after a change to the code.
"""

import sys
from collections import Counter, defaultdict
from itertools import product

import numpy as np
from common import OUT, publish

from macropinn import suite
from macropinn.cli.printing import counter
from macropinn.suite import methods
from macropinn.suite.answers import jumps
from macropinn.suite.attempts import Task
from macropinn.suite.outcomes import KNOWN_TO, STATUSES, UNDERSTATED, Rules, verdict_on
from macropinn.suite.store import Store

FIRST_SEED = 4100
"""The solvers were tuned on other seeds."""
SEEDS = {
    "one state": 3,
    "one state, with jumps": 2,
    "one state, as a System": 3,
    "two states": 1,
    "over time": 1,
    "aggregate risk": 1,
    "three states or more": 1,
}
"""The slower groups get fewer."""
METHODS = {"fd": "classical", "pinn": "PINN"}
TIME_LIMIT = 300
FOLDER = OUT / "suite_scores"


def _group(family):
    if family.kind in ("transition", "fluctuations"):
        return "over time" if family.kind == "transition" else "aggregate risk"
    if family.states > 1:
        return "two states" if family.states == 2 else "three states or more"
    if family.kind == "system":
        return "one state, as a System"
    return "one state, with jumps" if family in jumps.FAMILIES else "one state"


def _row(group, method, cases):
    """An error that the known answer cannot measure counts as the least that it can."""
    counts = Counter(verdict.status for verdict, _ in cases)
    errors = [x for _, outcome in cases for x in outcome.errors.values()]
    errors = [x for x in errors if not (x.is_at_point or np.isnan(x.stated))]
    covered = sum(x.true <= max(UNDERSTATED * x.stated, KNOWN_TO) + x.floor for x in errors)
    solved = [(x.error, outcome.cpu_seconds) for x, outcome in cases if np.isfinite(x.error)]
    error, seconds = np.median(solved, axis=0)
    cells = [f"{covered} of {len(errors)}", f"{error:.0e}", f"{seconds:.2g}"]
    return [group, METHODS[method], len(cases), *(counts[x] for x in STATUSES), *cells]


def main(first):
    groups, rows, short = defaultdict(dict), [], []
    for name, family in suite.families().items():
        if family.is_independent:
            groups[_group(family)][name] = family
    for (number, (group, count)), given in product(enumerate(SEEDS.items()), METHODS):
        # No grid holds more than three states.
        families = {k: x for k, x in groups[group].items() if given == "pinn" or x.states <= 3}
        seeds, folder, cases = range(first, first + count), FOLDER / f"{given}_{number}", []
        options = {"time_limit": TIME_LIMIT, "folder": folder, "on_case": counter("cases")}
        suite.score(given, families, seeds, **options)
        store, (method,) = Store(folder), methods.resolved(given)
        for (name, family), seed in product(families.items(), seeds):
            outcome = store.get(method, Task(name, seed, False), TIME_LIMIT)
            cases.append(
                (verdict := verdict_on(outcome, family, Rules(time_limit=TIME_LIMIT)), outcome)
            )
            if verdict.status != "ok":
                errors = (f"{x:.1e}" for x in (verdict.error, verdict.stated))
                short.append(
                    [name, seed, METHODS[given], verdict.status, verdict.quantity, *errors]
                )
        rows.append(_row(group, given, cases))
    header = ["models", "method", "cases", *STATUSES, "stated error holds"]
    publish("suite_scores", [*header, "median error", "median seconds"], rows)
    header = ["family", "seed", "method", "status", "quantity", "true error", "stated error"]
    publish("suite_shortfalls", header, short)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED)
