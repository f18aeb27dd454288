"""One verb for every PINN."""

import math
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import xarray as xr

from ..data import datasets, distances, files, regimes_only
from ..models import InputError, Model, NotConverged, idle_state
from ..models.contract import require_model
from ..models.errors import require_positive
from . import further, stating
from .choosing import recipe_for
from .core import environment
from .core.checkpoint import is_begun, read
from .core.recipe import FAILED
from .core.settings import Settings
from .core.unknowns import Unknowns
from .joint import JointRun
from .run import WEAK, Callback, Run
from .surrogates.api import Surrogate

WEAK_RESPONSE = 5e-2
"""A response's stated error above this is worth a warning."""
_ADVICE = {
    "time_limit": "Allow more time; with a checkpoint, the same command goes on from here.",
    "callback": "Your callback stopped the training.",
    "non_finite": "No step had a finite loss: try another seed, and check the model with fd.",
}


def check_options(
    model: Model,
    time_limit: float | None = None,
    checkpoint: files.PathLike | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> None:
    """Refuse options that `solve` cannot use, without training.

    Args:
        model: The model that is to be solved.
        time_limit: As for `solve`.
        checkpoint: As for `solve`.
        progress: As for `solve`.
        tolerance: As for `solve`.
        callback: As for `solve`.
        **settings: The fields of `Settings`.

    Returns:
        Nothing. It raises `InputError` if an option cannot be used.

    Example:
        >>> pinn.check_options(models.by_name("leland"), width=12, time_limit=10)
    """
    require_positive("time_limit", time_limit)
    require_positive("tolerance", tolerance)
    require_model(model)
    if not (callback is None or callable(callback)):
        raise InputError("The callback must be a function, which takes a dict for each step.")
    recipe_for(idle_state.added_to(model), chosen := Settings(**settings))
    if tolerance and chosen.recipe != "default":
        raise InputError("Only the default recipe states its error, and so can meet a tolerance.")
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
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> xr.Dataset:
    """Train networks on a model's equations alone, and return the variables that `fd.solve` does.

    A run resumes from `checkpoint` if the file exists, and saves to it every 10 seconds. If the
    default schedule ends without converging, this raises `NotConverged`, with the dataset as its
    `result`. A run that you cut short or reshape (time limit, size, optimizer,
    the paper's recipe) returns its best dataset instead, with a warning and `converged` = 0.

    The result states its own errors, and warns of one above 1e-2. With `tolerance`, training goes
    on until that of every scalar and graded field meets it, or else raises `NotConverged`.

    `callback` gets a dict after each step, with the step, the stage, the seconds, the loss and any
    learned numbers. If it returns True, training stops as it does at a time limit.

    Args:
        model: The model, with the parameters at which it is to be solved.
        seed: Of every random choice.
        recipe: "default", or for `bank` and `bs` also "paper".
        quick: Whether to use the short schedule.
        time_limit: The most seconds of training.
        checkpoint: The file in which the run is kept.
        device: A torch device that has float64.
        depth: The number of hidden layers.
        width: The units in each.
        points: The number of training points.
        steps: The most steps of the optimiser.
        optimizer: "lm" for Levenberg-Marquardt, "lbfgs" or "adam".
        progress: Whether to report it. By default there is a bar on a terminal.
        unknowns: Parameters that are trained against target moments.
        tolerance: The largest relative error that the result may state.
        callback: A function that is called after each step.

    Returns:
        A dataset with the fields, the scalars, their stated errors and the history of training.

    Example:
        >>> network = pinn.solve(models.by_name("leland"))
        >>> round(float(network["exit_threshold"]), 5), network["v"].relative_uncertainty < 1e-6
        (0.5324, True)
    """
    settings = Settings(seed, recipe, quick, depth, width, points, steps, optimizer, device)
    check_options(model, time_limit, checkpoint, progress, tolerance, callback, **asdict(settings))
    if idle_state.is_needed(model):
        options: dict[str, Any] = {
            "time_limit": time_limit,
            "checkpoint": checkpoint,
            "progress": progress,
            "callback": callback,
        }
        options |= {"unknowns": unknowns, "tolerance": tolerance, **asdict(settings)}
        return regimes_only.solved(model, partial(solve, **options))
    run, deadline = Run(model, settings, unknowns), time.perf_counter() + (time_limit or math.inf)
    if unknowns and not run.recipe.trains_unknowns:
        run = JointRun(model, settings, unknowns)
    run.callback = callback
    stating.require_determinacy(run.recipe)
    if checkpoint is not None and is_begun(checkpoint):
        run.resume(checkpoint)
    run.train(time_limit, checkpoint, progress)
    dataset = run.dataset()
    if tolerance:
        dataset = further.to_tolerance(run, dataset, tolerance, deadline, checkpoint, progress)
    elif settings == Settings(seed, device=device) and not unknowns:
        dataset = further.toward_the_goal(run, dataset, deadline, checkpoint, progress)
    if not tolerance and (weak := distances.weakness(dataset, WEAK, WEAK_RESPONSE)):
        datasets.warn_in(
            dataset,
            f"The PINN is weak: its stated relative error is {weak}. Ask for a "
            "tolerance (--pinn-tolerance), or for a larger network.",
        )
    reason = run.stop_reason
    if not dataset.attrs["converged"]:
        residuals = datasets.recorded(dataset, "residuals")
        misses = [
            f"{name} {residuals[name]:.2g} > {limit:g}" if name in residuals else f"no {name}"
            for name, limit in run.unmet(residuals).items()
        ]
        shown = f"; residuals on fresh points: {', '.join(misses)}" if misses else ""
        if errors := stating.too_far_off(run.recipe, dataset):
            shown += f"; stated relative errors above {FAILED:g}: {errors}"
        message = (
            f"The PINN did not converge ({reason.replace('_', ' ')}{shown}). "
            f"{_ADVICE.get(reason) or stating.unjudged(dataset) or run.advice()}"
        )
        datasets.warn_in(dataset, message)
        is_default = settings == Settings(seed, quick=quick, device=device)
        if tolerance or (reason not in ("time_limit", "callback") and is_default):
            raise NotConverged(message, dataset)
    datasets.emit_warnings(dataset)
    return dataset


def load(
    path: files.PathLike, model: Model | None = None, device: str = "cpu", as_stored: bool = False
) -> Run:
    """Open a checkpoint.

    Args:
        path: The checkpoint.
        model: A model of your own must be given again, since code in a file is never run.
        device: The torch device on which the weights are put.
        as_stored: Whether that model takes the parameters in the checkpoint.

    Returns:
        A `Run`, or a `Surrogate` if the file holds one.

    Example:
        >>> _ = pinn.solve(models.by_name("leland"), checkpoint="leland.npz")
        >>> pinn.load("leland.npz").evaluate(x=[1.0, 1.5])["v_x"].shape
        (2,)
    """
    environment.require_device(device)
    stored = read(path, device)
    kind = Surrogate if "over" in stored else Run
    return kind.of_contents(stored, path, model, device, as_stored)
