"""A transition's responses, and their split by cause."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..data import datasets, series
from ..fd.core.kernels import interruptible
from ..fd.marching.splitting import SHARE, Cause, Splitting
from ..models import InputError, Model, Transition
from ..models.contract import TIME
from ..models.errors import require_choice
from ..numerics.refinement import error_from_trend
from ..problem import lower
from ..problem.fingerprint import digests_of, edits
from ..problem.prices import read_by_agents
from .subject import Subject

TOTAL, REMAINDER = "total", "remainder"


def _require_path(path: xr.Dataset, purpose: str) -> None:
    if not isinstance(path, xr.Dataset) or not datasets.series_of(path):
        raise InputError(f"{purpose} needs the solution of a Transition.")
    if not datasets.by_variable(path, "before"):
        raise InputError(f"{purpose} needs a steady state to start from, and this path has none.")


def responses(path: xr.Dataset, relative: bool = False) -> xr.Dataset:
    """Each series of a transition, less its value in the steady state before time zero.

    That value is the series' own attribute `before`, which shares the errors of the path's grid.
    With `relative`, a response is a share of that value, or NaN if the value is zero. Each variable
    states its absolute `uncertainty`.

    Args:
        path: The solution of a `Transition`.
        relative: Whether to divide each response by its steady state.

    Returns:
        A dataset along `t`.

    Example:
        >>> path = fd.solve(models.by_name("aiyagari_shock"), grid="65x257")
        >>> float(dynamics.responses(path)["r"][0]) < 0  # Productivity has fallen.
        True
    """
    _require_path(path, "dynamics.responses")
    found = {}
    for name, before in datasets.by_variable(path, "before").items():
        variable, scale = path[name], 1.0
        if relative:
            is_zero = abs(before) <= 3 * variable.attrs.get("uncertainty", 0.0)
            scale = np.nan if is_zero else before
        attributes = {"long_name": f"response of {variable.attrs['long_name']}", "before": before}
        error = series.error_of_response(path, name) / abs(scale)
        found[name] = ((variable - before) / scale).assign_attrs(attributes, uncertainty=error)
    return xr.Dataset(found)


def _changed_at_once(model: Transition) -> list[str]:
    """The parameters in which the start differs. It refuses a change that is of another kind."""
    before, after = model.before.to_dict(), model.base.to_dict()
    if model.terminal is not None:
        raise InputError("dynamics.decompose needs a path that ends in a steady state.")
    names = [x for x in after if before.get(x) != after[x]]
    if not model.is_alike or edits(
        digests_of(model.before), digests_of(model.base.replace(**{x: before[x] for x in names}))
    ):
        raise InputError("dynamics.decompose needs a start that differs only in its parameters.")
    if lower(model.before).box != lower(model.base).box and not lower(model.base).cut_ends:
        raise InputError("dynamics.decompose cannot split a change that moves the states' ranges.")
    return names


def causes_of(subject: Subject) -> dict[str, Cause]:
    """The prices and the parameters that move, and that the agents feel."""
    problem, declared = subject.problem, subject.problem.model
    assert isinstance(declared, Transition) and problem.time
    free = lower(declared, changed := _changed_at_once(declared))
    found: dict[str, Cause] = {x: partial(series.at, subject.solution, x) for x in problem.prices}
    found |= {x: partial(np.full_like, fill_value=free.values[x]) for x in changed}
    found |= {x: partial(problem.path, x) for x in problem.time.paths}
    if taken := found.keys() & {TOTAL, REMAINDER}:
        raise InputError(f"dynamics.decompose needs the name '{taken.pop()}'. Rename the model's.")
    return {name: x for name, x in found.items() if name in read_by_agents(free)}


def _with_errors(
    path: xr.Dataset, name: str, rows: Sequence[Mapping[str, np.ndarray]]
) -> xr.Dataset:
    """From each cause's part on the last three grids."""
    (coarsest, coarser, parts), response, found = rows, responses(path), {}
    total = sum(parts.values(), np.zeros(path.sizes[TIME]))
    remainder = response[name].values - total
    # Each part has a small share of what is of second order.
    unseen = SHARE * float(np.abs(remainder).max())
    for cause, x in parts.items():
        pairs = (x, coarser[cause]), (coarser[cause], coarsest[cause]), (x, coarsest[cause])
        last, earlier, both = (np.abs(one - other).max() for one, other in pairs)
        error = error_from_trend(last, earlier, both, False, True) + unseen
        if cause in response:
            own = response[cause].uncertainty
            error += np.abs(x).max() * own / max(float(abs(response[cause]).max()), own, 1e-300)
        found[cause] = x, f"response of {name} to {cause}", error
    error = sum(x[-1] for x in found.values())
    found[TOTAL] = total, f"response of {name}, to first order", error
    found[REMAINDER] = remainder, "what is of higher order", error + response[name].uncertainty
    variables = {
        k: (TIME, x, {"long_name": s, "uncertainty": float(e)}) for k, (x, s, e) in found.items()
    }
    return xr.Dataset(variables, {TIME: path[TIME]})


def decomposed(subject: Subject, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """Several series cost no more than one."""
    path, problem, causes = subject.solution, subject.problem, causes_of(subject)
    declared, before, dates = (
        problem.model,
        datasets.by_variable(path, "before"),
        subject.answer.axes[TIME],
    )
    assert isinstance(declared, Transition)
    for name in names:
        require_choice("total to split", name, [x for x in before if x not in problem.prices])
    free, known = (
        lower(declared, _changed_at_once(declared)),
        {**declared.before.to_dict(), **before},
    )
    splitting = Splitting(problem, free, {x: known[x] for x in free.values}, causes)
    splitting.setting.clock.follow(dates, np.array([subject.answer.series[x] for x in names]))
    return {name: _with_errors(path, name, splitting.parts(name, dates)) for name in names}


@interruptible()
def decompose(path: xr.Dataset, name: str, *, model: Model | None = None) -> xr.Dataset:
    """The response of one series of a transition, split by the price or parameter that causes it.

    Each part is the agents' response, to first order around the first steady state, if only that
    cause follows its path. A parameter that acts only through the prices has no part. `total` is
    the sum of the parts, and `remainder` is what the true response has beyond it.

    Args:
        path: The solution of a `Transition`.
        name: A moment or a total.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        A dataset along `t`, with a variable for each cause, `total` and `remainder`.

    Example:
        >>> path = fd.solve(models.by_name("aiyagari_shock"), grid="65x257")
        >>> {"r", "A", "total"} <= set(dynamics.decompose(path, "wealth"))
        True
    """
    _require_path(path, "dynamics.decompose")
    return decomposed(Subject(path, model, "dynamics.decompose"), [name])[name]
