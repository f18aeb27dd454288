"""A PINN's own errors, in the attributes that a reference uses.

That of a Diffusion's v comes from the audit. The others are the distance to the solution that the
linearised equations correct it to.
"""

from contextlib import suppress

import numpy as np
import xarray as xr

from ..data import datasets, distances, error_maps, series
from ..models import CannotJudge, MacropinnError
from .core import trainer
from .core.correction import Corrector
from .core.network import Weights
from .core.recipe import Recipe
from .declared.auditing import pictures
from .declared.auditing.trained import inquiry_into

MARGIN = 1.2
"""The correction finds the smooth part of an error, and so falls a little short."""


def _corrected(recipe: Recipe, weights: Weights) -> tuple[xr.Dataset | None, float]:
    """The better solution, and the factor from the distance to it to the error."""
    corrector = Corrector(trainer.stream(recipe.settings.seed, trainer.CORRECT))
    with suppress(MacropinnError, np.linalg.LinAlgError):
        better = recipe.corrected(weights, corrector)
        if better and not corrector.has_failed:
            found = recipe.dataset(better)
            found.update(recipe.sharper_scalars(better, found))
            return found, MARGIN / (1 - min(corrector.left, 0.7) ** 2)
    return None, np.inf


def _audited(recipe: Recipe, weights: Weights, dataset: xr.Dataset) -> float | None:
    """The error of v, or None if the audit does not cover the model."""
    try:
        if not (inquiry := inquiry_into(recipe, weights, recipe.settings.seed)):
            return None
        found = inquiry.verdict()
        pictures.attach(dataset, inquiry, found)
    except MacropinnError as error:
        cause = str(error) if isinstance(error, CannotJudge) else f"The audit failed: {error}"
        datasets.warn_in(dataset, cause)
        return np.inf
    datasets.record(dataset, audit=found.to_dict())
    return max(found.error, found.interval[1] / MARGIN)


def state_errors(recipe: Recipe, weights: Weights, dataset: xr.Dataset) -> None:
    """An error that cannot be told is infinite."""
    if not recipe.states_errors:
        return
    outline, (better, factor) = datasets.outline_of(dataset), _corrected(recipe, weights)
    # Users interpolate between the nodes.
    sparse = dataset if outline.is_scattered else distances.thinned(dataset)
    gaps = distances.field_distances(dataset, [sparse, dataset if better is None else better])
    gaps = {name: x for name, x in gaps.items() if name not in outline.states}
    errors = {name: factor * (x[1] + recipe.least_error) for name, x in gaps.items()}
    unseen = 0.0
    if (audited := _audited(recipe, weights, dataset)) is not None:
        # What the audit alone sees, as the cut of a range, moves all the rest too.
        unseen = max(audited - 3 * errors["v"], 0) if errors["v"] < np.inf else 0.0
        errors = {name: max(x, unseen) for name, x in errors.items()}
        has_moved = recipe.finds_prices and better is not None
        errors["v"] = max(audited, gaps["v"][1] * has_moved)
    elif better is not None and not outline.has_time:
        for name in outline.graded:
            if (
                name in dataset
                and name in better
                and name in outline.shown
                and name != outline.density
            ):
                error_maps.attach_difference(dataset, name, better)
    for name, error in errors.items():
        total = np.hypot(error, gaps[name][0] / 3)
        dataset[name].attrs["relative_uncertainty"] = float(
            np.nan_to_num(total, True, np.inf, np.inf)
        )
    theirs = {} if better is None else datasets.scalars_of(better)
    for name, value in datasets.scalars_of(dataset).items():
        size, gap = datasets.size_of(dataset, name, value), abs(theirs.get(name, np.inf) - value)
        total = max(factor * gap, unseen * size * bool(gap)) + recipe.least_error * size
        dataset[name].attrs["uncertainty"] = float(np.nan_to_num(total, True, np.inf, np.inf))
    for name in datasets.series_of(dataset):
        moves = np.full(3, np.inf)
        if better is not None:
            moves = factor * np.array(series.distance(better, dataset, name))
        least = recipe.least_error * np.array([series.size_of(dataset, name), 1, 0])
        moves += least + series.of_interpolation(dataset, name)
        series.add_errors(dataset, name, series.Errors(*moves))
    recipe.add_other_errors(weights, dataset)
