"""The paper's recipes at full size, on one core, with their errors over time.

Each part goes on from its checkpoint in out/benchmarks, so it can be stopped and started again.
"""

import json

import torch
from common import OUT, choose, fine_reference, publish

from macropinn import compare, models, pinn
from macropinn.compare import figures
from macropinn.compare.tables import percent

PIECE = {"bs": 60, "bank": 180}
SECONDS = {"bs": float("inf"), "bank": 3600}
"""The bank's whole schedule would take two days."""
MARKS = {
    "bs": (10_000, 25_000, 50_000, 75_000, 100_000, 125_000, 150_000),
    "bank": (250, 500, 1000),
}
"""The tables have the points nearest to these steps, and the last."""


def _train(name):
    torch.set_num_threads(1)
    OUT.mkdir(parents=True, exist_ok=True)
    model, checkpoint = models.by_name(name), OUT / f"paper_recipe_{name}.npz"
    run, reference = pinn.Run(model, pinn.Settings(recipe="paper")), fine_reference(model)
    kept, curve = checkpoint.with_suffix(".json"), []
    if checkpoint.exists():
        run.resume(checkpoint)
        curve = json.loads(kept.read_text()) if kept.exists() else []
    while not run.state.stop_reason and run.state.seconds < SECONDS[name]:
        run.train(PIECE[name], checkpoint, progress=False)
        point = {key: series[-1] for key, series in run.state.history.items()}
        point |= {"step": run.state.total_steps, "seconds": run.state.seconds}
        try:
            point["errors"] = dict(compare.errors(run.dataset(), reference))
        except models.InputError as error:
            print(f"Step {point['step']} cannot be graded: {error}")
        print(json.dumps(point), flush=True)
        curve.append(point)
        kept.write_text(json.dumps(curve))


def bs():
    _train("bs")


def bank():
    _train("bank")


def report():
    """The tables and the figure, from the stored curves."""
    figure, axes = figures.panels(1, 2, 4.8, 3.4)
    for ax, name in zip(axes[0], SECONDS, strict=True):
        reported = models.by_name(name).published.errors[()]
        curve = json.loads((OUT / f"paper_recipe_{name}.json").read_text())
        curve = [point for point in curve if "errors" in point]
        for (key, theirs), colour in zip(reported.items(), figures.COLOURS, strict=False):
            errors = [point["errors"][key] for point in curve]
            ax.semilogy([point["step"] for point in curve], errors, color=colour, label=key)
            ax.axhline(theirs, color=colour, linestyle=":", linewidth=1)
        ax.set(title=f"{name}: relative errors; dotted, the paper's", xlabel="Adam steps")
        ax.locator_params("x", nbins=5)
        ax.legend(frameon=False, ncols=2)
        shown = [min(curve, key=lambda x, mark=mark: abs(x["step"] - mark)) for mark in MARKS[name]]
        rows = [
            [
                f"{point['step']:,}",
                round(point["seconds"] / 60),
                *(percent(float(f"{point['errors'][key]:.2g}")) for key in reported),
            ]
            for point in [*shown, curve[-1]]
        ]
        rows.append(["the paper", "", *map(percent, reported.values())])
        publish(f"paper_recipe_{name}_errors", ["steps", "minutes", *reported], rows)
    (OUT / "paper_recipes.png").write_bytes(figures.render(figure, "png"))


if __name__ == "__main__":
    choose([bs, bank, report])
