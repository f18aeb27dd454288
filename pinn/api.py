"""One verb for every PINN."""

from dataclasses import asdict
from typing import Any

import xarray as xr

from ..data import datasets, files
from ..models import Model, NotConverged
from ..models.errors import require_positive
from . import nested
from .core.checkpoint import is_begun
from .core.settings import Settings
from .core.unknowns import Unknowns
from .run import Run, recipe_for

_ADVICE = {
    "time_limit": "Allow more time; with a checkpoint, the same command goes on from here.",
    "non_finite": "No step had a finite loss: try another seed, and check the model with fd.",
}
_OTHER_ADVICE = "Try more steps or another seed; fd tells whether there is an equilibrium."


def check_options(
    model: Model,
    time_limit: float | None = None,
    checkpoint: files.PathLike | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> None:
    """Refuse options that `solve` cannot use, without training."""
    require_positive("time_limit", time_limit)
    recipe_for(model, Settings(**settings))
    if checkpoint is not None:
        files.require_writable(checkpoint)


def solve(
    model: Model,
    *,
    seed: int = 0,
    recipe: str = "default",
    quick: bool = False,
    time_limit: float | None = None,
    checkpoint: files.PathLike | None = None,
    device: str = "cpu",
    depth: int | None = None,
    width: int | None = None,
    points: int | None = None,
    steps: int | None = None,
    optimizer: str | None = None,
    progress: bool | None = None,
    unknowns: Unknowns | None = None,
) -> xr.Dataset:
    """Train networks on a model's equations alone, and return the variables that `fd.solve` does.

    A run resumes from `checkpoint` if the file exists, and saves to it every 10 seconds. If the
    default schedule ends with residuals above their tolerances, this raises `NotConverged`, with
    the dataset as its `result`. A run that you cut short or reshape (time limit, size, optimizer,
    the paper's recipe) returns its best dataset instead, with a warning and `converged` = 0.
    """
    settings = Settings(seed, recipe, quick, depth, width, points, steps, optimizer, device)
    check_options(model, time_limit, checkpoint, **asdict(settings))
    run = Run(model, settings, unknowns)
    if unknowns and not run.recipe.trains_unknowns:
        run = nested.search(run, time_limit, checkpoint, progress)
    else:
        if checkpoint is not None and is_begun(checkpoint):
            run.resume(checkpoint)
        run.train(time_limit, checkpoint, progress)
    reason = run.stop_reason
    dataset = run.dataset()
    if not dataset.attrs["converged"]:
        residuals = datasets.recorded(dataset, "residuals")
        misses = [
            f"{name} {residuals[name]:.2g} > {limit:g}"
            for name, limit in run.unmet(residuals).items()
        ]
        shown = f"; residuals on fresh points: {', '.join(misses)}" if misses else ""
        message = (
            f"The PINN did not converge ({reason.replace('_', ' ')}{shown}). "
            f"{_ADVICE.get(reason, _OTHER_ADVICE)}"
        )
        datasets.warn_in(dataset, message)
        if reason != "time_limit" and settings == Settings(seed, quick=quick, device=device):
            raise NotConverged(message, dataset)
    datasets.emit_warnings(dataset)
    return dataset


load = Run.load
