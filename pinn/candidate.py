"""Networks, as the plain functions that the audit's meshes read."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from .. import audit
from ..data import datasets, series
from ..models import (
    Bank,
    Diffusion,
    Equilibrium,
    InputError,
    Model,
    System,
)
from ..models.as_declarations import as_declared
from ..models.contract import TIME
from ..models.errors import listed
from ..models.moments import on_nodes
from ..problem import Problem, lower
from ..problem.system.equations import Equations
from .bank.recipe import BankRecipe
from .core.recipe import BaseRecipe, to_numpy
from .declared.auditing.candidates import Columns
from .declared.scattered.derivatives import Pairs, Smooth
from .recipe.agents.recipe import AgentsRecipe
from .recipe.patches.recipe import PatchRecipe


def is_for_the_mesh(model: Model) -> bool:
    if isinstance(model, Diffusion | Equilibrium):
        return not model.outline.is_scattered and audit.covers(lower(model))
    return isinstance(model, System | Bank)


def _on_axes(
    recipe: BaseRecipe, weights: Any, problem: Problem, more: Mapping[str, float], *axes: np.ndarray
) -> dict[str, np.ndarray]:
    """The fields that `Run.evaluate` gives. `more` has any time."""
    points = on_nodes(dict(zip(problem.states, axes, strict=True)) | problem.regimes)
    shape = points[problem.states[0]].shape
    points = {**points, **{name: np.full(shape, x) for name, x in more.items()}}
    fields = recipe.fields(weights, [points[name].ravel() for name in problem.outline.states])
    return {name: to_numpy(each).reshape(shape) for name, each in fields.items()}


def of_a_transition(recipe: BaseRecipe, weights: Any, dataset: xr.Dataset) -> audit.Dated:
    """`dataset` is the result of these weights."""
    problem = lower(recipe.model)

    def prices(t: float) -> dict[str, float]:
        return {x: float(series.at(dataset, x, np.array([t]))[0]) for x in problem.prices}

    def at(t: float) -> audit.Candidate:
        fields = partial(_on_axes, recipe, weights, problem, {TIME: t})
        return audit.Candidate(fields).without_density()

    return audit.Dated(at, prices)


def of_unknowns(recipe: BaseRecipe, weights: Any, problem: Problem) -> audit.SystemCandidate:
    """From a recipe of its own that gives a system's unknowns by name, in one state."""
    equations, learned = Equations(problem), recipe.learned(weights)
    numbers = {name: learned[name] for name, x in problem.fields.items() if not x.axes}

    def values_on(axes: Sequence[np.ndarray]) -> np.ndarray:
        x = equations.points(axes, {}, numbers)[state := problem.states[0]]
        fields = recipe.fields(weights, [x.clip(*recipe.box(weights)[state])])
        return np.array([to_numpy(fields[name]) for name in equations.unknowns])

    return audit.SystemCandidate(values_on, numbers)


def of_recipe(recipe: BaseRecipe, weights: Any, dataset: xr.Dataset) -> audit.Candidate:
    """`dataset` is the result of these weights."""
    problem = lower(as_declared(recipe.model))
    at = partial(_on_axes, recipe, weights, problem, {})
    box = [recipe.box(weights)[state] for state in problem.states]
    if isinstance(recipe, PatchRecipe):
        edges = [x.edges for x in recipe.solution(weights).networks.pieces]
        return audit.Candidate(partial(recipe.on_axes, weights), box=box, edges=edges)
    if isinstance(recipe, BankRecipe):
        wall = partial(recipe.on_the_wall, weights)
        return audit.Candidate(lambda e, z: at(e, z) | {"mass_at_e_max": wall(z)[None]}, box=box)
    scalars = datasets.scalars_of(dataset)
    kinds = tuple(
        f"{x}_threshold" for x in ("exit", *(each.name for each in problem.process.actions))
    )
    thresholds = [x for name, x in scalars.items() if name.startswith(kinds)]
    if problem.process.landing:
        assert isinstance(recipe, AgentsRecipe)
        thresholds += recipe.solution(weights).points_of_return()
    return audit.Candidate(at, recipe.atoms(weights), thresholds, box)


def of_function(function: Smooth, problem: Problem, pairs: Pairs) -> audit.Candidate:
    """From v alone, whose second derivatives are those of these pairs of states."""
    regimes = [x.size for x in problem.regimes.values()]

    def at(*axes: np.ndarray) -> dict[str, np.ndarray]:
        x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        value, first, second = function(x.reshape(-1, len(axes)), 2)
        found = {"v": value} | {problem.derivative(k): first[..., k] for k in range(len(axes))}
        found |= {problem.derivative(*pair): second[..., k] for k, pair in enumerate(pairs)}
        return {name: each.T.reshape(*x.shape[:-1], *regimes) for name, each in found.items()}

    return audit.Candidate(at)


def of_columns(
    function: Callable[[Tensor], Any], problem: Problem, numbers: Mapping[str, float]
) -> audit.SystemCandidate:
    """From a function with a column for each of a system's unknowns."""
    equations = Equations(problem)
    if not (equations.widths(numbers) > 0).all():
        raise InputError(f"At {listed(numbers)}, the range of a state is empty.")

    def points_on(axes: Sequence[np.ndarray]) -> np.ndarray:
        named = equations.points(np.ix_(*axes), {}, numbers)
        return np.stack([named[state].ravel() for state in problem.states], axis=1)

    middle = points_on([np.full(1, 0.5)] * equations.count)
    columns = Columns(function, middle.repeat(3, axis=0), len(equations.unknowns))

    def values_on(axes: Sequence[np.ndarray]) -> np.ndarray:
        return columns.at(points_on(axes)).T.reshape(-1, *(x.size for x in axes))

    return audit.SystemCandidate(values_on, numbers)
