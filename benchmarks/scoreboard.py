"""The suite's scores now, beside those that were frozen at commit f1d9174.

    python benchmarks/scoreboard.py                     # score both methods again, and compare
    python benchmarks/scoreboard.py wells --method fd   # a part of it
    python benchmarks/scoreboard.py --scores DIR        # compare a run of `macropinn suite -o`

It exits with 1 if any case has a worse status, or is much less accurate.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import OUT, publish

from macropinn import models, suite
from macropinn.cli.printing import counter
from macropinn.data import files
from macropinn.suite import summaries
from macropinn.suite.outcomes import KNOWN_TO, STATUSES, TOLERANCE

FROZEN = Path(__file__).with_name("scoreboard_f1d9174.csv")
CASE = ["method", "family", "seed"]
TIME_LIMIT = 600.0
"""Seconds for a case, as when the scores were frozen."""
RANKS = {"ok": 0, "weak": 1, "refused": 2, "crashed": 3, "wrong": 4}
"""From the best to the worst. A refusal is better than a confident wrong answer."""
MUCH = 10.0
"""An error must move by this factor to count. Another seed of a network can move it by less."""
SETBACKS = ("worse status", "less accurate")


def frozen():
    return pd.read_csv(FROZEN, index_col=CASE).sort_index()


def rows_of(scores):
    cases = summaries.frame_of(scores)
    return cases[cases["form"] == "plain"].set_index(CASE)


def scored_again(old, folder, workers):
    """The same cases. A family has three seeds, or one if that took over a minute."""
    found = []
    for method, own in old.reset_index().groupby("method"):
        seeds_of = own.groupby("family")["seed"].apply(tuple)
        for seeds, families in seeds_of.groupby(seeds_of):
            options = {"folder": folder, "workers": workers, "on_case": counter(f"{method} cases")}
            scores = suite.score(method, families.index, seeds, time_limit=TIME_LIMIT, **options)
            found.append(rows_of(scores))
    return pd.concat(found)


def changes(old, new):
    """The cases that both have, with the new columns suffixed, and how each has changed."""
    both = old.join(
        new[["status", "error", "stated", "cpu_seconds"]].add_suffix("_new"), how="inner"
    )
    rise = both["status_new"].map(RANKS) - both["status"].map(RANKS)
    growth = both["error_new"].clip(KNOWN_TO) / both["error"].clip(KNOWN_TO)
    kinds = {
        "worse status": rise > 0,
        "better status": rise < 0,
        "less accurate": growth > MUCH,
        "more accurate": growth < 1 / MUCH,
    }
    return both.assign(change=np.select(list(kinds.values()), list(kinds), ""))


def _shown(status, error):
    return status + f", {error:.0e}" * bool(np.isfinite(error))


def _totals(both):
    """Over the families whose answer is known independently."""
    counted = [name for name, family in suite.families().items() if family.is_independent]
    for method, own in both[both.index.isin(counted, "family")].groupby("method"):
        for label, suffix in (("f1d9174", ""), ("now", "_new")):
            counts = [int((own[f"status{suffix}"] == status).sum()) for status in STATUSES]
            yield [
                f"{method}, {label}",
                len(own),
                *counts,
                round(own[f"cpu_seconds{suffix}"].sum()),
            ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*")
    parser.add_argument("--method", choices=["fd", "pinn"])
    parser.add_argument("--scores", type=Path, help="a folder, or its scores.nc")
    parser.add_argument("--output", "-o", type=Path, default=OUT / "scoreboard", help="to resume")
    parser.add_argument("--workers", type=int)
    given, old = parser.parse_args(), frozen()
    if unknown := set(given.families) - set(old.index.unique("family")):
        parser.error(f"The frozen scores have no family {unknown.pop()}.")
    old = old.loc[[given.method] if given.method else slice(None), given.families or slice(None), :]
    try:
        if given.scores:
            path = given.scores / "scores.nc" if given.scores.is_dir() else given.scores
            new = rows_of(scores := xr.load_dataset(files.require_readable(path)))
            if (scores.attrs["tolerance"], scores.attrs["quantities"]) != (TOLERANCE, ""):
                parser.error("The frozen scores are at the default tolerance, on all quantities.")
        else:
            new = scored_again(old, given.output, given.workers)
    except models.InputError as error:
        parser.error(str(error))
    if (both := changes(old, new)).empty:
        parser.error("No case is in both: the frozen ones are by fd and pinn, at seeds 0 to 2.")
    rows = [
        [
            ", ".join(map(str, case)),
            x.change,
            _shown(x.status, x.error),
            _shown(x.status_new, x.error_new),
        ]
        for case, x in both[both["change"] != ""].iterrows()
    ]
    publish("scoreboard_changes", ["case", "change", "f1d9174", "now"], rows)
    publish("scoreboard", ["method", "cases", *STATUSES, "CPU s"], list(_totals(both)))
    return int(both["change"].isin(SETBACKS).any())


if __name__ == "__main__":
    sys.exit(main())
