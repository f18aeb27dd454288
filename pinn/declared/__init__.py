"""The recipes of declared models."""

from ...models import Diffusion
from ...models.landmarks import landmarks_of
from ..recipe import Recipe
from ..settings import Settings
from ..unknowns import Unknowns
from .box.recipe import BoxRecipe
from .line.process import Process
from .line.recipe import LineRecipe

__all__ = ["recipe"]


def recipe(model: Diffusion, settings: Settings, unknowns: Unknowns) -> Recipe:
    """The recipe that suits the model."""
    if len(model.states) == 1:
        process = Process(model, landmarks_of(model)[0])
        if process.diffuses():
            return LineRecipe(process, settings, unknowns)
    return BoxRecipe(model, settings, unknowns)
