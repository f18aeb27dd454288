"""What is wrong with an estimate, or doubtful about it, in plain words."""

from collections.abc import Sequence

import numpy as np

from .inference import reaches_targets
from .problem import Problem, Trial


def tolerance_of(problem: Problem, trial: Trial) -> float:
    return problem.resolution.classical if trial.solution is None else problem.resolution.network


def status_of(problem: Problem, trial: Trial) -> str:
    if not np.isfinite(trial.moments).all():
        return "no_solution"
    if trial.failure:
        return "not_converged"
    return (
        "converged"
        if reaches_targets(problem, trial.moments, tolerance_of(problem, trial))
        else "targets_not_reached"
    )


def _gaps(problem: Problem, moments: np.ndarray, against: np.ndarray) -> str:
    rows = zip(problem.targets.values, moments, against, strict=True)
    return ", ".join(
        f"{name} {ours:.6g} against {theirs:.6g} ({ours / theirs - 1:+.2%})"
        for name, ours, theirs in rows
    )


def failure_of(problem: Problem, best: Trial, classical: np.ndarray) -> tuple[str, str]:
    """The stop reason, and unless it is "converged", what went wrong."""
    status, nearest = (
        status_of(problem, best),
        ", ".join(f"{k} = {x:.6g}" for k, x in problem.named(best.path[-1]).items()),
    )
    failures = [best.failure] * bool(best.failure)
    if (
        best.solution is not None
        and not (np.abs(best.moments / classical - 1) <= problem.resolution.network).all()
    ):
        shown = (
            _gaps(problem, best.moments, classical)
            if np.isfinite(classical).all()
            else "the classical solver finds no moments there"
        )
        failures.append(
            "The network and the classical solver disagree at the estimate, so do not trust "
            f"it: {shown}."
        )
        status = "methods_disagree" if status == "converged" else status
    if np.isfinite(best.moments).all() and not reaches_targets(
        problem, best.moments, tolerance_of(problem, best)
    ):
        failures.append(
            f"The targets were not reached. The nearest fit, {nearest}, has gaps: "
            f"{_gaps(problem, best.moments, problem.targets.vector)}. Check the targets, or "
            "try more starts."
        )
    return status, " ".join(failures)


def _rivals(problem: Problem, trials: Sequence[Trial], best: Trial) -> str | None:
    """Another estimate that fits as well."""
    for trial in trials:
        apart = (
            np.abs(trial.path[-1] - best.path[-1]) > 0.05 * problem.scales(best.path[-1])
        ).any()
        if (
            apart
            and not trial.failure
            and problem.misfit(trial.moments)
            < problem.misfit(best.moments) + tolerance_of(problem, trial)
        ):
            other = ", ".join(
                f"{name} = {x:.6g}" for name, x in problem.named(trial.path[-1]).items()
            )
            return (
                f"Another trial fits as well at {other}, so the moments do not single out "
                "one estimate."
            )
    return None


def caveats_of(
    problem: Problem,
    trials: Sequence[Trial],
    best: Trial,
    on_bound: np.ndarray,
    unidentified: list[str],
    j_test: dict[str, float] | None,
) -> list[str]:
    caveats = [
        f"The estimate of {name} is on its bound, where standard errors do not hold."
        for name in np.array(problem.names)[on_bound]
    ]
    fixed = {name: x for name, x in problem.model.to_dict().items() if name not in problem.names}
    if others := [
        name for name, x in fixed.items() if problem.targets.true_parameters.get(name, x) != x
    ]:
        caveats.append(
            f"The targets were solved at another {', '.join(others)}, which is not free here."
        )
    if unidentified:
        told = (
            f"cannot tell {' and '.join(unidentified)} apart"
            if len(unidentified) > 1
            else f"do not respond to {unidentified[0]}"
        )
        caveats.append(f"Not identified: these moments {told}. Fix a parameter, or add a moment.")
    elif rival := _rivals(problem, trials, best):
        caveats.append(rival)
    if j_test and j_test["p_value"] < 0.05:
        caveats.append(
            f"The J test rejects the model at these targets (p = {j_test['p_value']:.2g})."
        )
    return caveats
