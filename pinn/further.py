"""Training on past the schedule, until the stated errors meet a goal or a tolerance."""

import time

import xarray as xr

from ..data import datasets, distances
from ..data.files import PathLike
from ..models import NotConverged
from .run import Run

MOST_TURNS = 20
PATIENCE, GAIN = 2, 0.8
"""Training ends after so many turns in a row that leave more than this share of the error."""


def _worst(dataset: xr.Dataset) -> float:
    return max(distances.graded(dataset).values())


def toward_the_goal(
    run: Run,
    dataset: xr.Dataset,
    deadline: float,
    checkpoint: PathLike | None,
    progress: bool | None,
) -> xr.Dataset:
    """Further turns, until the stated errors meet the recipe's own goal or stop falling."""
    while run.state.stop_reason and time.perf_counter() < deadline:
        stated = max(distances.graded(dataset).values(), default=0.0)
        if not run.recipe.goal_for_errors < stated < GAIN * run.state.stated_before:
            break
        run.state.stated_before = stated
        run.reopen()
        run.train(max(deadline - time.perf_counter(), 1e-9), checkpoint, progress)
        dataset = run.dataset()
    return dataset


def to_tolerance(
    run: Run,
    dataset: xr.Dataset,
    tolerance: float,
    deadline: float,
    checkpoint: PathLike | None,
    progress: bool | None,
) -> xr.Dataset:
    """The first result that meets it. Without one this raises, with the nearest."""
    best, idle = dataset, 0
    for _ in range(MOST_TURNS):
        if _worst(dataset) <= tolerance and dataset.attrs["converged"]:
            return dataset
        if idle == PATIENCE or not run.state.stop_reason or time.perf_counter() >= deadline:
            break
        run.reopen()
        run.train(max(deadline - time.perf_counter(), 1e-9), checkpoint, progress)
        dataset = run.dataset()
        idle = 0 if _worst(dataset) < GAIN * _worst(best) else idle + 1
        best = min(dataset, best, key=_worst)
    if not (weak := distances.above(best, tolerance)):
        return best
    is_late = time.perf_counter() >= deadline
    message = (
        f"The PINN did not converge to the tolerance {tolerance:g}: its stated errors are {weak}. "
        + (
            "Allow more time; with a checkpoint, the same command goes on from here."
            if is_late
            else "More training has stopped helping: try a wider network, or more points."
        )
    )
    datasets.record(best, converged=False, stop_reason="time_limit" if is_late else "stalled")
    raise NotConverged(message, datasets.warn_in(best, message))
