"""Which recipe a model gets, and which one a checkpoint belongs to."""

from collections.abc import Callable
from typing import Any

from ..models import Diffusion, Equilibrium, InputError, Model, System, Transition, idle_state
from ..models.contract import require_model
from ..models.errors import require_choice
from . import legacy
from .bank.paper import BankPaperRecipe
from .bank.recipe import BankRecipe
from .bs.paper import BsPaperRecipe
from .bs.recipe import BsRecipe
from .core import environment
from .core.recipe import BaseRecipe
from .core.settings import Settings
from .core.unknowns import Unknowns
from .declared.many.recipe import ManyRecipe
from .recipe.agents.recipe import AgentsRecipe
from .recipe.dates.recipe import DatesRecipe
from .recipe.master.recipe import MasterRecipe
from .recipe.patches.over_time.recipe import PatchDatesRecipe
from .recipe.patches.recipe import PatchRecipe
from .recipe.patches.system.recipe import PlaneRecipe
from .recipe.system.line_recipe import SystemRecipe

Maker = Callable[[Any, Settings, Unknowns], BaseRecipe]


def require_no_jumps(model: Diffusion) -> None:
    """For the one network of three states or more, and for its audit."""
    if model.jumps:
        raise InputError(
            "The PINN and its audit take jumps, impulses and pushes in at most two continuous "
            "states. Solve this model classically."
        )


def _for_agents(
    model: Diffusion | Equilibrium, settings: Settings, unknowns: Unknowns
) -> BaseRecipe:
    if (count := len(model.outline.continuous)) <= 2:
        return (AgentsRecipe if count == 1 else PatchRecipe)(model, settings, unknowns)
    if isinstance(model, Diffusion):
        require_no_jumps(model)
        return ManyRecipe(model, settings, unknowns)
    raise InputError(
        "The PINN finds a density, and so prices, in at most 2 continuous states. "
        "Solve this Equilibrium classically, or its agents at given prices."
    )


def _for_a_system(model: System, settings: Settings, unknowns: Unknowns) -> BaseRecipe:
    return (SystemRecipe if len(model.states) == 1 else PlaneRecipe)(model, settings, unknowns)


def _for_a_transition(model: Transition, settings: Settings, unknowns: Unknowns) -> BaseRecipe:
    if (count := len(model.agents.continuous)) > 2:
        raise InputError(
            "The PINN follows a Transition in at most two continuous states. Solve this one "
            "classically."
        )
    return (DatesRecipe if count == 1 else PatchDatesRecipe)(model, settings, unknowns)


RECIPES: dict[str, dict[str, Maker]] = {
    "bank": {"default": BankRecipe, "paper": BankPaperRecipe},
    "bs": {"default": BsRecipe, "paper": BsPaperRecipe},
    "diffusion": {"default": _for_agents},
    "equilibrium": {"default": _for_agents},
    "fluctuations": {"default": MasterRecipe},
    "system": {"default": _for_a_system},
    "transition": {"default": _for_a_transition},
}
"""By the kind of model, and then by name."""


def recipe_for(model: Model, settings: Settings) -> Maker:
    require_model(model)
    require_choice("kind of model", model.kind, RECIPES)
    model.require_solvable()
    idle_state.refuse_if_needed(model, "A Run")
    environment.require_device(settings.device)
    if settings.recipe not in RECIPES[model.kind]:
        kinds = " and ".join(kind for kind, named in RECIPES.items() if settings.recipe in named)
        raise InputError(
            f"The {settings.recipe} has recipes for {kinds} only. Use the default recipe."
        )
    return RECIPES[model.kind][settings.recipe]


def of_form(form: str, present: BaseRecipe) -> BaseRecipe:
    """The recipe for the same run that a checkpoint of another form belongs to."""
    given = (model := present.model), present.settings, present.unknowns
    if isinstance(model, Diffusion) and form == ManyRecipe.form:
        return ManyRecipe(*given)
    if isinstance(model, Diffusion | Equilibrium | System | Transition):
        return legacy.of_form(form, *given)
    return present.in_form(form)
