"""Derive the factors in the classical solver's stated error, from the suite's known answers.

    python benchmarks/error_factors.py

A stated error is the largest of a few terms, each a factor times a move under refinement
(`numerics.refinement.error_from_trend`). For each factor, this takes the errors for which its term
is the largest, and finds the least value that covers 19 in 20 of them. No factor in use may be
below that, and each should have about the margin.
"""

import pickle
from unittest.mock import patch

import numpy as np
from common import OUT, best_effort, one_core_each, publish

from macropinn import fd, models, suite
from macropinn.data.series import RESPONSE
from macropinn.fd.core import uncertainty
from macropinn.numerics import refinement
from macropinn.suite.grading import errors_of
from macropinn.suite.outcomes import KNOWN_TO

SEEDS = range(3)
"""The solver was tuned on these. `classical_coverage.py` takes others."""
FACTORS = [
    *("SAFETY", "OF_THE_LAST", "OF_THE_LAST_IF_ROUGH", "OF_A_SERIES_MOVE"),
    *("OF_THE_EARLIER", "OF_THE_EARLIER_IF_ROUGH"),
]
SHARE, MARGIN = 0.95, 1.25
"""The margin is Roache's factor of safety for three grids."""
KINDS = ("uncertainty", "relative_uncertainty", "response_uncertainty")
MOVES = OUT / "error_factors.pkl"
"""Delete it after a change to a solver. The moves do not depend on the factors."""


def _replayed(ladder, trend, rule):
    """The errors that a solution would state under another rule, with no floor."""
    first = ladder[0].copy()
    for variable in first.variables.values():
        variable.attrs = {k: x for k, x in variable.attrs.items() if k not in KINDS}
    with patch.object(uncertainty, "error_from_trend", rule):
        uncertainty.attach_trend([first, *ladder[1:]], trend[0], 0.0, *trend[2:])
    return first


def _stated(dataset, name):
    variable = dataset[name.removesuffix(RESPONSE)]
    return variable.attrs.get(
        KINDS[2 if name.endswith(RESPONSE) else min(variable.ndim, 1)], np.nan
    )


def _moves(case):
    """For each quantity: its three distances, and the error that they have to cover."""
    with patch.object(uncertainty, "attach_trend", wraps=uncertainty.attach_trend) as spy:
        solution = best_effort(fd.solve, case.model)
    ladder, *trend = spy.call_args.args
    rules = [lambda *x, k=k: x[k] for k in range(3)] + [lambda *_: 0.0, refinement.error_from_trend]
    replays = [_replayed(ladder, trend, rule) for rule in rules]
    for name, x in errors_of(solution, case.known).items():
        if KNOWN_TO + x.floor < x.true < np.inf and name.removesuffix(RESPONSE) in ladder[0]:
            *moves, own, usual = (_stated(each, name) for each in replays)
            stated, is_series = _stated(solution, name), solution[name.removesuffix(RESPONSE)].dims
            # Other parts of the stated error, such as a cut's, cover their own share.
            wanted = (x.true - x.floor) * stated / x.stated - max(stated - usual, 0) - own
            yield *(move - own for move in moves), trend[0], is_series == ("t",), wanted


def _of_family(name):
    found = []
    for case in (suite.draw(name, seed) for seed in SEEDS):
        for each in (case, case.respelled()):
            try:
                found += [[float(x) for x in row] for row in _moves(each)]
            except models.MacropinnError:
                continue
    return found


def _stated_by(row, **factors):
    *moves, is_rough, is_series, _ = row
    with patch.multiple(refinement, **{x: getattr(refinement, x) for x in FACTORS} | factors):
        return refinement.error_from_trend(*moves, is_rough, is_series)


def main():
    if not MOVES.exists():
        families = suite.families().items()
        names = [k for k, x in families if x.states < 3 and x.is_independent and x.has_solution]
        OUT.mkdir(parents=True, exist_ok=True)
        MOVES.write_bytes(pickle.dumps(sum(one_core_each(_of_family, names), [])))
    rows, table = [x for x in pickle.loads(MOVES.read_bytes()) if np.isfinite(x).all()], []
    for name in FACTORS:
        in_use = getattr(refinement, name)
        decided = [x for x in rows if _stated_by(x, **{name: 0.0}) < _stated_by(x)]
        needs = [max(in_use * x[-1] / _stated_by(x), 0) for x in decided]
        least = np.quantile(needs or [0], SHARE, method="higher")
        table.append([name, len(decided), f"{least:.2g}", f"{MARGIN * least:.2g}", f"{in_use:g}"])
    header = ["factor", "errors that it decides", "covers 19 in 20", "with the margin", "in use"]
    publish("error_factors", header, table)
    covered = sum(_stated_by(x) >= x[-1] for x in rows)
    print(f"The factors in use cover {covered} of {len(rows)} errors above {KNOWN_TO:g}.")


if __name__ == "__main__":
    main()
