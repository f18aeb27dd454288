"""Error against time on one core: two formulations, each under two optimisers, and DeepXDE.

Every rival runs with the best settings from the part `search`, which tries changes on a short
budget and judges them against the reference.
"""

import json
from typing import NamedTuple

import first_order
import numpy as np
import torch
from common import OUT, choose, fine_reference, one_core_each, publish

from macropinn import compare, data, models, pinn
from macropinn.compare import figures

BUDGETS = {"bs": (10, 40), "bank": (25, 180)}
"""Seconds, of the short and the long schedule."""
MARKS = {"bs": (0.2, 1.25), "bank": (6, 1.35)}
"""The second at which a run is first graded, and the factor to each later one."""
SEEDS = 3
GOALS = (1e-2, 1e-3, 1e-4)
OURS = "ours, Levenberg-Marquardt"
PAPER = {"recipe": "paper", "depth": 3, "width": 20}
BANK = {"adam": 0.1, "rate": 0.01, "redraw": 20, "entry": 10, "differences": True}


class Entrant(NamedTuple):
    trainer: str
    start: dict
    """Fields of `pinn.Settings` and of `first_order.Tuning`."""
    changes: list[dict]
    """The search tries the start, and each of these on it."""
    best: dict = {}
    """The change that the search found best."""


_BS_CHANGES = [{"adam": 0.05}, {"rate": 0.01}, {"history": 30}, {"history": 300}, {"width": 32}]
_BANK_CHANGES = [{"redraw": 100}, {"history": 300}, {"differences": False}]
_LARGER = {"depth": 4, "width": 32}
ENTRANTS = {
    "bs": {
        OURS: Entrant("lm", {}, []),
        "ours, Adam and L-BFGS": Entrant("torch", {}, _BS_CHANGES),
        "ours in DeepXDE, Adam and L-BFGS": Entrant("deepxde", {}, _BS_CHANGES),
        "the paper's, Levenberg-Marquardt": Entrant(
            "lm", PAPER | {"optimizer": "lm", "points": 400}, [{"depth": 2, "width": 16}]
        ),
        "the paper's, Adam and L-BFGS": Entrant(
            "torch", PAPER | {"points": 400, "redraw": 100}, [_LARGER, {"redraw": 1000}]
        ),
    },
    "bank": {
        OURS: Entrant("lm", {}, []),
        "ours, Adam and L-BFGS": Entrant(
            "torch", BANK, [*_BANK_CHANGES, {"entry": 1}, {"adam": 0.5}], {"history": 300}
        ),
        "ours in DeepXDE, Adam and L-BFGS": Entrant(
            "deepxde", BANK, _BANK_CHANGES, {"history": 300}
        ),
        "the paper's, Levenberg-Marquardt": Entrant(
            "lm", PAPER | {"optimizer": "lm", "points": 2048}, [{"depth": 2}]
        ),
        "the paper's, Adam and L-BFGS": Entrant("torch", PAPER | {"points": 2048}, [_LARGER]),
    },
}


def _progress(run, trainer, budget, tuning):
    """Trains, and yields the seconds so far whenever the run's weights can be graded."""
    if trainer == "lm":
        while not run.state.stop_reason and run.state.seconds < budget:
            run.train(time_limit=0.03 * run.state.seconds + 0.05, progress=False)
            yield run.state.seconds
        return
    kind = first_order.InTorch
    if trainer == "deepxde":
        from in_deepxde import InDeepxde as kind
    for seconds, weights in first_order.train(run, budget, first_order.Tuning(**tuning), kind):
        run.state.weights = weights
        yield seconds


def curve(job):
    """The field errors at the end and, if `traced`, along the way."""
    name, entrant, options, budget, traced = job
    torch.set_num_threads(1)
    tuning = {key: x for key, x in options.items() if key in first_order.Tuning._fields}
    settings = pinn.Settings(**{key: x for key, x in options.items() if key not in tuning})
    run, reference = pinn.Run(models.by_name(name), settings), data.load(OUT / f"race_{name}.nc")
    found, due = [], MARKS[name][0] if traced else np.inf

    def grade(seconds):
        try:
            errors = compare.errors(run.dataset(errors=False), reference).fields
            found.append({"seconds": seconds} | errors)
        except models.MacropinnError as error:
            print(f"{entrant} at {seconds:.0f} s cannot be graded: {error}")

    for seconds in _progress(run, ENTRANTS[name][entrant].trainer, budget, tuning):
        if seconds >= due:
            grade(seconds)
            due = MARKS[name][1] * seconds
    if not found or found[-1]["seconds"] < seconds:
        grade(seconds)
    return found


def _largest(point):
    return max(np.nan_to_num(x, nan=np.inf) for key, x in point.items() if key != "seconds")


def _search(name):
    """The final error of each rival under each change."""
    tried = [
        (entrant, change)
        for entrant, each in ENTRANTS[name].items()
        for change in [{}, *each.changes] * bool(each.changes)
    ]
    jobs = [(name, x, ENTRANTS[name][x].start | y, BUDGETS[name][0], False) for x, y in tried]
    errors = [_largest(x[-1]) if x else np.inf for x in one_core_each(curve, jobs)]
    rows = [[x, json.dumps(y), f"{error:.1e}"] for (x, y), error in zip(tried, errors, strict=True)]
    publish(f"race_search_{name}", ["entrant", "change", "largest error"], rows)


def _save_reference(name):
    OUT.mkdir(parents=True, exist_ok=True)
    data.save(fine_reference(models.by_name(name)), OUT / f"race_{name}.nc")


def search():
    for name in BUDGETS:
        _save_reference(name)
        _search(name)


def _race(name):
    _save_reference(name)
    (short, long), jobs = BUDGETS[name], []
    for entrant, each in ENTRANTS[name].items():
        options = each.start | each.best
        runs = [({}, long), ({"quick": True}, long) if entrant == OURS else ({}, short)]
        is_papers = "recipe" in options
        for seed in range(1 if is_papers else SEEDS):
            for change, budget in runs[: 2 - is_papers]:
                jobs.append((name, entrant, options | change | {"seed": seed}, budget, True))
    jobs.sort(key=lambda job: job[1] == OURS or job[3] == short)
    found = zip(jobs, one_core_each(curve, jobs), strict=True)
    kept = [
        {"entrant": job[1], "options": job[2], "budget": job[3], "curve": x} for job, x in found
    ]
    (OUT / f"race_{name}.json").write_text(json.dumps(kept))


def bs():
    _race("bs")


def bank():
    _race("bank")


def _seconds_to(goal, runs):
    """The range over seeds, each with the schedule that gets there first."""
    firsts = {}
    for run in runs:
        first = min((x["seconds"] for x in run["curve"] if _largest(x) <= goal), default=np.inf)
        firsts.setdefault(run["options"]["seed"], []).append(first)
    reached = sorted(x for x in map(min, firsts.values()) if x < np.inf)
    if not reached:
        return "not reached"
    ends = dict.fromkeys(f"{x:.{int(x < 10)}f}" for x in (reached[0], reached[-1]))
    return " to ".join(ends) + f" ({len(reached)} of {len(firsts)})" * (len(reached) < len(firsts))


def report():
    """The tables and the figure, from the stored curves."""
    figure, axes = figures.panels(1, 2, 4.8, 3.6)
    for ax, name in zip(axes[0], BUDGETS, strict=True):
        kept, rows = json.loads((OUT / f"race_{name}.json").read_text()), []
        for entrant, colour, marker in zip(ENTRANTS[name], figures.COLOURS, "os^Dv", strict=False):
            runs = [x for x in kept if x["entrant"] == entrant]
            longs = [
                x["curve"]
                for x in runs
                if x["budget"] == BUDGETS[name][1] and "quick" not in x["options"]
            ]
            seconds, errors = [x["seconds"] for x in longs[0]], list(map(_largest, longs[0]))
            ax.loglog(seconds, errors, marker=marker, markersize=4, color=colour, label=entrant)
            # A rival is credited with its best moment; we are held to our last.
            shown = [x[-1] if entrant == OURS else min(x, key=_largest) for x in longs]
            least = dict.fromkeys(f"{f(map(_largest, shown)):.0e}" for f in (min, max))
            rows.append([entrant, *(_seconds_to(goal, runs) for goal in GOALS), " to ".join(least)])
        ax.set(title=f"{name}: the largest field error", xlabel="seconds of training, on one core")
        header = ["formulation, optimiser", *(f"s to {x:.0e}" for x in GOALS), "least error"]
        publish(f"race_{name}_times", header, rows)
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    (OUT / "race.png").write_bytes(figures.render(figure, "png"))


def profile():
    """Where a default run's time goes, on one core."""
    import cProfile
    import pstats

    parts = {
        "gram": "normal matrix",
        "_damped_solver": "Cholesky",
        "linearise": "Jacobian",
        "rows_at": "trial steps",
    }
    torch.set_num_threads(1)
    rows = []
    for name in BUDGETS:
        run, profiler = pinn.Run(models.by_name(name)), cProfile.Profile()
        profiler.runcall(run.train, progress=False)
        timings = pstats.Stats(profiler).get_stats_profile().func_profiles
        shares = [timings[function].cumtime / run.state.seconds for function in parts]
        rows.append(
            [
                name,
                round(run.state.seconds),
                *(f"{share:.0%}" for share in (*shares, 1 - sum(shares))),
            ]
        )
    publish("profile", ["model", "seconds", *parts.values(), "drawing points, and the rest"], rows)


if __name__ == "__main__":
    choose([search, bs, bank, report, profile])
