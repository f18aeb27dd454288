"""Transitions and finite horizons: the speed of the classical solver, and its stated errors."""

import numpy as np
from common import best_effort, choose, one_core_each, peak_bytes, publish, timed

from macropinn import data, fd, models, suite
from macropinn.data.series import RESPONSE
from macropinn.suite.answers.option_prices import black_scholes
from macropinn.suite.cases import by_finer_solve
from macropinn.suite.grading import errors_of
from macropinn.suite.known import Known

DRAWS = range(3000, 3006)
FAMILIES = [
    *("european", "american", "turnover", "regimes_transition", "regulator_transition"),
    *("merton_transition", "market", "plane"),
    *("aiyagari_transition", "huggett_transition", "hopenhayn_transition"),
]


def _reform(name, parameter, factor, horizon):
    old = models.by_name(name)
    new = old.replace(**{parameter: factor * getattr(old, parameter)})
    return models.Transition(new, horizon, start=old)


def _european():
    put = models.by_name("american_put")
    model = put.copy_with(model=put.model.copy_with(exit_value=None))
    return Known(model, lambda t, s: black_scholes("put", s, put.T - t, put.K, put.r, put.sigma))


CASES = {
    "bank_reform": lambda: Known(models.by_name("bank_reform")),
    "aiyagari_shock": lambda: Known(models.by_name("aiyagari_shock")),
    "american_put": lambda: Known(models.by_name("american_put")),
    "the European put": _european,
    "huggett, limit twice as loose": lambda: Known(_reform("huggett", "a_min", 2, 200)),
    "hopenhayn, fixed cost up 20%": lambda: Known(_reform("hopenhayn", "c_f", 1.2, 300)),
}


def _errors(solution, known):
    """The true and the stated error of v and of each response."""
    found = errors_of(solution, known).items()
    return {name: x[:2] for name, x in found if name == "v" or name.endswith(RESPONSE)}


def _worst(errors):
    """Of v, and of the responses."""
    responses = [x for name, x in errors.items() if name != "v"]
    return [errors.get("v"), max(responses, default=None)]


def _case(name):
    known = CASES[name]()
    solution, seconds = timed(fd.solve, known.model, repeats=1 if "bank" in name else 3)
    memory, about = peak_bytes() / 1e9, data.summary(solution)
    residuals = about["residuals"]
    if not known.v and len(known.model.outline.continuous) == 1:
        known = by_finer_solve(known.model)
    errors = [f"{x[0]:.0e} ({x[1]:.0e})" if x else "" for x in _worst(_errors(solution, known))]
    misses = [abs(float(solution[x][-1]) / solution[x].after - 1) for x in known.model.prices]
    gaps = [x for name, x in residuals.items() if name.startswith("condition")]
    checks = [residuals.get("mass_balance"), max(gaps, default=None), max(misses, default=None)]
    shown = ["" if x is None else f"{x:.0e}" for x in checks]
    return [name, f"{seconds:.2g}", f"{memory:.1f}", *errors, *shown]


def classical():
    header = ["case", "s", "GB", "v", "worst response", "mass lost", "conditions", "last prices"]
    publish("transitions", header, list(one_core_each(_case, list(CASES))))


def _on_dates(job):
    name, dates = job
    model = models.by_name(name)
    fd.solve(model, grid=(33, 257))
    before = peak_bytes()
    seconds = timed(fd.solve, model, grid=(dates, 1025))[1]
    return f"{seconds:.2g} s, {(peak_bytes() - before) / 1e6:.0f} MB"


def scaling():
    counts, names = [129, 257, 513, 1025], ["american_put", "aiyagari_shock"]
    rows = [[x, *one_core_each(_on_dates, [(x, n) for n in counts])] for x in names]
    publish("transitions_scaling", ["dates", *map(str, counts)], rows)


def _drawn(job):
    family, seed = job
    case = suite.draw(family, seed)
    try:
        solution = best_effort(fd.solve, case.model)
    except models.SolveError:
        return None
    if not solution.converged:
        return None
    warned = bool(data.summary(solution)["warnings"])
    return _errors(solution, case.known), warned


def stated(families=FAMILIES, seeds=DRAWS):
    found = one_core_each(_drawn, [(x, seed) for x in families for seed in seeds])
    rows = []
    for family in families:
        runs = list(filter(None, (next(found) for _ in seeds)))
        row = [family, f"{len(runs)} of {len(seeds)}"]
        if not runs:
            rows.append(row + [""] * 5)
            continue
        errors, warned = zip(*runs, strict=True)
        true, stated = np.transpose([x for each in errors for x in each.values()])
        for column in zip(*map(_worst, errors), strict=True):
            row.append(f"{max(filter(None, column))[0]:.0e}" if any(column) else "")
        inside = f"{(true <= stated).sum()} of {true.size}"
        ratio = f"{np.median(stated / true):.1f}"
        rows.append([*row, inside, ratio, sum(warned)])
    header = ["family", "solved", "worst v", "worst response", "inside", "median stated / true"]
    publish("transitions_fd", [*header, "warned"], rows)


if __name__ == "__main__":
    choose([classical, scaling, stated])
