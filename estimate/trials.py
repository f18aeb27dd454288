"""One search for the parameters, by each method."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ..data import datasets
from ..models import MacropinnWarning, NoEquilibrium, NotConverged
from ..numerics import roots
from ..sweep.cases import sobol
from .problem import Problem, Trial

MAX_EVALUATIONS, MOST_NEWTON_STEPS = 60, 25
ROUGH_SHARE, FULL_SHARE = 0.1, 1e-3
"""A search ends with a move of these shares of the step for differences."""


def _solvable_near(problem: Problem, start: np.ndarray) -> np.ndarray | None:
    """The start, or failing that a point ever further from it, at which the model has moments."""
    values = problem.safer_start(start)
    shifts = [
        np.array(list(case.values()))
        for case in sobol(dict.fromkeys(problem.names, (-1.0, 1.0)), 32)
    ]
    for distance, shift in zip(np.linspace(0, 2, len(shifts)), shifts, strict=True):
        moved = (values * np.exp(distance * shift)).clip(problem.low, problem.high)
        if np.isfinite(problem.moments(moved, rough=True)).all():
            return moved
    return None


def _descend(problem: Problem, path: list[np.ndarray], rough: bool) -> np.ndarray:
    """Trust-region least squares from the end of `path`, which grows; returns the last moments.

    A step to where there is no equilibrium gives NaN, at which the region shrinks.
    """
    weights = problem.whitening()

    def slopes(x: np.ndarray) -> np.ndarray:
        path.append(x.copy())
        return weights @ problem.jacobian(x, problem.moments(x, rough=True), rough=True)

    found = least_squares(
        lambda x: weights @ (problem.moments(x, rough) - problem.targets.vector),
        path[-1],
        slopes,
        (problem.low, problem.high),
        x_scale=problem.scales(path[-1]),
        xtol=problem.resolution.step * (ROUGH_SHARE if rough else FULL_SHARE),
        ftol=1e-5 if rough else 1e-10,
        gtol=1e-15,
        max_nfev=MAX_EVALUATIONS if rough else MAX_EVALUATIONS // 4,
    )
    path.append(found.x)
    return problem.moments(found.x, rough)


class _Calibration(roots.Conditions):
    """The targets as equations. A position is the parameters over their sizes."""

    first_radius = 1.0

    def __init__(self, problem: Problem, path: list[np.ndarray]) -> None:
        self.problem, self.path, self.rough = problem, path, True
        self.sizes = problem.scales(path[-1])

    def _gaps(self, position: np.ndarray, rough: bool) -> np.ndarray:
        return self.problem.relative_gaps(self.problem.moments(position * self.sizes, rough))

    def gaps(self, position: np.ndarray) -> np.ndarray:
        return self._gaps(position, self.rough)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        step, here = 2 * self.problem.resolution.step, self._gaps(position, True)
        steps = np.where((position + step) * self.sizes < self.problem.high, step, -step)
        moved = [self._gaps(position + x, True) - here for x in np.diag(steps)]
        return np.transpose(moved) / steps

    def longest(self, position: np.ndarray, move: np.ndarray) -> float:
        room = np.where(move > 0, self.problem.high, self.problem.low) / self.sizes - position
        return roots.TO_THE_EDGE * float(np.min(np.abs(room) / (np.abs(move) + 1e-300)))

    def accept(self, position: np.ndarray) -> None:
        self.path.append(position * self.sizes)


def _calibrated(problem: Problem, path: list[np.ndarray]) -> bool:
    """Newton's method with Broyden's updates, as for prices. It tells whether it found a root."""
    conditions, slopes = _Calibration(problem, path), None
    position = path[-1] / conditions.sizes
    for conditions.rough, share in ((True, ROUGH_SHARE), (False, FULL_SHARE)):
        tolerance = share * problem.resolution.step
        root = roots.find_root(conditions, position, tolerance, slopes, MOST_NEWTON_STEPS)
        if not root.distance <= tolerance:
            return False
        position, slopes = root.position, root.slopes
    return bool(np.abs(conditions.gaps(position)).max() < problem.resolution.classical)


def nested(problem: Problem, start: np.ndarray) -> Trial:
    """A search around the classical solver, or a surrogate: on rough solves, then on full ones.

    It is for a root in a calibration. Otherwise, or if there is none, it is for the least squares.
    """
    solvable = _solvable_near(problem, start)
    if solvable is None:
        return problem.failed_trial(start, problem.why_unsolved())
    if problem.is_calibration and _calibrated(problem, path := [start, solvable]):
        return Trial(problem.named(start), np.array(path), problem.moments(path[-1]))
    path = [start, solvable]
    moments = _descend(problem, path, rough=True)
    # On the edge of existence, a full solve can find no equilibrium where a rough one did.
    if np.isfinite(problem.moments(path[-1])).all():
        moments = _descend(problem, path, rough=False)
    return Trial(problem.named(start), np.array(path), moments)


def one_training(problem: Problem, start: np.ndarray, **options: Any) -> Trial:
    """A PINN whose unknown parameters train with its networks, the moments as further residuals."""
    from .. import pinn

    bounds = {
        name: (float(low), float(high))
        for name, low, high in zip(problem.names, problem.low, problem.high, strict=True)
    }
    unknowns = pinn.Unknowns(bounds, problem.targets.values, problem.whitening().tolist())
    inside = problem.safer_start(start)
    # A parameter that starts on its bound could never leave it.
    margin = np.minimum(0.02 * problem.sizes, 0.1 * (problem.high - problem.low))
    inside = inside.clip(problem.low + margin, problem.high - margin)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            solution = pinn.solve(problem.model_at(inside), unknowns=unknowns, **options)
    except NotConverged as error:
        if (solution := error.result) is None:
            return problem.failed_trial(start, str(error))
    except NoEquilibrium as error:
        return problem.failed_trial(start, str(error))
    final = datasets.recorded(solution, "parameters")
    series = [
        solution.get(name + datasets.HISTORY, np.full(solution.sizes["step"], final[name]))
        for name in problem.names
    ]
    path = np.vstack([start, np.array(series).T, [final[name] for name in problem.names]])
    moments = np.array([float(solution.get(name, np.nan)) for name in problem.targets.values])
    failure = "" if solution.attrs["converged"] else datasets.recorded(solution, "warnings")[-1]
    return Trial(problem.named(start), path, moments, failure, solution)
