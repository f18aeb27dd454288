"""One verb for estimation, by either family of solvers."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import fd
from ..data import datasets
from ..models import InputError, Model, NoEquilibrium, NotConverged
from ..models.contract import require_free_names, require_parameters
from ..models.errors import require_choice, require_count, require_seed
from ..sweep import cluster
from ..sweep.runner import solver
from . import result, trials
from .diagnosis import best_of, fits
from .problem import Problem
from .starts import further_starts, run_trials
from .surrogates import SurrogateProblem, opened
from .targets import TargetSource, read_targets

MAX_STARTS = 1000
FURTHER_STARTS = {"fd": 6, "pinn": 3}
"""Tried unasked when the fit is rejected."""


def _names(given: Sequence[str] | str) -> list[str]:
    return [
        name.strip()
        for name in (given.split(",") if isinstance(given, str) else given)
        if name.strip()
    ]


def fit(
    model: Model,
    free: Sequence[str] | str,
    targets: TargetSource,
    *,
    method: str = "fd",
    surrogate: Any = None,
    moments: Sequence[str] | str | None = None,
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int | None = None,
    search: str = "random",
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    on_trial: Callable[[int, int], None] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate the `free` parameters of `model` from target moments.

    One trial runs from `start` (or one from each of a list), or from the model's own values. With
    `starts`, further trials start at random in `bounds`, or within half of the model's values.
    If none fits, a few more start from further away. `options` go to `pinn.solve`.

    With a `surrogate` from `pinn.surrogate`, or its checkpoint, nothing is solved. The estimate
    then stays within its ranges, and the intervals are widened by its stated error.

    If the targets are not reached, or the network's moments are not the classical ones, this raises
    `NotConverged`, whose `result` holds the nearest fit. A fit that is near the targets but fails
    the J test at 0.1% is returned with a warning and `converged` = 0.

    Args:
        model: It gives the fixed parameters, and the usual start.
        free: The names of the parameters to estimate, in a list or with commas between.
        targets: A file, a dict or a solved dataset, as for `read_targets`.
        method: "fd" for the classical solver, or "pinn".
        surrogate: A `pinn.Surrogate` of this model, or the path of its checkpoint.
        moments: Use only these of the targets.
        start: First values for some free parameters, or a list of such dicts.
        bounds: The range (low, high) of some free parameters.
        starts: The number of trials.
        search: How further starts are chosen: "random", or "bayes" for a Gaussian process.
        seed: Of every random choice.
        workers: The number of local processes for the trials.
        scheduler: The address of a running Dask scheduler, to use in their place.
        on_trial: Is called with the numbers of finished trials and of all trials.
        **options: Any for `pinn.solve`.

    Returns:
        The solution at the estimate, with `estimate`, its errors and the trials as variables.

    Example:
        >>> fitted = estimate.fit(models.by_name("leland"), "coupon", {"exit_threshold": 0.45})
        >>> round(float(fitted["estimate"].sel(parameter="coupon")), 4)
        0.0507
    """
    began = time.perf_counter()
    require_parameters(model, "Estimation")
    require_free_names(
        model, {*result.LONG_NAMES, "iteration"} - model.to_dict().keys(), "An estimate"
    )
    require_choice("search", search, ("random", "bayes"))
    require_seed(seed)
    cluster.check_options(workers, scheduler)
    if surrogate is None:
        solver(
            method, model, options | (fd.api.options_of_scalars(model) if method == "fd" else {})
        )
    if method == "fd" and options and surrogate is None:
        raise InputError(
            f"The nested estimate chooses its own grids: leave out {', '.join(options)}."
        )
    wanted = read_targets(targets, model)
    posed = model, _names(free), wanted.select(_names(moments)) if moments else wanted, bounds or {}
    if surrogate is None:
        problem = Problem(*posed)
    else:
        require_choice("method", method, FURTHER_STARTS)
        if idle := [*options, *["scheduler"] * bool(scheduler)]:
            raise InputError(f"With a surrogate nothing is trained: leave out {', '.join(idle)}.")
        # A trial takes less time than a worker needs to start.
        problem, workers = SurrogateProblem(*posed, opened(surrogate, model)), 1
    trains = method == "pinn" and surrogate is None
    stated = [start] if isinstance(start, Mapping) else list(start or [])
    count = max(len(stated), 1) if starts is None else starts
    require_count("starts", count, max(len(stated), 1), MAX_STARTS)
    if count > 1 and options.get("checkpoint"):
        raise InputError("A checkpoint holds one training. Use one start, or no checkpoint.")
    given = [problem.start(each) for each in stated or [{}] * (count == 1)]
    attempt = partial(trials.nested, problem)
    if trains:
        options |= {"seed": seed} | ({"progress": False} if count > 1 else {})
        attempt = partial(trials.one_training, problem, **options)
    finished = run_trials(
        problem, attempt, given, count, search, seed, workers, scheduler, on_trial
    )
    best = best_of(problem, finished)
    # A network that was not trained to the end says nothing about its start.
    if not fits(problem, best) and not (
        best.failure and options.keys() - {"seed", "progress", "quick"}
    ):
        more = further_starts(
            problem, finished, FURTHER_STARTS["pinn" if trains else "fd"], seed, not trains
        )
        if trains:
            attempt = partial(attempt, checkpoint=None)
        workers = workers or (1 if count == 1 else None)
        finished += run_trials(
            problem, attempt, more, len(more), "random", seed, workers, scheduler, on_trial
        )
    if not any(
        np.isfinite(trial.moments).all() or trial.solution is not None for trial in finished
    ):
        raise NoEquilibrium(f"No trial found a solution. {finished[0].failure} Try another start.")
    dataset, failure = result.assemble(problem, finished)
    limits = {
        name: [low, high]
        for name, low, high in zip(problem.names, problem.low, problem.high, strict=True)
    }
    plan = {"starts": count, "search": search, "seed": seed, "bounds": limits}
    method = method if surrogate is None else "pinn"
    datasets.record(dataset, method=method, estimation=plan, seconds=time.perf_counter() - began)
    if dataset.attrs["stop_reason"] not in ("converged", "fit_rejected"):
        raise NotConverged(
            failure or "The estimate has no moments: there is no stationary density at it.", dataset
        )
    datasets.emit_warnings(dataset)
    return dataset
