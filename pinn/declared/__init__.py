"""The recipes of declared models."""

from functools import partial

from ...models import Diffusion, Equilibrium, InputError, System, Transition
from ...problem.landmarks import landmarks_of
from ...problem.lowering import as_declared
from ..core.recipe import BaseRecipe, Recipe
from ..core.settings import Settings
from ..core.unknowns import Unknowns
from ..recipe.agents.recipe import AgentsRecipe
from ..recipe.dates.recipe import DatesRecipe
from ..recipe.patches.over_time.recipe import PatchDatesRecipe
from ..recipe.patches.recipe import PatchRecipe
from ..recipe.system.recipe import SystemRecipe
from .base import DeclaredRecipe
from .box.recipe import BoxRecipe
from .clearing import ClearingRecipe
from .general.recipe import GeneralRecipe
from .line.process import Process
from .line.recipe import LineRecipe
from .many.recipe import MOST_STATES, ManyRecipe
from .plane.recipe import PlaneRecipe
from .system.recipe import OneNetworkRecipe
from .transition.recipe import TransitionRecipe

__all__ = ["of_form", "recipe"]


def _for_agents(
    model: Diffusion, settings: Settings, unknowns: Unknowns, is_priced: bool
) -> DeclaredRecipe:
    """With prices, the recipe must be one that goes on from its networks at the last prices."""
    marks = landmarks_of(as_declared(model), thorough=not is_priced)
    if not model.is_plain:
        return GeneralRecipe(model, marks, settings, unknowns)
    processes = [
        Process(model, state, each) for state, each in zip(model.states, marks, strict=True)
    ]
    if all(process.marks.diffuses and process.diffuses() for process in processes):
        if len(processes) == 1:
            return LineRecipe(processes[0], settings, unknowns)
        if model.exit_value is None and model.entry is None and not is_priced:
            return PlaneRecipe(processes, settings, unknowns)
    if is_priced or model.atoms or model.cut_ends:
        return GeneralRecipe(model, marks, settings, unknowns)
    return BoxRecipe(model, settings, unknowns)


def _is_for_paths(model: Diffusion) -> bool:
    """Whether points along paths serve better than a box, which alone can give a density."""
    count = len(model.continuous)
    is_loose = bool(model.escapes) and model.exit_value is None
    return count > MOST_STATES or model.has_steep_cut or (count > 1 and is_loose)


def recipe(model: Diffusion | Equilibrium, settings: Settings, unknowns: Unknowns) -> BaseRecipe:
    """The recipe that suits the model."""
    if len(model.outline.continuous) == 1:
        return AgentsRecipe(model, settings, unknowns)
    if len(model.outline.continuous) == 2 and not model.outline.is_scattered:
        return PatchRecipe(model, settings, unknowns)
    return _staged(model, settings, unknowns)


def for_a_system(model: System, settings: Settings, unknowns: Unknowns) -> BaseRecipe:
    return (SystemRecipe if len(model.states) == 1 else OneNetworkRecipe)(model, settings, unknowns)


def for_a_transition(model: Transition, settings: Settings, unknowns: Unknowns) -> BaseRecipe:
    make = {1: DatesRecipe, 2: PatchDatesRecipe}.get(len(model.agents.continuous), TransitionRecipe)
    return make(model, settings, unknowns)


def of_form(form: str, present: BaseRecipe) -> BaseRecipe:
    """The recipe for the same run that a checkpoint of another form belongs to."""
    model, settings, unknowns = present.model, present.settings, present.unknowns
    if isinstance(model, System):
        return OneNetworkRecipe(model, settings, unknowns)
    if isinstance(model, Transition):
        return TransitionRecipe(model, settings, unknowns)
    if not isinstance(model, Diffusion | Equilibrium):
        return present.in_form(form)
    if form == BoxRecipe.form and isinstance(model, Diffusion):
        return BoxRecipe(model, settings, unknowns)
    return _staged(model, settings, unknowns)


def _staged(model: Diffusion | Equilibrium, settings: Settings, unknowns: Unknowns) -> Recipe:
    make = partial(_for_agents, settings=settings, unknowns=unknowns)
    if isinstance(model, Diffusion):
        if _is_for_paths(model):
            return ManyRecipe(model, settings, unknowns)
        return make(model, is_priced=False)
    if len(model.agents.continuous) > MOST_STATES:
        raise InputError(
            f"The PINN finds a density, and so prices, in at most {MOST_STATES} continuous states. "
            "Solve this Equilibrium classically, or its agents at given prices."
        )
    return ClearingRecipe(model, settings, unknowns, partial(make, is_priced=True))
