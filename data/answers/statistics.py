"""Moments beyond means: statistics of a variable's distribution, and functions of other scalars."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from ...models import Quantile
from ...models.moments import Beside, require_finite, values_of
from ...models.statistics import Law
from ...problem.form import Problem
from .. import datasets

NUDGE = 1e-4
"""Relative, for a derived moment's slopes."""


def variable_of(
    problem: Problem, name: str, beside: Beside, masses: np.ndarray, given: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A statistic's, at the nodes. `given` are the fields that it may read."""
    integrand = problem.integrand(problem.outputs.statistics[name][1])
    return values_of(integrand, beside, masses, given, problem.outputs.atoms.values())


def laws_of(
    problem: Problem,
    beside: Beside,
    masses: np.ndarray,
    given: Mapping[str, np.ndarray],
    names: Collection[str] | None = None,
    means: Mapping[str, float] = {},
) -> dict[str, Law]:
    """Of the variable of each statistic but the MPCs, by default of all.

    `means` has, by statistic, any mean that takes in a tail beyond the nodes.
    """
    outputs, laws = problem.outputs, {}
    for name in (x for x in outputs.statistics if x not in outputs.mpcs):
        if names is None or name in names:
            values = variable_of(problem, name, beside, masses, given)
            require_finite(name, values, values, beside)
            laws[name] = Law(beside.axes, values, masses, outputs.atoms.values(), means.get(name))
    return laws


def of_laws(problem: Problem, laws: Mapping[str, Law]) -> dict[str, float]:
    return {name: law.of(problem.outputs.statistics[name][0]) for name, law in laws.items()}


def spreads_of(laws: Mapping[str, Law], problem: Problem) -> dict[str, float]:
    """What each statistic's error is relative to near zero. For a share, that is the whole."""
    found = dict.fromkeys(problem.outputs.statistics, 1.0)
    for name, law in laws.items():
        if isinstance(problem.outputs.statistics[name][0], Quantile):
            found[name] = float(law.shares @ np.abs(law.values - law.mean))
    return found


def reasons_of(problem: Problem, laws: Mapping[str, Law]) -> dict[str, str]:
    """Why a statistic has no value."""
    found = {}
    for name, law in laws.items():
        statistic = problem.outputs.statistics[name][0]
        if not (law.has_shares or isinstance(statistic, Quantile)):
            found[name] = (
                f"{name} has no value, since the mean of {statistic.variable} is not positive."
            )
    return found


def derived(problem: Problem, scalars: Mapping[str, float]) -> dict[str, float]:
    """The moments that are functions of these scalars."""
    given = {name: np.array(x) for name, x in scalars.items() if name not in problem.values}
    with np.errstate(all="ignore"):
        return {
            name: float(problem.evaluate(x, given))
            for name, x in problem.outputs.derived.items()
            if x.reads <= given.keys() | problem.values.keys()
        }


def errors_of_derived(
    problem: Problem, scalars: Mapping[str, float], errors: Mapping[str, float]
) -> dict[str, float]:
    """To first order, if the errors of the scalars that each takes all go the worst way."""
    usual = derived(problem, scalars)
    found = dict.fromkeys(usual, 0.0)
    for read in errors.keys() & set().union(*(x.reads for x in problem.outputs.derived.values())):
        moved = {**scalars, read: scalars[read] + NUDGE * errors[read]}
        for name, x in derived(problem, moved).items():
            found[name] += np.nan_to_num(abs(x - usual[name]) / NUDGE, posinf=0)
    return found


def spreads_of_derived(
    problem: Problem, scalars: Mapping[str, float], spreads: Mapping[str, float]
) -> dict[str, float]:
    """The size of each one's terms, which may cancel, or be near zero beside their `spreads`."""
    sizes = {name: max(abs(x), spreads.get(name, 0.0)) for name, x in scalars.items()}
    return errors_of_derived(problem, scalars, sizes)


def state_derived(problem: Problem, dataset: xr.Dataset) -> None:
    """Refinement alone does not show what they inherit from the cuts and the tails."""
    known = datasets.scalars_of(dataset), datasets.uncertainty_of(dataset)
    for name, error in errors_of_derived(problem, *known).items():
        stated = dataset.variables[name].attrs
        stated["uncertainty"] = max(stated["uncertainty"], error)
