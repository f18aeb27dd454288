"""What a foreign solution's fields imply: its moments, and how much of its mass is negative."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ..data import datasets, series
from ..models import MacropinnError
from ..models.contract import TIME, Answer
from ..models.quadrature import trapezoid_weights


def negative_share(solution: xr.Dataset) -> float:
    """The negative mass of g over its positive mass."""
    answer = datasets.answer_of(solution)
    masses = np.nan_to_num(answer.fields["g"]) * trapezoid_weights(list(answer.axes.values()))
    return float(-masses[masses < 0].sum() / (masses[masses > 0].sum() or np.inf))


def _mpcs(
    solution: xr.Dataset, implied: Mapping[str, Any], lent: Mapping[str, Any]
) -> dict[str, Any]:
    """They follow from g and the controls, and need the model's own functions."""
    if "g" not in solution or {*datasets.outline_of(solution).moments} <= {*solution, *implied}:
        return {}
    from ..dynamics.distribution import implied_by_mpcs
    from ..dynamics.subject import Subject

    with suppress(MacropinnError):
        known = {name: x for name, x in {**lent, **implied}.items() if name not in solution}
        return implied_by_mpcs(Subject(solution.assign(known), None, "An MPC"))
    return {}


def scalars(solution: xr.Dataset, other: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """A solution's scalars, and notes on how they were found. `other` may lend its prices."""
    stated = datasets.scalars_of(solution)
    if solution.attrs.get("method") != "foreign":
        return stated, []
    if (model := datasets.described(solution)).outline.has_time:
        return stated, []
    with np.errstate(all="ignore"):
        found, notes = model.implied_scalars(
            datasets.answer_of(solution), datasets.scalars_of(other)
        )
    for state, end in model.outline.free_ends.items():
        if end not in stated and not solution.attrs.get("evaluated"):
            found[end] = float(solution[state][-1])
            notes.append(f"Its last {state} is taken as its {end}.")
    found |= {
        k: x
        for k, x in _mpcs(solution, {**found}, datasets.scalars_of(other)).items()
        if k not in found
    }
    return stated | {name: float(x) for name, x in found.items() if np.isfinite(x)}, notes


def _at_date(solution: xr.Dataset, k: int) -> Answer:
    (_, dates), *axes = (answer := datasets.answer_of(solution)).axes.items()
    known = {name: float(x[k]) for name, x in answer.series.items()} | {TIME: float(dates[k])}
    return Answer(dict(axes), {name: x[k] for name, x in answer.fields.items()}, known)


def with_series(solution: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """A foreign solution over time, with the paths that its fields imply and it does not give."""
    if solution.attrs.get("method") != "foreign" or not datasets.outline_of(solution).has_time:
        return solution
    model, dates = datasets.described(solution), solution[TIME].to_numpy()
    lent = {name: series.at(other, name, dates) for name in datasets.series_of(other)}
    found = []
    for k in np.flatnonzero(inside := (dates >= 0) & (dates <= model.outline.box[TIME][1])):
        borrowed = {name: x[k] for name, x in lent.items() if np.isfinite(x[k])}
        with np.errstate(all="ignore"):
            found.append(model.implied_scalars(_at_date(solution, int(k)), borrowed)[0])
    implied = {
        name: np.full(dates.size, np.nan) for x in found for name in x if name not in solution
    }
    for name, values in implied.items():
        values[inside] = [x.get(name, np.nan) for x in found]
    solution = solution.assign({name: (TIME, x) for name, x in implied.items()})
    mpcs = (
        _mpcs(solution, {}, {name: (TIME, x) for name, x in lent.items()}) if inside.all() else {}
    )
    return solution.assign({name: (TIME, x) for name, x in mpcs.items() if name not in solution})
