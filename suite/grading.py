"""The true relative error of each known quantity in a solution, beside the error that it states.

A field's error is in the L2 norm on the uniform mesh of `compare.errors`. A path has an error in
its level and one in its response, as in `data.series`.
"""

import numpy as np
import xarray as xr

from ..data import datasets, mesh, series
from ..models.contract import TIME
from ..models.quadrature import cumulative
from . import reading, truth
from .known import AtPoint, Errors, Exact, Known

MISSING = Errors(np.inf, np.nan)
SAME_DATE = 1e-8
"""Two dates this close, over the horizon, hold the two sides of a jump."""


def _stated(variable: xr.DataArray, kind: str) -> float:
    return float(variable.attrs.get(kind, np.nan))


def _with_distribution_function(solution: xr.Dataset) -> xr.Dataset:
    if "g_c" in solution or "g" not in solution or datasets.outline_of(solution).has_time:
        return solution
    answer = datasets.answer_of(solution)
    g_c = cumulative(answer.fields["g"], list(answer.axes.values()))
    return solution.assign(g_c=(tuple(answer.axes), g_c))


def _of_field(solution: xr.Dataset, name: str, exact: Exact, known: Known) -> Errors:
    outline = known.model.outline
    if outline.is_scattered:
        table = datasets.without_vectors(solution)
        points, found = [table[x].to_numpy() for x in outline.states], table[name].to_numpy()
    else:
        box = truth.box_of(known)
        # Two good solutions end a little apart at a free boundary, which is graded as a scalar.
        for state in outline.moving:
            (low, high), nodes = box[state], solution[state].to_numpy()
            if nodes[0] < high and nodes[-1] > low:
                box[state] = max(low, nodes[0]), min(high, nodes[-1])
        axes = mesh.evaluation_mesh(outline, box)
        points, found = list(np.ix_(*axes)), mesh.on_mesh(solution, name, axes)
    true = mesh.relative_l2(found, truth.values_at(exact, points))
    return Errors(true, _stated(solution[name], "relative_uncertainty"))


def _of_scalar(variable: xr.DataArray, right: float) -> Errors:
    found, stated = float(variable), _stated(variable, "uncertainty")
    if np.isinf(right):
        admits_it = not np.isfinite(found) or stated == np.inf
        return Errors(
            0.0 if admits_it else np.inf, 0.0 if admits_it else stated / (abs(found) or 1)
        )
    size = abs(right) or 1.0
    return Errors(abs(found - right) / size, stated / size)


def _of_point(solution: xr.Dataset, point: AtPoint) -> Errors:
    """Any state that the point leaves out does not matter to the field."""
    field = solution[point.field]
    found = float(field.interp(dict(point.at)).mean(skipna=False))
    stated = _stated(field, "relative_uncertainty")
    return Errors(abs(found / point.value - 1), stated, is_at_point=True)


def _of_path(solution: xr.Dataset, name: str, exact: Exact, horizon: float) -> dict[str, Errors]:
    """The level on even dates. The response also on the solution's own, and between those."""
    even, own = np.linspace(0, horizon, series.MESH_DATES), solution[TIME].to_numpy()
    middles = (own[1:] + own[:-1])[np.diff(own) > SAME_DATE * horizon] / 2
    dates = np.concatenate([even, own, middles]).clip(0, horizon)
    right = exact(dates)
    gaps, variable = series.at(solution, name, dates) - right, solution[name]
    size, level = (float(np.sqrt(np.mean(x[: even.size] ** 2))) for x in (right, gaps))
    stated = _stated(variable, "relative_uncertainty") * series.size_of(solution, name)
    response = float(np.ptp(gaps) / np.ptp(right))
    return {
        name: Errors(level / size, stated / size),
        name + series.RESPONSE: Errors(response, _stated(variable, "response_uncertainty")),
    }


def errors_of(solution: xr.Dataset, known: Known) -> dict[str, Errors]:
    """For each known quantity. One that the solution lacks is `MISSING`."""
    solution, found = _with_distribution_function(solution), dict[str, Errors]()
    for name, exact in known.all_fields.items():
        if name in solution:
            found[name] = _of_field(solution, name, exact, known)
    for name, right in known.scalars.items():
        if name in solution:
            found[name] = _of_scalar(solution[name], right)
    for name, point in known.points.items():
        if name in solution:
            found[name] = _of_scalar(solution[name], point.value)
        elif point.field in solution:
            found[name] = _of_point(solution, point)
    for name, exact in known.series.items():
        if name in solution:
            found |= _of_path(solution, name, exact, known.model.outline.box[TIME][1])
    for name, invariant in known.invariants.items():
        if errors := invariant(solution):
            found[name] = errors if states_errors(solution) else errors._replace(stated=np.nan)
    found = {
        name: x._replace(
            true=np.inf if np.isnan(x.true) else float(x.true),
            floor=x.floor + known.precision.get(name, 0.0),
        )
        for name, x in found.items()
    }
    # To leave out a moment that does not exist is right.
    finite = [name for name, x in known.scalars.items() if np.isfinite(x)]
    wanted = [*known.all_fields, *finite, *known.points, *known.series]
    return dict.fromkeys(wanted, MISSING) | found


def states_errors(solution: xr.Dataset) -> bool:
    return any(datasets.by_variable(solution, kind) for kind in reading.STATED)
