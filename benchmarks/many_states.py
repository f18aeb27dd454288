"""Three states and more: the orchard by both methods, other families, and the cost of a step."""

import time

import numpy as np
from common import best_effort, choose, one_core_each, peak_bytes, publish, timed

from macropinn import data, fd, pinn, suite
from macropinn.gallery.orchard import orchard as orchard_of
from macropinn.suite.answers import many
from macropinn.suite.grading import errors_of
from macropinn.suite.known import Known

SEED = 7000
"""The solvers were tuned on lower seeds."""
METHODS = {"fd": fd, "pinn": pinn}
HEADER = ["model", "states", "method", "converged", "error of v", "stated", "warns", "s", "GB"]


def _solved(job):
    """The time is that of the whole call, with its stated errors."""
    family, count, method, seed = job
    if family == "orchard":
        model = orchard_of(count)
        known = Known(model, many.on_rows(many.orchard_value(model)))
    else:
        known = suite.draw(f"{family}:{count}", SEED).known
    options = {"seed": seed} if method == "pinn" else {}
    if method == "fd":
        fd.solve(known.model, grid=(17,) * count)  # Numba compiles.
    solution, seconds = timed(best_effort, METHODS[method].solve, known.model, **options)
    gigabytes = peak_bytes() / 1e9
    return [
        family + f", seed {seed}" * bool(seed),
        count,
        method,
        "yes" if solution.converged else "no",
        f"{errors_of(solution, known)['v'].true:.1e}",
        f"{data.field_uncertainty_of(solution)['v']:.1e}",
        "yes" if data.summary(solution)["warnings"] else "",
        round(seconds),
        f"{gigabytes:.1f}",
    ]


def orchard():
    jobs = [("orchard", count, "fd", 0) for count in (2, 3)]
    jobs += [("orchard", 10, "pinn", seed) for seed in range(3)]
    jobs += [("orchard", count, "pinn", 0) for count in (50, 100)]
    publish("orchard", HEADER, list(one_core_each(_solved, jobs)))


def _others(name, method, count):
    jobs = [(x.name, count, method, 0) for x in many.FAMILIES if x.name != "orchard"]
    publish(name, HEADER, list(one_core_each(_solved, jobs)))


def classical():
    _others("three_states", "fd", 3)


def networks():
    _others("ten_states", "pinn", 10)


def _step(count):
    run, seconds = pinn.Run(orchard_of(count)), []
    for _ in range(16):
        began = time.perf_counter()
        run.train(1e-9, progress=False)
        seconds.append(time.perf_counter() - began)
    step = float(np.median(seconds[6:]))
    return [count, step, 1000 * step / count]


def step_cost():
    rows = list(one_core_each(_step, [10, 25, 50, 100, 200]))
    publish("step_cost", ["trees", "s a step", "ms a step and state"], rows)


if __name__ == "__main__":
    choose([orchard, classical, networks, step_cost])
