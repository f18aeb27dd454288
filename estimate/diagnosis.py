"""What is wrong with an estimate, or doubtful about it, in plain words."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2

from ..models.errors import listed
from .inference import p_value, reaches_targets
from .problem import Problem, Trial

DOUBTED, REJECTED = 0.05, 0.001
"""The J test's p-values under which a fit is flagged, and under which it has not converged."""


def tolerance_of(problem: Problem, trial: Trial) -> float:
    return problem.resolution.classical if trial.solution is None else problem.resolution.network


def status_of(problem: Problem, trial: Trial) -> str:
    if not np.isfinite(trial.moments).all():
        return "no_solution"
    if trial.failure:
        return "not_converged"
    tolerance = tolerance_of(problem, trial)
    if not reaches_targets(problem, trial.moments, tolerance):
        return "targets_not_reached"
    return "fit_rejected" if p_value(problem, trial.moments, tolerance) < REJECTED else "converged"


def fits(problem: Problem, trial: Trial) -> bool:
    """Whether the trial's moments meet the targets, and the J test accepts them."""
    moments, tolerance = trial.moments, tolerance_of(problem, trial)
    return bool(
        np.isfinite(moments).all()
        and reaches_targets(problem, moments, tolerance)
        and p_value(problem, moments, tolerance) >= DOUBTED
    )


def best_of(problem: Problem, trials: Sequence[Trial]) -> Trial:
    def rank(trial: Trial) -> tuple[bool, bool, float]:
        status = status_of(problem, trial)
        return status != "converged", status != "fit_rejected", problem.misfit(trial.moments)

    return min(trials, key=rank)


def _listed(problem: Problem, trial: Trial) -> str:
    return listed(problem.named(trial.path[-1]))


def _gaps(problem: Problem, moments: np.ndarray, against: np.ndarray) -> str:
    rows = zip(problem.targets.values, moments, against, strict=True)
    return ", ".join(
        f"{name} {ours:.6g} against {theirs:.6g}"
        + (f" ({ours / theirs - 1:+.2%})" if theirs else "")
        for name, ours, theirs in rows
    )


def failure_of(
    problem: Problem, best: Trial, classical: np.ndarray, starts: int
) -> tuple[str, str]:
    """The stop reason, and unless it is "converged", what went wrong."""
    status = status_of(problem, best)
    failures = [best.failure] * bool(best.failure)
    sizes = np.maximum(np.abs(classical), problem.targets.sizes / 10)
    if (
        best.solution is not None
        and not (np.abs(best.moments - classical) <= problem.resolution.network * sizes).all()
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
        status = "methods_disagree" if status in ("converged", "fit_rejected") else status
    missed = np.isfinite(best.moments).all() and not reaches_targets(
        problem, best.moments, tolerance_of(problem, best)
    )
    if missed or status == "fit_rejected":
        verdict = "The targets were not reached" if missed else "The J test rejects the fit"
        if not failures:
            verdict += (
                f" from {starts} starts: as far as they show, the model cannot meet the targets"
            )
        failures.append(
            f"{verdict}. The nearest fit, {_listed(problem, best)}, has gaps: "
            f"{_gaps(problem, best.moments, problem.targets.vector)}. Check the targets and the "
            "fixed parameters, or try more starts."
        )
    return status, " ".join(failures)


def rivals_of(problem: Problem, trials: Sequence[Trial], best: Trial) -> list[Trial]:
    """One trial for each other minimum that fits as well, to numerical error or sampling noise."""

    found, least = [best], problem.misfit(best.moments)
    for trial in sorted(trials, key=lambda each: problem.misfit(each.moments)):
        as_good = problem.misfit(trial.moments) < least + tolerance_of(problem, trial)
        if problem.targets.covariance is not None:
            ours, theirs = (problem.targets.distance(x.moments) for x in (trial, best))
            as_good |= ours < theirs + chi2.isf(DOUBTED, len(problem.names))
        distinct = all(problem.are_apart(each.path[-1], trial.path[-1]) for each in found)
        if as_good and distinct and not trial.failure:
            found.append(trial)
    return found[1:]


def caveats_of(
    problem: Problem,
    rivals: Sequence[Trial],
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
    elif rivals:
        caveats.append(
            f"Another trial fits as well at {'; and at '.join(_listed(problem, x) for x in rivals)}"
            ", so the moments do not single out one estimate."
        )
    if j_test and j_test["p_value"] < DOUBTED:
        caveats.append(
            f"The J test rejects the model at these targets (p = {j_test['p_value']:.2g})."
        )
    return caveats
