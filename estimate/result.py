"""An estimate as a dataset: the solution at it, its inference, its fit, and the trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import norm

from ..data import datasets
from .diagnosis import (
    DOUBTED,
    best_of,
    caveats_of,
    failure_of,
    fits,
    rivals_of,
    status_of,
    tolerance_of,
)
from .inference import distance_test, infer
from .problem import Problem, Trial
from .surrogates import SurrogateProblem

MAX_PATH = 400

LONG_NAMES = {
    "estimate": "estimated parameter",
    "on_bound": "whether the estimate is on a bound",
    "standard_error": "standard error of the estimate",
    "surrogate_error": "most that the surrogate's error moves the estimate",
    "interval_low": "lower end of the 95% interval",
    "interval_high": "upper end of the 95% interval",
    "estimate_covariance": "covariance of the estimates",
    "sensitivity": "derivative of the estimate in the target",
    "target": "target moment",
    "target_error": "standard error of the target",
    "target_covariance": "covariance of the targets",
    "network_moment": "the network's moment",
    "classical_moment": "the classical moment at the estimate",
    "trial_start": "start of the trial",
    "trial_estimate": "estimate of the trial",
    "trial_misfit": "weighted relative distance to the targets",
    "trial_status": "how the trial ended",
    "trial_path": "parameters during the trial",
    "best_misfit": "least misfit of the trials so far",
    "parameter": "free parameter",
    "moment": "moment",
    "trial": "trial",
}


def _trial_variables(problem: Problem, trials: Sequence[Trial]) -> dict[str, Any]:
    paths = np.full(
        (len(trials), min(max(len(x.path) for x in trials), MAX_PATH), len(problem.names)), np.nan
    )
    for row, trial in zip(paths, trials, strict=True):
        kept = (
            np.linspace(0, len(trial.path) - 1, min(len(trial.path), MAX_PATH)).round().astype(int)
        )
        row[: kept.size] = trial.path[kept]
    misfits = [problem.misfit(trial.moments) for trial in trials]
    return {
        "trial_start": (("trial", "parameter"), [list(trial.start.values()) for trial in trials]),
        "trial_estimate": (("trial", "parameter"), [trial.path[-1] for trial in trials]),
        "trial_misfit": ("trial", misfits),
        "best_misfit": ("trial", np.minimum.accumulate(misfits)),
        "trial_status": (
            "trial",
            np.array([status_of(problem, trial) for trial in trials], object),
        ),
        "trial_path": (("trial", "iteration", "parameter"), paths),
    }


def _inference_variables(
    problem: Problem, values: np.ndarray, moments: np.ndarray
) -> tuple[dict[str, Any], list[str]]:
    """A surrogate's errors are bounds, and may all push one way. So they add to an interval."""
    if not np.isfinite(moments).all():
        return {}, []
    sensitivity, covariance, unidentified = infer(problem, values, moments)
    variables: dict[str, Any] = {"sensitivity": (("parameter", "moment"), sensitivity)}
    halves = []
    if covariance is not None:
        errors = np.sqrt(covariance.diagonal())
        variables["standard_error"] = "parameter", errors
        variables["estimate_covariance"] = ("parameter", "other_parameter"), covariance
        halves.append(norm.ppf(0.975) * errors)
    if (bounds := problem.moment_errors(values)) is not None:
        halves.append(np.abs(sensitivity) @ bounds)
        variables["surrogate_error"] = "parameter", halves[-1]
    if halves:
        variables["interval_low"] = "parameter", values - sum(halves)
        variables["interval_high"] = "parameter", values + sum(halves)
    return variables, unidentified


def assemble(problem: Problem, trials: Sequence[Trial]) -> tuple[xr.Dataset, str]:
    """The best trial's dataset, and what went wrong with it, if anything."""
    best = best_of(problem, trials)
    values, targets = best.path[-1], problem.targets
    solved = problem.solution(values)
    moments = np.array([float(solved.get(name, np.nan)) for name in targets.values])
    is_classical = not isinstance(problem, SurrogateProblem)
    if not (is_classical or solved.attrs["converged"]):
        best.failure = datasets.recorded(solved, "warnings")[-1]
    status, failure = failure_of(problem, best, moments, len(trials))
    on_bound = np.minimum(values - problem.low, problem.high - values) < tolerance_of(
        problem, best
    ) * problem.scales(values)
    variables, unidentified = _inference_variables(problem, values, moments)
    variables |= _trial_variables(problem, trials) | {
        "estimate": ("parameter", values),
        "on_bound": ("parameter", on_bound.astype(np.int8)),
        "target": ("moment", targets.vector),
        "classical_moment" if is_classical else "network_moment": ("moment", moments),
    }
    if best.solution is not None:
        variables["network_moment"] = ("moment", best.moments)
    if targets.covariance is not None:
        variables["target_error"] = ("moment", np.sqrt(targets.covariance.diagonal()))
        variables["target_covariance"] = (("moment", "other_moment"), targets.covariance)
    labels = {
        "parameter": problem.names,
        "moment": list(targets.values),
        "trial": np.arange(1, len(trials) + 1),
    }
    result = (
        (solved if best.solution is None else best.solution).assign_coords(labels).assign(variables)
    )
    for name in LONG_NAMES.keys() & result.variables.keys():
        result[name].attrs["long_name"] = LONG_NAMES[name]

    j_test = distance_test(problem, best.moments, len(moments) - len(values))
    caveats = [note for note in datasets.recorded(result, "warnings") if note != best.failure]
    rivals = [] if unidentified else rivals_of(problem, trials, best)
    caveats += caveats_of(problem, rivals, on_bound, unidentified, j_test)
    datasets.record(
        result,
        j_test=j_test or {},
        fit_rejected=not fits(problem, best),
        other_minima=[
            {"estimates": problem.named(x.path[-1]), "misfit": problem.misfit(x.moments)}
            for x in rivals
        ],
        unidentified=unidentified,
        true_parameters=targets.true_parameters,
    )
    warned = [*caveats, *[failure] * bool(failure)]
    return datasets.record(
        result, converged=status == "converged", stop_reason=status, warnings=warned
    ), failure


def _is_rejected(result: xr.Dataset) -> bool:
    """Files of format 1 have no flag, only the findings that it sums up."""
    doubted = datasets.recorded(result, "j_test").get("p_value", 1) < DOUBTED
    missed = result.attrs.get("stop_reason") == "targets_not_reached"
    return bool(result.attrs.get("fit_rejected", doubted or missed))


def summary(result: xr.Dataset) -> dict[str, Any]:
    """An estimate as plain Python values.

    Args:
        result: A dataset from `fit`.

    Returns:
        A dict with the estimates, their errors and intervals, the moments and the trials. It is
        what --json prints.

    Example:
        >>> fitted = estimate.fit(models.by_name("leland"), "coupon", {"exit_threshold": 0.45})
        >>> round(estimate.summary(fitted)["estimates"]["coupon"], 4)
        0.0507
    """

    def by_label(values: xr.DataArray | None) -> Any:
        if values is None or values.ndim == 0:
            return {} if values is None else values.item()
        return {
            str(label): by_label(values[k])
            for k, label in enumerate(values[values.dims[0]].to_numpy())
        }

    moments = {"target": "target", "network": "network_moment", "classical": "classical_moment"}
    trials = {name: f"trial_{name}" for name in ("start", "estimate", "misfit", "status")}
    low, high = by_label(result.get("interval_low")), by_label(result.get("interval_high"))
    return datasets.summary(result) | {
        "estimates": by_label(result["estimate"]),
        "standard_errors": by_label(result.get("standard_error")),
        "surrogate_errors": by_label(result.get("surrogate_error")),
        "intervals": {name: [low[name], high[name]] for name in low},
        "moments": {
            str(name): {
                key: float(result[x].sel(moment=name)) for key, x in moments.items() if x in result
            }
            for name in result["moment"].to_numpy()
        },
        "sensitivity": by_label(result.get("sensitivity")),
        "j_test": datasets.recorded(result, "j_test") or None,
        "fit_rejected": _is_rejected(result),
        "other_minima": datasets.recorded(result, "other_minima") or [],
        "unidentified": datasets.recorded(result, "unidentified"),
        "on_bound": [name for name, flag in by_label(result["on_bound"]).items() if flag],
        "trials": [
            {key: by_label(result[x][k]) for key, x in trials.items()}
            for k in range(result.sizes["trial"])
        ],
    }
