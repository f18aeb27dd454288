"""Means under the density, at each value of one state."""

import inspect

import numpy as np
import xarray as xr

from ..fd.core.kernels import interruptible
from ..fd.solved import Solved
from ..models import Model
from ..models.contract import TIME
from ..models.errors import require_choice
from .refinement import distance, with_errors
from .subject import Quantity, Subject, name_of

LEAST_MASS = 1e-4
"""Errors are not measured in the tails that hold less than this share of the mass."""


def _moments(subject: Subject, quantity: Quantity, solved: Solved, axis: int) -> np.ndarray:
    """At each node of one state: the mean, the standard deviation and the mass."""
    masses, values = (
        x.swapaxes(0, axis).reshape(x.shape[axis], -1)
        for x in (subject.masses(solved), subject.table(quantity, solved))
    )
    totals = masses.sum(axis=1)
    shares = masses / np.where(totals > 0, totals, np.nan)[:, None]
    means = (shares * values).sum(axis=1)
    return np.array([means, (shares * (values - means[:, None]) ** 2).sum(axis=1) ** 0.5, totals])


@interruptible()
def profile(
    solution: xr.Dataset, name: Quantity, by: str = "age", *, model: Model | None = None
) -> xr.DataArray:
    """The mean of a quantity under g, at each value of the state `by`. It is NaN where nobody is.

    `name` is as in `expected`. For a transition there is a profile at each date. The stated error
    is that of the quantity, plus that of g times the quantity's spread at each value.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        name: A state, a field or a moment's function, by name; or a function that takes some of
            these.
        by: The state along which the means are wanted.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        An array along that state.

    Example:
        >>> solution = fd.solve(models.by_name("huggett"))
        >>> by_income = dynamics.profile(solution, "c", by="z")
        >>> bool(by_income[1] > by_income[0])
        True
    """
    subject = Subject(solution, model, "dynamics.profile")
    require_choice("state in by", by, [x for x in subject.model.outline.states if x != TIME])
    axis, has_time = subject.problem.dimensions.index(by), bool(subject.problem.time)
    dates = subject.answer.axes[TIME] if has_time else np.zeros(1)
    found = np.array([_moments(subject, name, subject.at(t), axis) for t in dates])
    (means, spreads, masses), x = found.swapaxes(0, 1), np.asarray(subject.solved.axes[axis])
    below = masses.cumsum(axis=1) / masses.sum(axis=1, keepdims=True)
    above = 1 - below + masses / masses.sum(axis=1, keepdims=True)
    measured = np.where((below > LEAST_MASS) & (above > LEAST_MASS), means, np.nan)
    names = [name] if isinstance(name, str) else inspect.signature(name).parameters
    own = sum(subject.stated(x) for x in names) * np.hypot(measured, spreads)
    errors = own + subject.stated("g") * spreads
    result = xr.DataArray(means, {TIME: dates, by: x}, [TIME, by], name_of(name))
    result = result.assign_attrs(long_name=f"the mean of {name_of(name)} by {by}")
    result = result if has_time else result.isel({TIME: 0}, drop=True)
    return with_errors(result, distance(errors, np.zeros(errors.shape)), measured)
