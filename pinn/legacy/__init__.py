"""The networks of earlier recipes, which their checkpoints still give values and residuals with.

Nothing here trains. A run that is to go on is handed to the present recipe, and keeps its history.
"""

from functools import partial

from ...models import Diffusion, Equilibrium, System, Transition
from ...problem.landmarks import landmarks_of
from ...problem.lowering import as_declared
from ..core.settings import Settings
from ..core.unknowns import Unknowns
from .base import DeclaredRecipe, Retired
from .box.recipe import BoxRecipe
from .clearing import ClearingRecipe
from .general.recipe import GeneralRecipe
from .line.process import Process
from .line.recipe import LineRecipe
from .plane.recipe import PlaneRecipe
from .system.recipe import OneNetworkRecipe
from .transition.recipe import TransitionRecipe

__all__ = ["OneNetworkRecipe", "Retired", "of_form"]


def _for_agents(
    model: Diffusion, settings: Settings, unknowns: Unknowns, is_priced: bool
) -> DeclaredRecipe:
    """The recipe that such a model used to get."""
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


def of_form(
    form: str,
    model: Diffusion | Equilibrium | System | Transition,
    settings: Settings,
    unknowns: Unknowns,
) -> Retired:
    """The recipe that wrote a checkpoint of this form."""
    make = partial(_for_agents, settings=settings, unknowns=unknowns)
    if isinstance(model, System):
        return OneNetworkRecipe(model, settings, unknowns)
    if isinstance(model, Transition):
        return TransitionRecipe(model, settings, unknowns)
    if isinstance(model, Equilibrium):
        return ClearingRecipe(model, settings, unknowns, partial(make, is_priced=True))
    if form == BoxRecipe.form:
        return BoxRecipe(model, settings, unknowns)
    return make(model, is_priced=False)
