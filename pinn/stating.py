"""A PINN's own errors, in the attributes that a reference uses.

Each is the distance to a corrected solution. The audit's mesh gives that for a System, and for a
Diffusion or an Equilibrium of one or two continuous states. A Transition is trained again on fewer
dates, and Fluctuations with fewer units. Otherwise it is sought among the changes of the weights,
and in three states or more the audit's paths give the error of v.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import audit
from ..data import datasets, distances, error_maps, long_run, series
from ..models import CannotJudge, MacropinnError, Transition
from ..models.bank_equilibrium import as_equilibrium
from ..problem import lower
from ..problem.prices import statistics_read
from . import candidate
from .bank.recipe import BankRecipe
from .core import trainer
from .core.correction import Corrector
from .core.network import Weights
from .core.recipe import FAILED, BaseRecipe, Recipe
from .declared.auditing import pictures
from .declared.auditing.trained import inquiry_into
from .declared.many.recipe import ManyRecipe
from .legacy import OneNetworkRecipe, Retired
from .recipe.agents.recipe import BaseAgentsRecipe
from .recipe.dates.recipe import MORE_STEPS, BaseDatesRecipe
from .recipe.master.recipe import MasterRecipe
from .recipe.system.recipe import BaseSystemRecipe

MARGIN = 1.2
"""A correction finds most of an error, but may fall a little short."""
OF_THE_NODES = 3e-6
"""Relative: what sums over the nodes of a result can leave in a statistic, as in a fat tail."""
OF_THE_ROUGHER = MARGIN / (MORE_STEPS**2 - 1)
"""Richardson's factor, at the second order that a kink or an exit boundary may leave."""


class _Better(NamedTuple):
    """A corrected solution, and what it is to be compared with."""

    start: xr.Dataset
    corrected: xr.Dataset | None
    factor: float
    """From their distance to the error."""
    left_open: float = 0.0
    """A relative error that the equations themselves leave, and so both solutions have."""

    def field_errors(self, dataset: xr.Dataset, least: float) -> dict[str, float]:
        """A field that the corrected solution lacks may not exist, and has an infinite error."""
        gaps = {}
        if self.corrected is not None:
            gaps = distances.field_distances(self.corrected, [self.start])
        names = datasets.answer_of(dataset).fields.keys() - datasets.outline_of(dataset).states
        return {x: self.factor * (gaps[x][0] + least) if x in gaps else np.inf for x in names}

    def attach_maps(self, dataset: xr.Dataset) -> None:
        outline = datasets.outline_of(dataset)
        if self.corrected is None or outline.has_time:
            return
        for name in (x for x in outline.graded if x in outline.shown and x != outline.density):
            if name in dataset and name in self.corrected:
                error_maps.attach_difference(dataset, name, self.start, self.corrected)


def _of_a_system(
    recipe: BaseSystemRecipe | OneNetworkRecipe, weights: Any, dataset: xr.Dataset
) -> _Better:
    corrected, found, caveats, left_open = audit.system_correction(
        lower(recipe.model), recipe.candidate(weights), *recipe.finer_output(weights)
    )
    datasets.record(dataset, audit=found.to_dict())
    for caveat in caveats:
        datasets.warn_in(dataset, caveat)
    return _Better(dataset, corrected, MARGIN, left_open)


def _of_agents(recipe: BaseRecipe, weights: Any, dataset: xr.Dataset) -> _Better:
    is_bank = isinstance(recipe, BankRecipe)
    model = (
        as_equilibrium(recipe.estimated(weights))
        if isinstance(recipe, BankRecipe)
        else recipe.model
    )
    problem = recipe.problem if isinstance(recipe, BaseAgentsRecipe) else lower(model)
    own = candidate.of_recipe(recipe, weights, dataset)
    prices = {name: float(dataset[name]) for name in problem.prices}
    start, corrected, reasons, found = audit.correction(problem.at(prices), own)
    if is_bank and "mean_loans" in corrected:
        corrected["loans"] = corrected["mass"] * corrected["mean_loans"]
    datasets.record(dataset, audit=found.to_dict())
    for name, reason in reasons.items():
        dataset[name].attrs["reason"] = reason
        datasets.warn_in(dataset, f"{reason} So the PINN's {name} means nothing.")
    return _Better(start, corrected, MARGIN)


def _on_a_mesh(recipe: BaseRecipe, weights: Any, dataset: xr.Dataset) -> _Better:
    try:
        if isinstance(recipe, BaseSystemRecipe | OneNetworkRecipe):
            return _of_a_system(recipe, weights, dataset)
        return _of_agents(recipe, weights, dataset)
    except CannotJudge as error:
        datasets.warn_in(dataset, str(error))
        return _Better(dataset, None, np.inf)


def _trained_again(
    recipe: BaseDatesRecipe | MasterRecipe, weights: Any, dataset: xr.Dataset
) -> _Better:
    factor = OF_THE_ROUGHER if isinstance(recipe, BaseDatesRecipe) else MARGIN
    with suppress(MacropinnError, np.linalg.LinAlgError):
        if (rougher := recipe.rougher(weights)) is not None:
            return _Better(dataset, rougher, factor)
    return _Better(dataset, None, np.inf)


def _add_steady_states(
    recipe: BaseDatesRecipe | MasterRecipe, journey: Any, dataset: xr.Dataset
) -> None:
    """Both trainings share them, so their errors come from the audit's mesh."""
    error, own = 0.0, dict[str, float]()
    # The error of a statistic that no condition takes is its own alone.
    apart = recipe.problem.outputs.statistics.keys() - {*statistics_read(recipe.problem)}
    apart |= recipe.problem.outputs.derived.keys()
    for end, course in recipe.steady_states(journey):
        state_errors(end, course, steady := end.dataset(course))
        stated = _deciding(end, steady)
        own |= {name: max(stated[name], own.get(name, 0)) for name in apart & stated.keys()}
        error = max([error, *(x for name, x in stated.items() if name not in apart)])
    for name in map(str, dataset.data_vars.keys() - _without_a_start(recipe, dataset)):
        added = max(error, own.get(name, 0.0))
        if "relative_uncertainty" in (attributes := dataset[name].attrs):
            attributes["relative_uncertainty"] += added
        if name in datasets.series_of(dataset):
            attributes["uncertainty"] += added * series.size_of(dataset, name)
        elif not dataset[name].ndim:
            size = datasets.size_of(dataset, name, float(dataset[name]))
            attributes["uncertainty"] += max(added, own.get(name.removesuffix("_mean"), 0.0)) * size


def _without_a_start(recipe: BaseRecipe, dataset: xr.Dataset) -> set[str]:
    """If a transition needs no distribution: the variables that do not depend on one."""
    if not (isinstance(recipe, BaseDatesRecipe) and recipe.may_lack_start):
        return set()
    thresholds = (x for x in map(str, dataset.data_vars) if "_threshold" in x)
    return {"v", "exits", *recipe.problem.choices, *thresholds}


def _among_the_weights(recipe: Recipe, weights: Weights, dataset: xr.Dataset) -> _Better:
    corrector = Corrector(trainer.stream(recipe.settings.seed, trainer.CORRECT))
    with suppress(MacropinnError, np.linalg.LinAlgError):
        better = recipe.corrected(weights, corrector)
        if better and not corrector.has_failed:
            found = recipe.dataset(better)
            found.update(recipe.sharper_scalars(better, found))
            return _Better(dataset, found, MARGIN / (1 - min(corrector.left, 0.7) ** 2))
    return _Better(dataset, None, np.inf)


def _by_paths(recipe: ManyRecipe, weights: Weights, dataset: xr.Dataset) -> float:
    """The error of v."""
    try:
        inquiry = inquiry_into(recipe, weights, recipe.settings.seed)
        found = inquiry.verdict()
        pictures.attach(dataset, inquiry, found)
    except MacropinnError as error:
        cause = str(error) if isinstance(error, CannotJudge) else f"The audit failed: {error}"
        datasets.warn_in(dataset, cause)
        return np.inf
    datasets.record(dataset, audit=found.to_dict())
    return max(found.error, found.interval[1] / MARGIN)


def _state_fields(dataset: xr.Dataset, errors: Mapping[str, float]) -> None:
    """Users interpolate between the nodes. On every other node, that is four times as far off."""
    is_scattered = datasets.outline_of(dataset).is_scattered
    gaps = distances.field_distances(
        dataset, [dataset if is_scattered else distances.thinned(dataset)]
    )
    for name, error in errors.items():
        total = np.hypot(error, gaps[name][0] / 3)
        dataset[name].attrs["relative_uncertainty"] = _or_infinite(total)


def _state_numbers(dataset: xr.Dataset, better: _Better, least: float, unseen: float) -> None:
    """The scalars and the paths. `least` and `unseen` are relative errors that all of them have."""
    _, corrected, factor, _ = better
    theirs = {} if corrected is None else datasets.scalars_of(corrected)
    for name, value in datasets.scalars_of(dataset).items():
        # A threshold that is added or removed renames the others.
        kind = re.sub(r"_threshold_\d+$", "_threshold", name)
        own = [x for other, x in theirs.items() if other.startswith(kind)]
        rivals = own if kind.endswith("_threshold") else [theirs.get(name, np.inf)]
        size = datasets.size_of(dataset, name, value)
        gap = min((abs(x - value) for x in rivals), default=np.inf)
        total = max(factor * gap, unseen * size * bool(gap)) + least * size
        dataset[name].attrs["uncertainty"] = _or_infinite(total)
    for name in datasets.series_of(dataset):
        moves = np.full(3, np.inf)
        if corrected is not None:
            moves = factor * np.array(series.distance(corrected, dataset, name))
        moves += least * np.array([series.size_of(dataset, name), 1, 0])
        series.add_errors(dataset, name, series.Errors(*moves))
    for name in long_run.along_lags(dataset):
        gap = np.inf
        if corrected is not None:
            gap = np.abs(np.nan_to_num(corrected[name].values - dataset[name].values)).max()
        long_run.add_error(dataset, name, _or_infinite(factor * gap))


def _add_the_grid(recipe: BaseRecipe, dataset: xr.Dataset) -> None:
    """Statistics are read off the nodes of the result, as g_c is."""
    for name in lower(recipe.model).outputs.statistics.keys() & dataset.data_vars.keys():
        size = datasets.size_of(dataset, name, float(dataset[name]))
        error = max(dataset["g_c"].attrs["relative_uncertainty"], OF_THE_NODES)
        dataset[name].attrs["uncertainty"] += size * error


def require_determinacy(recipe: BaseRecipe) -> None:
    """Where there are many paths or none, no residual says how far off a network is."""
    if isinstance(recipe, BaseDatesRecipe | MasterRecipe) and recipe.problem.prices:
        audit.require_determinacy(recipe.problem)


def _or_infinite(error: float) -> float:
    return float(np.nan_to_num(error, True, np.inf, np.inf))


def state_errors(recipe: BaseRecipe, weights: Any, dataset: xr.Dataset) -> None:
    """An error that cannot be told is infinite."""
    if not recipe.states_errors:
        return
    if candidate.is_for_the_mesh(recipe.model):
        better, by_paths = _on_a_mesh(recipe, weights, dataset), None
    elif isinstance(recipe, BaseDatesRecipe | MasterRecipe):
        better, by_paths = _trained_again(recipe, weights, dataset), None
    else:
        assert isinstance(recipe, Recipe)
        better = _among_the_weights(recipe, weights, dataset)
        by_paths = _by_paths(recipe, weights, dataset) if isinstance(recipe, ManyRecipe) else None
    least = recipe.least_error + better.left_open
    errors, unseen = better.field_errors(dataset, least), 0.0
    if by_paths is None:
        better.attach_maps(dataset)
    else:
        is_known = (own := errors["v"]) < np.inf
        # What the paths alone see, as the cut of a range, moves all the rest too.
        unseen = max(by_paths - 3 * own, 0) if is_known else 0.0
        errors = {name: max(x, unseen) for name, x in errors.items()}
        errors["v"] = by_paths
    _state_fields(dataset, errors)
    _state_numbers(dataset, better, least, unseen)
    for name in () if recipe.reads_between_dates else datasets.series_of(dataset):
        series.add_errors(dataset, name, series.of_interpolation(dataset, name))
    if isinstance(recipe, BaseAgentsRecipe | BaseSystemRecipe):
        _add_the_grid(recipe, dataset)
    if isinstance(recipe, BaseDatesRecipe | MasterRecipe):
        _add_steady_states(recipe, weights, dataset)
    recipe.add_other_errors(weights, dataset)


def _deciding(recipe: BaseRecipe, dataset: xr.Dataset) -> dict[str, float]:
    """The stated errors that can fail a result.

    That of a moment that is truly infinite cannot. Nor can that of a control, which may be zero
    everywhere, or of g, which may be infinite at an end: v and g_c stand for them. Nor can a
    distribution that a transition did not ask for.
    """
    infinite = [x for x in datasets.scalars_of(dataset) if "reason" in dataset[x].attrs]
    left_out = {*infinite, *lower(candidate.as_declared(recipe.model)).choices, "g"}
    stated = distances.graded(dataset)
    return {
        x: stated[x]
        for x in (_without_a_start(recipe, dataset) or stated.keys()) - left_out
        if x in stated
    }


def too_far_off(recipe: BaseRecipe, dataset: xr.Dataset) -> str:
    """A list of those that do. An earlier recipe's transition keeps the test that it passed."""
    if isinstance(recipe, Retired) and isinstance(recipe.model, Transition):
        return ""
    deciding = set(_deciding(recipe, dataset))
    return distances.above(dataset, FAILED, distances.graded(dataset).keys() - deciding)


def unjudged(dataset: xr.Dataset) -> str:
    """Why the audit gave no errors, if it did not."""
    warnings = datasets.recorded(dataset, "warnings") or []
    return next((x for x in warnings if x.startswith(audit.OPENING)), "")
