"""The recipes of declared models."""

from ...models import Diffusion
from ...models.declared.landmarks import landmarks_of
from ..core.recipe import Recipe
from ..core.settings import Settings
from ..core.unknowns import Unknowns
from .box.recipe import BoxRecipe
from .line.process import Process
from .line.recipe import LineRecipe
from .plane.recipe import PlaneRecipe

__all__ = ["recipe"]


def recipe(model: Diffusion, settings: Settings, unknowns: Unknowns) -> Recipe:
    """The recipe that suits the model."""
    pairs = zip(model.states, landmarks_of(model), strict=True)
    processes = [Process(model, state, marks) for state, marks in pairs]
    if all(process.marks.diffuses and process.diffuses() for process in processes):
        if len(processes) == 1:
            return LineRecipe(processes[0], settings, unknowns)
        if model.exit_value is None and model.entry is None:
            return PlaneRecipe(processes, settings, unknowns)
    return BoxRecipe(model, settings, unknowns)
