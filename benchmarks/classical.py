"""The classical solvers: speed, scaling, convergence, their stated errors, and sweeps."""

import json
import subprocess
import sys
import tempfile

import numpy as np
import scipy_baseline
from common import choose, one_core_each, peak_bytes, publish, timed

from macropinn import compare, data, fd, models, sweep
from macropinn.fd.bank import refinement as bank_solver
from macropinn.models.bs_results import fields_at

BANK, BS = models.Bank(), models.BrunnermeierSannikov()


def speed():
    fd.solve(BANK, scheme="paper"), fd.solve(BS)
    ours, our_time = timed(bank_solver.paper_equilibrium, BANK, (400, 400), repeats=5)
    theirs, their_time = timed(scipy_baseline.bank_loan_rate, BANK)
    whole = timed(fd.solve, BANK, scheme="paper", repeats=5)[1]
    gap = f"r_l apart by {abs(ours.r_l - theirs):.0e}"
    rows = [
        ["bank, 400 x 400", our_time, their_time, their_time / our_time, gap],
        ["with dataset and error estimates", whole, their_time, their_time / whole, ""],
    ]
    exact = fd.Shooter(BS, 1e-13).hit().eta[-1]
    shot, our_time = timed(lambda: fd.Shooter(BS, 1e-9).hit(), repeats=5)
    theirs, their_time = timed(scipy_baseline.bs_eta_star, BS)
    rows.append(
        [
            "bs, shooting",
            our_time,
            their_time,
            their_time / our_time,
            f"eta* off by {abs(shot.eta[-1] - exact):.0e} and {abs(theirs - exact):.0e}",
        ]
    )
    rows += [
        [f"fd.solve, {model.name}, defaults", timed(fd.solve, model, repeats=3)[1], "", "", ""]
        for model in (BANK, BS)
    ]
    publish("speed", ["job", "ours, s", "SciPy, s", "ratio", "accuracy"], rows)


def _cost(job):
    scheme, grid = job
    fd.solve(BANK, grid="50x50")
    before = peak_bytes()
    return fd.solve(BANK, grid=grid, scheme=scheme).seconds, (peak_bytes() - before) / np.prod(grid)


def scaling():
    rows = []
    for scheme in ("accurate", "paper"):
        for grid in ((400, 400), (4000, 400), (1265, 1265)):
            ((seconds, memory),) = one_core_each(_cost, [(scheme, grid)])
            rows.append([scheme, "{} x {}".format(*grid), seconds, round(memory)])
    publish("scaling", ["scheme", "grid", "seconds", "bytes a node"], rows)


def convergence():
    limit, rows = fd.solve(BANK, grid="9600x1131"), []
    names = ["r_l", "m", *BANK.moment_names]
    runs = [("paper", n, n) for n in (200, 400, 800, 1600)]
    for scheme, *grid in runs + [
        ("accurate", *bank_solver.scaled_shape((1200, 400), 2.0**k)) for k in range(-2, 4)
    ]:
        solution = limit if grid[0] == 9600 else fd.solve(BANK, grid=grid, scheme=scheme)
        errors = compare.errors(solution, limit)
        rows.append(
            [
                f"{scheme} {grid[0]} x {grid[1]}",
                *(f"{float(solution[name]):.6g}" for name in names),
                f"{errors['v']:.1e}",
                f"{errors['g_c']:.1e}",
            ]
        )
    rows.append(
        [
            "its uncertainty",
            *(f"{limit[name].uncertainty:.0e}" for name in names),
            *(f"{limit[name].relative_uncertainty:.0e}" for name in ("v", "g_c")),
        ]
    )
    publish("convergence_bank", ["grid", *names, "error of v", "error of g_c"], rows)
    rows = []
    for tolerance, depth in ((1e-6, 0.3), (1e-8, 0.5), (1e-11, 0.85), (1e-11, 1), (1e-13, 1.5)):
        shooter = fd.Shooter(BS, tolerance, depth)
        scalars = shooter.hit().scalars()
        rows.append(
            [
                tolerance,
                f"{-shooter.depth:.0f}",
                *(f"{scalars[name]:.11f}" for name in ("eta_star", *BS.moment_names)),
            ]
        )
    publish(
        "convergence_bs", ["step tolerance", "first log eta", "eta_star", *BS.moment_names], rows
    )


def _true_and_stated(job):
    """Each quantity's true error, against a much finer solve, and its stated one."""
    model = models.by_name(job[0]).replace(**job[1])
    try:
        solution = fd.solve(model)
    except models.NoEquilibrium:
        return {}
    if job[0] == "bank":
        errors = dict(compare.errors(solution, finer := fd.solve(model, grid="4800x800")))
    else:
        # Between its nodes the dataset is interpolated, and the shot is not.
        shot = fd.Shooter(model, 1e-13, 1.5).hit()
        exact = compare.errors(lambda eta: fields_at(model, shot.profile, np.log(eta)), solution)
        errors = dict(compare.errors(solution, finer := shot.dataset())) | exact.fields
    stated = {
        name: x / abs(float(finer[name])) for name, x in data.uncertainty_of(solution).items()
    }
    stated |= data.field_uncertainty_of(solution)
    return {name: (error, stated[name]) for name, error in errors.items() if name != "q_low"}


def uncertainty():
    near = {
        name: (0.75 * x, 1.25 * x)
        for name, x in BANK.to_dict().items()
        if name in ("alpha", "c_f", "c_e", "phi")
    }
    boxes = {
        "bank": near | {"sigma": (0.04, 0.12)},
        "bs": {
            "sigma": (0.005, 0.3),
            "a": (0.06, 0.12),
            "kappa": (2, 20),
            "delta_low": (0.03, 0.08),
        },
    }
    for model, box in boxes.items():
        found = list(
            filter(
                None,
                one_core_each(
                    _true_and_stated, [(model, case) for case in sweep.sobol(box, 28, seed=1)]
                ),
            )
        )
        rows = []
        for name in found[0]:
            true, stated = np.array([each[name] for each in found if name in each]).T
            rows.append(
                [
                    name,
                    f"{(true <= stated).sum()} of {true.size}",
                    f"{np.median(stated / np.maximum(true, 1e-300)):.1f}",
                    f"{true.max():.1e}",
                ]
            )
        publish(
            f"uncertainty_{model}",
            ["quantity", "inside", "median stated / true", "worst true error"],
            rows,
            found,
        )


def _sweep_cost(job):
    name, count, workers = job
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(
            sweep.run,
            models.by_name(name),
            sweep.sobol({"sigma": (0.06, 0.1)}, count),
            folder,
            workers=workers,
        )[1]
    return seconds, peak_bytes() / 1e6


def sweeps():
    rows = []
    for job in (("bank", 64, 1), ("bank", 64, 2), ("bs", 40, 2), ("bs", 400, 2)):
        # In a process of its own, the peak memory is this sweep's alone.
        script = f"import classical; print(*classical._sweep_cost({job}))"
        printed = subprocess.run(
            [sys.executable, "-c", script],
            cwd=sys.path[0],
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        rows.append([*job, *map(float, printed.split())])
    publish(
        "sweeps",
        ["model", "cases", "workers", "seconds, start-up included", "client's peak MB"],
        rows,
    )


def _write_table(job):
    path, scattered = job
    rows = fd.solve(BANK, grid="4000x400")[["v", "g"]].to_dataframe().reset_index()
    rows["z"] += scattered * np.random.default_rng(0).uniform(0, 1e-4, len(rows))
    rows.sample(frac=1, random_state=0).to_csv(path)


def _grade_table(path):
    return timed(compare.errors, path, model="bank")[1], peak_bytes() / 1e9


def large_table():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for scattered, layout in enumerate(("on a grid, shuffled", "scattered")):
            list(one_core_each(_write_table, [(path := f"{folder}/table.csv", scattered)]))
            rows.append([layout, *next(one_core_each(_grade_table, [path]))])
    publish("large_table", ["1.6 million rows", "seconds", "peak GB"], rows)


def command_line():
    """Wall time from the shell: the least of five, with the kernels compiled."""

    def wall(*arguments):
        runs = [timed(subprocess.check_output, [sys.executable, *arguments]) for _ in range(5)]
        return min(runs, key=lambda run: run[1])

    libraries = "numpy, scipy.optimize, scipy.ndimage, xarray, numba, pydantic, cyclopts"
    imports = wall("-c", f"import {libraries}")[1]
    printed, total = wall("-m", "macropinn", "solve", "bank", "--json")
    solve = json.loads(printed)["seconds"]
    rows = [["solve bank", total, solve, imports, total - solve - imports]]
    rows += [[line, wall("-m", "macropinn", line)[1], "", "", ""] for line in ("--help", "models")]
    publish("command_line", ["command", "seconds", "the solve", "libraries", "the rest"], rows)


if __name__ == "__main__":
    choose([speed, scaling, convergence, uncertainty, sweeps, large_table, command_line])
