"""What the audit finds: a corrected solution, or one number for the error."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..data.mesh import resample
from ..models import CannotJudge, MacropinnError
from ..models.quadrature import trapezoid_weights
from ..numerics.refinement import SAFETY, weight_for
from ..problem import Problem
from .candidate import OPENING, Candidate
from .mesh import Meshes
from .over_time import Dated, March
from .stationary import Corrector
from .system import SystemCandidate, SystemCorrector

OF_THE_ERROR, ROUNDING = 0.02, 1e-13
"""The interval is wider by these shares of the error and of v, for what both meshes miss."""


@dataclass(frozen=True)
class Audit:
    """An estimated relative error: of a function, in the L2 norm on the focus.

    Args:
        error: The estimated relative error.
        interval: A range that holds the true error about 19 times in 20.
        residual: The root mean square of the equation's residual, over that of its terms.
        quantity: The function or number whose error this is.

    Example:
        >>> found = pinn.audit(lambda x: 0 * x[:, 0], models.by_name("leland"))
        >>> round(found.error, 2), found.quantity  # Zero misses all of v.
        (1.0, 'v')
    """

    error: float
    interval: tuple[float, float]
    """It holds the true error about 19 times in 20."""
    residual: float
    """The HJB's root mean square on the focus, over that of the payoff or of discount v. For a
    `System` it is that of the worst equation, over that of its terms."""
    quantity: str = "v"
    """Whose error it is. For a `System`, the unknown function or number that is furthest off."""

    def to_dict(self) -> dict[str, Any]:
        found = {"error": self.error, "interval": list(self.interval), "residual": self.residual}
        return found if self.quantity == "v" else found | {"quantity": self.quantity}


class Correction(NamedTuple):
    """Two solutions on one mesh. Their distance is the candidate's error."""

    candidate: xr.Dataset
    corrected: xr.Dataset
    """Its scalars are free of the mesh's error, and of that of the candidate's own quadrature."""
    reasons: Mapping[str, str]
    """Why a moment is infinite, by its name; or under "g", why there is no density."""
    audit: Audit
    """Of v alone, at the candidate's prices."""


def covers(problem: Problem) -> bool:
    """Whether `correction` and `audit_of` take it."""
    return bool(problem.objective) and len(problem.states) <= 2 and not problem.time


def _interval(error: float, gap: float) -> tuple[float, float]:
    """The estimates on two meshes differ by about the error of the finer one, at first order."""
    margin = SAFETY * gap + OF_THE_ERROR * error + ROUNDING
    return max(error - margin, 0.0), error + margin


@contextmanager
def judging() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except CannotJudge:
        raise
    except MacropinnError as error:
        raise CannotJudge(
            f"{OPENING}the equations could not be solved on a mesh. {error}"
        ) from error


def correction(problem: Problem, candidate: Candidate) -> Correction:
    """Of every quantity, for a problem that is at the candidate's prices, if it has any."""
    with judging():
        corrector = Corrector(meshes := Meshes(problem, candidate), candidate)
        corrected = corrector.corrected({})
        found = _audit_on(meshes, candidate, corrector, corrected.fields["v"])
        corrected = corrector.cleared(corrected) if problem.prices else corrected
        given, better = map(corrector.dataset, (corrector.given, corrected))
        return Correction(given, better, corrected.reasons, found)


def audit_of(problem: Problem, candidate: Candidate) -> Audit:
    """Of v alone, at given prices. The corrections on two meshes are extrapolated."""
    with judging():
        fine = Corrector(meshes := Meshes(problem, candidate), candidate.without_density())
        return _audit_on(meshes, candidate, fine, fine.corrected({}).fields["v"])


def _audit_on(meshes: Meshes, candidate: Candidate, fine: Corrector, v: np.ndarray) -> Audit:
    """`v` is the corrected one on the finer mesh."""
    coarse = Corrector(meshes, candidate.without_density(), 2)
    axes, intervals = fine.inner.nodes.grid.axes, meshes.problem.intervals
    focus = [np.unique(x.clip(*own.focus)) for x, own in zip(axes, intervals, strict=False)]
    focus += axes[len(focus) :]

    def on_the_focus(corrector: Corrector, values: np.ndarray) -> np.ndarray:
        found = resample(values, corrector.inner.nodes.grid.axes, focus)
        return found * np.sqrt(trapezoid_weights(focus))

    first = on_the_focus(coarse, coarse.corrected({}).fields["v"] - coarse.given.fields["v"])
    last = on_the_focus(fine, v - fine.given.fields["v"])
    change = last + weight_for(fine.order) * (last - first)
    size = np.linalg.norm(on_the_focus(fine, fine.given.fields["v"]) + change) or 1.0
    error, gap = (float(np.linalg.norm(each) / size) for each in (change, last - first))
    return Audit(error, _interval(error, gap), fine.residual.on_the_focus())


def audit_over_time(problem: Problem, dated: Dated) -> Audit:
    """Of v, at all dates together, and at a given path of any prices."""
    with judging():
        coarse, fine = (March(problem, dated, stride).run() for stride in (2, 1))
    first, weights = resample(coarse.change, coarse.axes, fine.axes), trapezoid_weights(fine.axes)
    size, error, gap = (
        np.sqrt((weights * x**2).sum())
        for x in (fine.given + fine.change, fine.change, fine.change - first)
    )
    error, gap = (float(x / (size or 1.0)) for x in (error, gap))
    return Audit(error, _interval(error, gap), fine.residual)


def _audit_from(corrector: SystemCorrector) -> Audit:
    first, last = map(corrector.errors, (corrector.coarse, corrector.fine))
    name = max(last, key=last.__getitem__)
    gap = max(abs(last[x] - first[x]) for x in last)
    return Audit(last[name], _interval(last[name], gap), corrector.residual(), name)


def audit_of_system(problem: Problem, candidate: SystemCandidate) -> Audit:
    with judging():
        return _audit_from(SystemCorrector(problem, candidate))


def system_correction(
    problem: Problem, candidate: SystemCandidate, axes: list[np.ndarray], density_cells: int
) -> tuple[xr.Dataset, Audit, list[str], float]:
    """The corrected solution on a grid of the unit box, the audit, and any caveats.

    Last comes the relative error that open ends leave in any solution.
    """
    with judging():
        corrector = SystemCorrector(problem, candidate)
        corrected = corrector.dataset(axes, density_cells)
        return corrected, _audit_from(corrector), corrector.caveats, corrector.left_open
