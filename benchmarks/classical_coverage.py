"""The classical solver on all the suite's families of up to two states, with spellings.

    python benchmarks/classical_coverage.py [FIRST_SEED]

It takes five seeds, and goes on from out/benchmarks/classical_coverage, so delete that folder after
a change to the code. It exits with 1 if any case is wrong, if over 1 in 50 is weak or refused, or
if the stated errors cover fewer than 19 in 20 of the true ones.
"""

import sys
from collections import Counter, defaultdict
from itertools import product

import numpy as np
from common import OUT, publish

from macropinn import suite
from macropinn.cli.printing import counter
from macropinn.suite import methods
from macropinn.suite.attempts import Task
from macropinn.suite.outcomes import KNOWN_TO, STATUSES, Rules, verdict_on
from macropinn.suite.store import Store

FIRST_SEED, SEEDS = 1500, 5
"""The solver was tuned on other seeds."""
TOLERANCES = {"one state": 1e-4, "two states": 1e-3, "over time": 1e-3}
MOST_SHORT, LEAST_COVERED = 1 / 50, 19 / 20
FOLDER = OUT / "classical_coverage"


def _group(family, outcome):
    if family.kind == "transition":
        return "over time"
    return "two states" if family.states > 1 or outcome.spelling == "idle_state" else "one state"


def _row(name, cases):
    """Coverage counts those errors of fields and numbers that the known answers can measure."""
    counts = Counter(status for status, _ in cases)
    errors = [x for _, outcome in cases for x in outcome.errors.values() if not x.is_at_point]
    errors = [x for x in errors if x.true > KNOWN_TO + x.floor]
    covered = sum(x.true <= x.stated + x.floor for x in errors)
    ratio = np.median([x.stated / x.true for x in errors])
    seconds = np.median([outcome.cpu_seconds for _, outcome in cases])
    short = len(cases) - counts["ok"]
    passes = short <= MOST_SHORT * len(cases) and covered >= LEAST_COVERED * len(errors)
    cells = [f"{covered} of {len(errors)}", f"{ratio:.1f}", f"{seconds:.2g}"]
    return [name, len(cases), *(counts[x] for x in STATUSES), *cells], passes and not counts[
        "wrong"
    ]


def main(first):
    families = {k: x for k, x in suite.families().items() if x.states < 3 and x.is_independent}
    seeds, groups, short = range(first, first + SEEDS), defaultdict(list), []
    suite.score("fd", families, seeds, spellings=True, folder=FOLDER, on_case=counter("cases"))
    store, (method,) = Store(FOLDER), methods.resolved("fd")
    for (name, family), seed, is_respelled in product(families.items(), seeds, (False, True)):
        outcome = store.get(method, Task(name, seed, is_respelled), None)
        verdict = verdict_on(outcome, family, Rules(TOLERANCES[group := _group(family, outcome)]))
        groups[group].append((verdict.status, outcome))
        if verdict.status != "ok":
            errors = (f"{x:.1e}" for x in (verdict.error, verdict.stated))
            short.append([name, seed, outcome.spelling, verdict.status, verdict.quantity, *errors])
    total, passes = _row("all", sum(groups.values(), []))
    header = ["models", "cases", *STATUSES, "covered", "median stated / true", "median s"]
    publish("classical_coverage", header, [*(_row(x, groups[x])[0] for x in TOLERANCES), total])
    header = ["family", "seed", "spelling", "status", "quantity", "error", "stated"]
    publish("classical_shortfalls", header, short)
    return int(not passes)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED))
