"""GMM inference: standard errors, the J test, sensitivities, and what is not identified."""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from .problem import Problem


class Inference(NamedTuple):
    sensitivity: np.ndarray
    """d estimate / d moment (Andrews, Gentzkow and Shapiro, 2017)."""
    covariance: np.ndarray | None
    unidentified: list[str]


def infer(problem: Problem, values: np.ndarray, moments: np.ndarray) -> Inference:
    """From the classical moments' derivatives at the estimate."""
    # Only standard errors need the slopes to more than a few digits.
    scales, targets = problem.scales(values), problem.targets
    is_rough = problem.is_calibration and targets.covariance is None
    centre = problem.moments(values, rough=True) if is_rough else moments
    slopes = problem.jacobian(values, centre, is_rough)
    elasticities = slopes * scales / np.maximum(np.abs(moments), targets.sizes / 10)[:, None]
    _, strengths, directions = np.linalg.svd(elasticities, full_matrices=False)
    flat = strengths < problem.resolution.elasticity * max(strengths[0], 1)
    # A parameter with strong effects moves little along a flat direction, yet is lost in it.
    share = np.abs(directions[flat]) * np.maximum(
        np.linalg.norm(elasticities, axis=0), problem.resolution.elasticity
    )
    lost = (share > 0.2 * share.max(axis=1, keepdims=True)).any(axis=0)
    weights = targets.whitening()
    sensitivity = scales[:, None] * np.linalg.pinv(weights @ slopes * scales, 1e-13) @ weights
    sensitivity[lost] = np.nan
    covariance = (
        None if targets.covariance is None else sensitivity @ targets.covariance @ sensitivity.T
    )
    return Inference(
        sensitivity,
        covariance,
        [name for name, is_lost in zip(problem.names, lost, strict=True) if is_lost],
    )


def distance_test(problem: Problem, moments: np.ndarray, freedom: int) -> dict[str, float] | None:
    """The weighted distance to the targets and its chi-squared p-value; None without errors."""
    if problem.targets.covariance is None or freedom == 0:
        return None
    statistic = problem.targets.distance(moments)
    return {
        "statistic": statistic,
        "degrees_of_freedom": freedom,
        "p_value": float(chi2.sf(statistic, freedom)),
    }


def reaches_targets(problem: Problem, moments: np.ndarray, tolerance: float) -> bool:
    """Whether the gaps are no more than numerical error, noise or overidentification explains."""
    gap, extra = (
        float(np.abs(problem.relative_gaps(moments)).max()),
        len(moments) - len(problem.names),
    )
    test = distance_test(problem, moments, extra or len(moments))
    if test is None:
        return gap <= (0.02 if extra else tolerance)
    if not extra:
        return gap <= tolerance or test["p_value"] > 0.05
    # A milder rejection is the J test's to report.
    return gap <= 0.2 or test["p_value"] > 1e-6


def p_value(problem: Problem, moments: np.ndarray, tolerance: float) -> float:
    """The J test's; one where there is no test, or where the gaps are only numerical error."""
    test = distance_test(problem, moments, len(moments) - len(problem.names))
    small = np.abs(problem.relative_gaps(moments)).max() <= tolerance
    return 1.0 if test is None or small else test["p_value"]
