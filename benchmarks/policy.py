"""Statistics, monetary policy, panels and calibration, against known values."""

import numpy as np
from common import choose, one_core_each, publish, timed

from macropinn import dynamics, estimate, fd, models, pinn, suite
from macropinn.suite.grading import errors_of

HANK = {"Y": 1.03739238, "r": 0.02, "gini": 0.4112684, "median": 1.8249561, "mpc": 0.0929804}
"""From the classical solver on 65,537 nodes. They are known to 1e-6 of their size."""
DATES = [0, 1, 2, 4, 8]
RESPONSES = {
    "Y": np.array([0.0098127, 0.0060372, 0.0037125, 0.0014053, 0.0002134]) * HANK["Y"],
    "pi": np.array([0.0018029, 0.0011144, 0.0006906, 0.0002699, 0.0000505]),
}
"""From an independent prototype."""
FINER, SEEDS = "641x4097", range(3000, 3008)
METHODS = {"fd": fd.solve, "pinn": pinn.solve}


def hank():
    fd.solve(model := models.by_name("hank"))
    rows = []
    for method, solve in METHODS.items():
        found, seconds = timed(solve, model)
        errors = {k: (abs(found[k] / x - 1), found[k].uncertainty / x) for k, x in HANK.items()}
        rows.append([method, *(f"{a:.0e} ({b:.0e})" for a, b in errors.values()), seconds])
    publish("hank", ["method", *HANK, "s"], rows)


def hank_shock():
    model, others, rows = models.by_name("hank_shock"), ["r", "C", "gini", "median", "mpc"], []
    finer = dynamics.responses(fd.solve(model, grid=FINER))
    for method, solve in METHODS.items():
        path, seconds = timed(solve, model)
        found, cells = dynamics.responses(path), []
        for name in (*RESPONSES, *others):
            right = RESPONSES.get(name, finer[name].to_numpy())
            own = found[name].interp(t=DATES if name in RESPONSES else finer["t"]).to_numpy()
            error, stated = np.abs(own - right).max(), found[name].uncertainty
            cells.append("{:.0e} ({:.0e})".format(*np.array([error, stated]) / np.abs(right).max()))
        rows.append([method, *cells, seconds])
    publish("hank_shock", ["method", *RESPONSES, *others, "s"], rows)


def _scored(job):
    family, method, seed = job
    case = suite.draw(family, seed)
    found = errors_of(METHODS[method](case.model), case.known).values()
    return [[x.true, bool(x.true <= x.stated + 1e-9)] for x in found]


def families():
    rows = []
    for family in ("inequality", "three_equations"):
        for method in METHODS:
            scores = list(one_core_each(_scored, [(family, method, seed) for seed in SEEDS]))
            errors, covered = np.concatenate(scores).T
            rows.append(
                [family, method, f"{errors.max():.0e}", f"{covered.sum():.0f} of {covered.size}"]
            )
    publish("policy_families", ["family", "method", "largest error", "covered"], rows)


def panels():
    rows = []
    for name in ("hank", "aiyagari_diffusion"):
        solution = fd.solve(models.by_name(name))
        rows.append([name, timed(dynamics.paths, solution, np.arange(101), 10_000, repeats=2)[1]])
    publish("panels", ["model", "s"], rows)


def calibration():
    rows = []
    for name, wealth in (("aiyagari", 0.35), ("aiyagari_diffusion", 5.4)):
        model = models.by_name(name)
        as_a_price = models.Equilibrium(
            model.diffusion,
            prices={"r": (0.0, 0.0499), "rho": (0.02, 0.1)},
            conditions={**model.conditions, "target": lambda wealth, goal: wealth - goal},
            parameters={"goal": wealth},
        )
        by_price = timed(fd.solve, as_a_price, repeats=2)[1]
        by_fit = timed(estimate.fit, model, "rho", {"wealth": wealth}, repeats=2)[1]
        rows.append([name, by_price, by_fit])
    publish("calibration", ["model", "rho as a price, s", "estimate.fit, s"], rows)


if __name__ == "__main__":
    choose([hank, hank_shock, families, panels, calibration])
