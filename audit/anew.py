"""The error of a solution over time, in two states, or of a model that has its own solver.

No scheme is shifted here. The equations are solved anew, by the classical solver with its own
refinement, and the candidate is measured from that. So no error far below that solver's is told.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from ..data import datasets, distances, mesh
from ..fd.api import SOLVERS
from ..fd.core.solver import Request
from ..models import CannotJudge, MacropinnWarning, Model
from .api import Audit, judging
from .candidate import OPENING

MOST_STATES = 2
"""Continuous ones. With more, a mesh is slow, and too coarse to judge a network."""


def can_solve(model: Model) -> bool:
    return len(model.outline.continuous) <= MOST_STATES


def solved(model: Model) -> xr.Dataset:
    """It states its own errors."""
    solver = SOLVERS[model.kind]
    with judging(), warnings.catch_warnings():
        warnings.simplefilter("ignore", MacropinnWarning)
        solver.load_kernels(model)
        return solver.solve(model, Request())


def audit_from(better: xr.Dataset, errors: Mapping[str, float], residual: float = np.nan) -> Audit:
    """Of the largest of a candidate's relative distances from that solution."""
    own, name = distances.graded(better), max(errors, key=errors.__getitem__)
    low = max(max(x - own[k] for k, x in errors.items()), 0.0)
    return Audit(errors[name], (low, max(x + own[k] for k, x in errors.items())), residual, name)


def audit_anew(
    model: Model,
    fields_at: Callable[[Sequence[np.ndarray]], Mapping[str, np.ndarray]],
    scalars: Mapping[str, float],
) -> Audit:
    """Of some fields, which are read at flat arrays of the states, and of some scalars."""
    better, outline = solved(model), model.outline
    box = mesh.domain(better)
    for state, name in outline.free_ends.items():
        box[state] = box[state][0], min(box[state][1], scalars[name])
    axes = mesh.evaluation_mesh(outline, box)
    points, errors = np.meshgrid(*map(np.asarray, axes), indexing="ij"), {}
    for name, values in fields_at([x.ravel() for x in points]).items():
        if not np.isfinite(values).all():
            raise CannotJudge(f"{OPENING}its {name} is not finite everywhere in the box.")
        right = mesh.on_mesh(better, name, axes)
        errors[name] = mesh.relative_l2(values.reshape(right.shape), right)
    for name, value in scalars.items():
        number = float(better[name])
        errors[name] = abs(value - number) / datasets.size_of(better, name, number)
    return audit_from(better, errors)
