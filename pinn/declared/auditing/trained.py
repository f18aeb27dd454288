"""Our own networks as candidates."""

from functools import partial

from ....models import Diffusion, Equilibrium, InputError, Model
from ...core.network import Weights
from ...core.recipe import Recipe
from ..base import DeclaredRecipe
from ..clearing import ClearingRecipe
from ..many.recipe import ManyRecipe
from ..scattered.equations import Equations
from .candidates import from_fields
from .inquiry import Inquiry


def inquiry_into(
    recipe: Recipe, weights: Weights, seed: int, model: Model | None = None
) -> Inquiry | None:
    """Against the recipe's own equations, or another model's. None if there is no such v."""
    if isinstance(recipe, ClearingRecipe):
        if isinstance(model, Equilibrium):
            model = model.agents.at(recipe.trained_at(weights))
        recipe = recipe.inner(weights)
    if not isinstance(recipe, DeclaredRecipe | ManyRecipe):
        return None
    equations = Equations(model if isinstance(model, Diffusion) else recipe.model)
    if isinstance(recipe, ManyRecipe):
        if equations.pairs != recipe.equations.pairs:
            raise InputError("This run's model has other shocks, or other correlated pairs.")
        return Inquiry(equations, recipe.value.function(weights), seed)
    function = from_fields(partial(recipe.v_at, weights), recipe.model.box, equations)
    return Inquiry(equations, function, seed, recipe.joints(weights))
