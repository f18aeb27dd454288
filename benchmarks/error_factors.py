"""Derive the factors in the classical solver's stated error, from the suite's known answers.

    python benchmarks/error_factors.py

A stated error is the largest of a few terms, each a factor times a move under refinement
(`numerics.refinement.error_from_trend`). For each factor in turn, this takes the quantities whose
error the other terms do not cover, and finds the least value that covers 19 in 20 of them. The
value in use should be that, rounded up. Where the other terms leave too few, nothing is derived.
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
FACTORS = ["SAFETY", "OF_THE_LAST", "OF_A_SERIES_MOVE", "OF_THE_EARLIER", "OF_THE_EARLIER_IF_ROUGH"]
SHARE, FEWEST = 0.95, 5
TRIED = np.geomspace(1e-3, 30, 1000)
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


def _covers(row, **factors):
    *moves, is_rough, is_series, wanted = row
    with patch.multiple(refinement, **factors):
        return refinement.error_from_trend(*moves, is_rough, is_series) >= wanted


def main():
    if not MOVES.exists():
        families = suite.families().items()
        names = [k for k, x in families if x.states < 3 and x.is_independent and x.has_solution]
        OUT.mkdir(parents=True, exist_ok=True)
        MOVES.write_bytes(pickle.dumps(sum(one_core_each(_of_family, names), [])))
    rows, table = [x for x in pickle.loads(MOVES.read_bytes()) if np.isfinite(x).all()], []
    for name in FACTORS:
        open_rows = [x for x in rows if not _covers(x, **{name: 0.0})]
        # Those that no value would cover are another term's.
        own = [x for x in open_rows if _covers(x, **{name: TRIED[-1]}) and _is_first(x, name)]
        needs = [next(y for y in TRIED if _covers(x, **{name: y})) for x in own]
        derived = f"{np.quantile(needs, SHARE, method='higher'):.2g}" if len(own) >= FEWEST else ""
        table.append([name, len(own), derived, f"{getattr(refinement, name):g}"])
    publish("error_factors", ["factor", "quantities that need it", "derived", "in use"], table)
    covered = sum(_covers(x, SAFETY=refinement.SAFETY) for x in rows)
    print(f"The factors in use cover {covered} of {len(rows)} errors above {KNOWN_TO:g}.")


def _is_first(row, name):
    """Whether this factor's term is the largest, at the values in use."""
    *moves, is_rough, is_series, _ = row
    usual = refinement.error_from_trend(*moves, is_rough, is_series)
    with patch.object(refinement, name, 0.0):
        return refinement.error_from_trend(*moves, is_rough, is_series) < usual


if __name__ == "__main__":
    main()
