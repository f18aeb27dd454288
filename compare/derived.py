"""What a foreign solution's fields imply: its moments, and how much of its mass is negative."""

import numpy as np
import xarray as xr

from ..data import datasets
from ..models.quadrature import trapezoid_weights


def negative_share(solution: xr.Dataset) -> float:
    """The negative mass of g over its positive mass."""
    answer = datasets.answer_of(solution)
    masses = np.nan_to_num(answer.fields["g"]) * trapezoid_weights(list(answer.axes.values()))
    return float(-masses[masses < 0].sum() / (masses[masses > 0].sum() or np.inf))


def scalars(solution: xr.Dataset, other: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """A solution's scalars, and notes on how they were found. `other` may lend its prices."""
    stated = datasets.scalars_of(solution)
    if solution.attrs.get("method") != "foreign":
        return stated, []
    model = datasets.described(solution)
    with np.errstate(all="ignore"):
        found, notes = model.implied_scalars(
            datasets.answer_of(solution), datasets.scalars_of(other)
        )
    for state, end in model.outline.free_ends.items():
        if end not in stated and not solution.attrs.get("evaluated"):
            found[end] = float(solution[state][-1])
            notes.append(f"Its last {state} is taken as its {end}.")
    return stated | {name: float(x) for name, x in found.items() if np.isfinite(x)}, notes
