"""From a recipe and its weights to a module."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...models import InputError, System
from ...models.as_declarations import as_declared
from ...models.moments import on_nodes
from ...problem import Problem, lower
from ..bank.recipe import BankRecipe
from ..core.recipe import BaseRecipe, to_numpy
from ..declared.many.recipe import ManyRecipe
from ..recipe.agents.recipe import AgentsRecipe
from ..recipe.agents.value import Value
from ..recipe.dates.line_output import History
from ..recipe.dates.recipe import BaseDatesRecipe
from ..recipe.master.recipe import MasterRecipe
from ..recipe.patches import output
from ..recipe.patches.over_time.output import PatchHistory
from ..recipe.patches.recipe import PatchRecipe
from ..recipe.patches.system.recipe import PlaneRecipe
from ..recipe.system.line_recipe import SystemRecipe
from .bank import BankNetworks
from .exits import AtLeast, ExitOnALine, ExitOnPatches, exit_value, has_exit
from .fitting import fitted
from .many import Wide
from .pieces import EndPiece, Line, Patches, PatchUnits
from .solution import Dates, Density, Solution


class _OnTheUnitBox(nn.Module):
    """A system's networks take each state as a share of its range."""

    ends: Tensor

    def __init__(self, network: nn.Module, box: Sequence[tuple[float, float]]) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("ends", torch.tensor(np.transpose(box).astype(float)))

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        return self.network((x - self.ends[0]) / (self.ends[1] - self.ends[0]), date)


def _v_on_a_line(values: Sequence[Value], problems: Sequence[Problem]) -> nn.Module:
    v = Line([x.networks for x in values])
    return ExitOnALine(v, values, problems) if has_exit(problems[0]) else v


def _in_one_state(recipe: AgentsRecipe, course: Any) -> list[nn.Module]:
    solution = recipe.solution(course)
    parts = [_v_on_a_line([solution.value], [solution.problem])]
    if solution.density:
        networks = solution.density.networks
        g = networks._replace(output=solution.population.outputs.g @ networks.output)
        cells = {side: solution.cell(side) for side in (0, 1)}
        ends = [EndPiece(side, x[0], x[1] - 1) for side, x in cells.items() if x]
        parts.append(Density(Line([g], ends), recipe.mass_ratio(course)))
    return parts


def _on_patches(solution: output.Solution, by_date: Sequence[np.ndarray]) -> Patches:
    values, networks = np.array(by_date), solution.networks
    units = PatchUnits(networks.units)
    return Patches(networks.pieces, units, values.reshape(*values.shape[:3], -1))


def _v_on_patches(by_date: Sequence[output.Solution]) -> nn.Module:
    v = _on_patches(by_date[0], [x.networks.v for x in by_date])
    return ExitOnPatches(v, by_date) if has_exit(by_date[0].problem) else v


def _in_two_states(recipe: PatchRecipe, course: Any) -> list[nn.Module]:
    solution = recipe.solution(course)
    if solution.masses is None:
        return [_v_on_patches([solution])]
    g = _on_patches(solution, [solution.parts.spread / solution.grid.weights])
    return [_v_on_patches([solution]), Density(g, recipe.mass_ratio(course))]


def _over_time(recipe: BaseDatesRecipe, journey: Any) -> Solution:
    history = recipe.history(journey)
    places = range(history.calendar.dates.size)
    if isinstance(history, PatchHistory):
        v = _v_on_patches([history.with_own_v(k) for k in places])
    else:
        assert isinstance(history, History)
        problems = [x.problem for x in history.solutions]
        v = _v_on_a_line([history.value_at(k) for k in places], problems)
    return Solution(recipe.model.outline, ["v"], [v], Dates(history.calendar))


def _of_a_system(recipe: SystemRecipe | PlaneRecipe, search: Any) -> nn.Module:
    own = search.functions.networks
    network: nn.Module
    if isinstance(recipe, SystemRecipe):
        network = Line([own])
    else:
        network = Patches(own.pieces, PatchUnits(own.units), np.moveaxis(own.output, 0, -1)[None])
    return _OnTheUnitBox(network, list(recipe.box(search).values()))


def _in_many_states(recipe: ManyRecipe, weights: Any) -> nn.Module:
    v, problem = Wide(recipe, weights), lower(recipe.model)
    return AtLeast(v, exit_value([problem])) if has_exit(problem) else v


def _refitted(recipe: BaseRecipe, weights: Any, fields: Sequence[str]) -> nn.Module:
    """For `bs`, whose theta_hat is an integral of a network, and for all earlier recipes."""
    outline, box = recipe.model.outline, recipe.box(weights)
    continuous = [x for x in outline.states if x not in outline.regimes]
    regimes = {name: np.array(x, float) for name, x in outline.regimes.items()}

    def on_a_grid(axes: Sequence[np.ndarray]) -> np.ndarray:
        points = on_nodes(dict(zip(continuous, axes, strict=True)) | regimes)
        found = recipe.fields(weights, [points[x].ravel() for x in outline.states])
        shape = *(x.size for x in axes), -1
        return np.concatenate([to_numpy(found[x]).reshape(shape) for x in fields], -1)

    return fitted(on_a_grid, [box[x] for x in continuous])


def columns_of(model: Any) -> list[str]:
    """The functions that a network of this model gives, apart from any density."""
    declared = as_declared(model)
    return list(declared.unknowns) if isinstance(declared, System) else ["v"]


def module_of(recipe: BaseRecipe, weights: Any) -> Solution:
    if isinstance(recipe, MasterRecipe):
        raise InputError(
            "Under aggregate risk v depends on the whole distribution, which no module of the "
            "states can hold. Use the run's evaluate, which follows its history of shocks."
        )
    if isinstance(recipe, BaseDatesRecipe):
        return _over_time(recipe, weights)
    fields, scalars = columns_of(recipe.model), recipe.learned(weights)
    if isinstance(recipe, AgentsRecipe):
        parts = _in_one_state(recipe, weights)
        fields, scalars = ["v", "g"][: len(parts)], recipe.prices(weights)
    elif isinstance(recipe, PatchRecipe):
        parts = _in_two_states(recipe, weights)
        fields, scalars = ["v", "g"][: len(parts)], recipe.prices(weights)
    elif isinstance(recipe, SystemRecipe | PlaneRecipe):
        parts = [_of_a_system(recipe, weights)]
    elif isinstance(recipe, ManyRecipe):
        parts = [_in_many_states(recipe, weights)]
    elif isinstance(recipe, BankRecipe):
        fields, scalars = ["v", "g"], scalars | {"m": recipe.scalars(weights)["m"]}
        parts = [BankNetworks(recipe, weights, scalars["m"])]
    else:
        parts = [_refitted(recipe, weights, fields)]
    module = Solution(recipe.model.outline, fields, parts)
    module.scalars = dict(scalars)
    return module
