"""Jumps, impulses and pushes; life cycles and two assets. Both methods, against known values."""

import time
import tracemalloc
import warnings

import numpy as np
import two_assets_script
from common import best_effort, choose, publish, timed
from scipy import stats

from macropinn import fd, models, pinn
from macropinn.suite.answers import jumps as known
from macropinn.suite.grading import errors_of

LIFE_CYCLE = {"mean_a": 4.95197, "at 20": 4.34904, "at 40": 9.84194}
TWO_ASSETS = {"mean_a": 19.903, "mean_b": 0.3267}
"""From much finer grids. These two are known to 4e-4 and 1e-3 of their size."""


def aiyagari_with_jumps():
    """Log earnings decay, and now and then jump to a fresh draw."""
    economy = models.by_name("aiyagari_diffusion")
    households = economy.diffusion.copy_with(
        states={"a": (0.0, 40.0), "z": (-1.5, 1.5)},
        define={
            **economy.diffusion.define,
            "saving": lambda a, z, r, w, c: w * np.exp(z) + r * a - c,
        },
        drift={"a": lambda saving: saving, "z": lambda z: -0.3 * z},
        volatility={},
        jumps={"shock": models.Jump(0.5, {"z": lambda e: e}, draws={"e": stats.norm(0, 0.35)})},
        moments={"labor": lambda z: np.exp(z), "wealth": lambda a: a},
    )
    return economy.copy_with(diffusion=households)


def _both(model):
    """Each method's solution and seconds, once compiled."""
    best_effort(fd.solve, model)
    for name, solve in (("fd", fd.solve), ("pinn", pinn.solve)):
        began = time.perf_counter()
        solution = best_effort(solve, model)
        yield name, solution, time.perf_counter() - began


def closed_forms():
    names = "menu_cost", "job_ladder", "dividends", "jump_default"
    cases = {x: getattr(known, f"{x}_answer")(models.by_name(x)) for x in names}
    cases["Merton's call"] = known.merton_call_answer(1, 0.05, 0.2, 1, 0.5, -0.1, 0.15)
    rows = []
    for name, case in cases.items():
        for method, solution, seconds in _both(case.model):
            errors = errors_of(solution, case)
            worst = max(errors, key=lambda x, errors=errors: errors[x].true)
            shown = (f"{x:.0e}" for x in errors[worst][:2])
            rows.append([name, method, worst, *shown, seconds])
    publish("jumps", ["model", "method", "worst in", "error", "stated", "s"], rows)


def _wealth_at(solution, age):
    g = solution["g"].sum("z").interp(age=age)
    return float((g * g["a"]).integrate("a") / g.integrate("a"))


def households():
    rows = []
    for name, right in (("life_cycle", LIFE_CYCLE), ("two_assets", TWO_ASSETS)):
        for method, solution, seconds in _both(models.by_name(name)):
            errors = []
            for key, x in right.items():
                found = (
                    float(solution[key]) if key in solution else _wealth_at(solution, int(key[3:]))
                )
                errors.append(f"{key} {abs(found / x - 1):.0e}")
            rows.append([name, method, ", ".join(errors), seconds])
    finer = float(best_effort(fd.solve, model := aiyagari_with_jumps(), grid=(385, 385))["r"])
    for method, solution, seconds in _both(model):
        rows.append(
            ["aiyagari with jumps", method, f"r {abs(float(solution['r']) - finer):.0e}", seconds]
        )
    publish("jumps_households", ["model", "method", "errors", "s"], rows)


def scaling():
    rows = []
    for name in ("menu_cost", "job_ladder", "jump_default"):
        best_effort(fd.solve, model := models.by_name(name))
        row = [name]
        for nodes in (6401, 64001):
            _, seconds = timed(fd.solve, model, grid=nodes)
            tracemalloc.start()
            fd.solve(model, grid=nodes)
            row.append(f"{seconds:.2g} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
            tracemalloc.stop()
        rows.append(row)
    publish("jumps_scaling", ["model", "6,401 nodes", "64,001 nodes"], rows)


def two_assets():
    """The script gets graded nodes, warm starts, and Richardson's rule twice."""
    model, right = models.by_name("two_assets"), np.array(list(TWO_ASSETS.values()))
    rows, start, table, total = [], None, [], 0.0
    for cells in (32, 64, 128, 256, 512):
        (means, start), seconds = timed(two_assets_script.solve, model.to_dict(), cells, 3, start)
        above, table, total = table, [means], total + seconds
        for order, coarse in zip((1, 2), above, strict=False):
            table.append(table[-1] + (table[-1] - coarse) / (2**order - 1))
        errors = (f"{x:.0e}" for x in abs(table[-1] / right - 1))
        rows.append([f"the script, to {cells + 1} x {cells + 1}", *errors, total])
    ours, seconds = timed(fd.solve, model, repeats=2)
    rows.append(
        [
            "fd.solve",
            *(f"{abs(float(ours[k]) / x - 1):.0e}" for k, x in TWO_ASSETS.items()),
            seconds,
        ]
    )
    publish("two_assets", ["method", *TWO_ASSETS, "s"], rows[-3:])


if __name__ == "__main__":
    warnings.simplefilter("ignore", models.MacropinnWarning)
    choose([closed_forms, households, scaling, two_assets])
