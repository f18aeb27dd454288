"""The PINN on all the suite's families of up to two states, with spellings.

    python benchmarks/pinn_coverage.py [FIRST_SEED]

It goes on from out/benchmarks/pinn_coverage, so delete that folder after a change to the code.
"""

import sys
from collections import Counter, defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import OUT, publish

from macropinn import suite
from macropinn.cli.printing import counter
from macropinn.suite import methods
from macropinn.suite.attempts import Task
from macropinn.suite.outcomes import KNOWN_TO, STATUSES, UNDERSTATED, Rules, verdict_on
from macropinn.suite.store import Store

FIRST_SEED = 2900
"""The recipe was tuned on other seeds."""
SEEDS = {"one state": 3, "one state, over time": 1, "two states": 3}
"""The slowest group gets fewer."""
TIME_LIMIT = 300
OVERSTATED, TOO_SMALL_TO_MATTER = 10, 1e-8
FOLDER, FROZEN = OUT / "pinn_coverage", Path(__file__).with_name("scoreboard_f1d9174.csv")


def _group(family, spelling=""):
    if family.states > 1 or spelling == "idle_state":
        return "two states"
    return "one state, over time" if family.kind == "transition" else "one state"


def _row(name, cases):
    """An error that the known answer cannot measure counts as the least that it can."""
    counts = Counter(verdict.status for verdict, _ in cases)
    errors = [x for _, outcome in cases for x in outcome.errors.values()]
    errors = [x for x in errors if not (x.is_at_point or np.isnan(x.stated))]
    covered = sum(x.true <= max(UNDERSTATED * x.stated, KNOWN_TO) + x.floor for x in errors)
    sharp = sum(
        x.stated <= max(OVERSTATED * (x.true + x.floor), TOO_SMALL_TO_MATTER) for x in errors
    )
    worst = np.nanmedian([verdict.error for verdict, _ in cases])
    seconds = np.nanmedian([outcome.cpu_seconds for _, outcome in cases])
    shares = (f"{x} of {len(errors)}" for x in (covered, sharp))
    return [
        name,
        len(cases),
        *(counts[x] for x in STATUSES),
        *shares,
        f"{worst:.0e}",
        f"{seconds:.2g}",
    ]


def _beside_the_frozen(plain):
    """By family, the median error and the mean time of the draws without a spelling."""
    frozen = pd.read_csv(FROZEN).query("method == 'pinn'").groupby("family")
    then = frozen.agg(error_then=("error", "median"), seconds_then=("cpu_seconds", "mean"))
    now = pd.DataFrame(plain, columns=["group", "family", "error", "seconds"])
    now = now.groupby("family").agg({"group": "first", "error": "median", "seconds": "mean"})
    both, rows = now.join(then, how="inner"), []
    both["is_worse"] = both.error > np.maximum(3 * both.error_then, 1e-6)
    for group, own in both.groupby("group"):
        times = (f"{x.sum():.0f}" for x in (own.seconds_then, own.seconds))
        rows.append([group, len(own), ", ".join(own.index[own.is_worse]) or "none", *times])
    header = ["models", "families", "over 3 times as far off, and over 1e-6", "s then", "s now"]
    publish("pinn_beside_the_frozen", header, rows)


def main(first):
    groups, short, plain = defaultdict(list), [], []
    for group, count in SEEDS.items():
        families = {
            k: x for k, x in suite.families().items() if x.states < 3 and _group(x) == group
        }
        seeds, folder = (
            range(first, first + count),
            FOLDER / group.replace(",", "").replace(" ", "_"),
        )
        options = {"time_limit": TIME_LIMIT, "folder": folder, "on_case": counter("cases")}
        suite.score("pinn", families, seeds, spellings=True, **options)
        store, (method,) = Store(folder), methods.resolved("pinn")
        for (name, family), seed, is_respelled in product(families.items(), seeds, (False, True)):
            outcome = store.get(method, Task(name, seed, is_respelled), TIME_LIMIT)
            verdict = verdict_on(outcome, family, Rules(time_limit=TIME_LIMIT))
            groups[_group(family, outcome.spelling)].append((verdict, outcome))
            if not is_respelled:
                plain.append((group, name, verdict.error, outcome.cpu_seconds))
            if verdict.status != "ok":
                errors = (f"{x:.1e}" for x in (verdict.error, verdict.stated))
                short.append(
                    [name, seed, outcome.spelling, verdict.status, verdict.quantity, *errors]
                )
    header = ["models", "cases", *STATUSES, "true within 3", "stated within 10"]
    publish(
        "pinn_coverage", [*header, "median error", "median s"], [_row(x, groups[x]) for x in SEEDS]
    )
    header = ["family", "seed", "spelling", "status", "quantity", "error", "stated"]
    publish("pinn_shortfalls", header, short)
    _beside_the_frozen(plain)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED)
