"""Error against wall time, on one core each: our recipe, the paper's, and DeepXDE."""

import torch
from common import OUT, choose, fine_reference, one_core_each, publish

from macropinn import compare, models, pinn
from macropinn.compare import figures

BUDGETS = {"bs": 60, "bank": 240}
ENTRANTS = {
    "default recipe": {},
    "paper's recipe": {"recipe": "paper"},
    "paper's recipe, small": {"recipe": "paper", "depth": 4, "width": 32, "points": 2048},
    "DeepXDE": None,
}


def _ours(model, budget, options):
    run = pinn.Run(model, pinn.Settings(**options))
    for halvings in range(5, -1, -1):
        if not run.state.stop_reason and (left := budget / 2**halvings - run.state.seconds) > 0:
            run.train(time_limit=left, progress=False)
            yield run.state.seconds, run.dataset()


def curve(job):
    name, entrant = job
    torch.set_num_threads(1)
    model, options = models.by_name(name), ENTRANTS[entrant]
    if options is None:
        import deepxde_recipes

        snapshots = getattr(deepxde_recipes, f"solve_{name}")(model, BUDGETS[name])
    else:
        snapshots = _ours(model, BUDGETS[name], options)
    reference, found = fine_reference(model), []
    for seconds, candidate in snapshots:
        try:
            found.append({"seconds": seconds} | compare.errors(candidate, reference).fields)
        except models.InputError as error:
            print(f"{entrant} at {seconds:.0f} s cannot be graded: {error}")
    return found


def race():
    jobs = [(name, entrant) for name in reversed(BUDGETS) for entrant in ENTRANTS]
    show(dict(zip(jobs, one_core_each(curve, jobs), strict=True)))


def show(curves):
    figure, axes = figures.panels(1, 2, 4.8, 3.4)
    for ax, name in zip(axes[0], BUDGETS, strict=True):
        fields, rows = [key for key in curves[name, "default recipe"][0] if key != "seconds"], []
        for entrant, colour, marker in zip(ENTRANTS, figures.COLOURS, "os^D", strict=False):
            points = curves[name, entrant]
            worst = [max(point[field] for field in fields) for point in points]
            ax.loglog(
                [point["seconds"] for point in points],
                worst,
                marker=marker,
                color=colour,
                label=entrant,
            )
            # A rival is credited with its best moment; we are held to our last.
            shown = points[-1 if entrant == "default recipe" else worst.index(min(worst))]
            rows.append(
                [entrant, round(shown["seconds"]), *(f"{shown[field]:.1e}" for field in fields)]
            )
        marks = [round(BUDGETS[name] / 2**k) for k in range(6)]
        ax.set_xticks(marks, marks)
        ax.set_xticks([], minor=True)
        ax.set(title=f"{name}: the largest field error", xlabel="seconds of training, on one core")
        publish(
            f"race_{name}",
            ["entrant", "at second", *fields],
            rows,
            {entrant: curves[name, entrant] for entrant in ENTRANTS},
        )
    axes[0, 0].legend(frameon=False)
    (OUT / "race.png").write_bytes(figures.render(figure, "png"))


def profile():
    """Where a default run's time goes."""
    import cProfile
    import pstats

    parts = {
        "gram": "normal matrix",
        "_damped_solver": "Cholesky",
        "linearise": "Jacobian",
        "rows_at": "trial steps",
    }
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
    choose([race, profile])
