"""Our own networks as candidates."""

from ....models import Diffusion, InputError, Model
from ...core.network import Weights
from ..many.recipe import ManyRecipe
from ..scattered.equations import Equations
from .inquiry import Inquiry


def inquiry_into(
    recipe: ManyRecipe, weights: Weights, seed: int, model: Model | None = None
) -> Inquiry:
    """Against the recipe's own equations, or another model's."""
    assert model is None or isinstance(model, Diffusion)
    equations = Equations(model or recipe.model)
    if equations.pairs != recipe.equations.pairs:
        raise InputError("This run's model has other shocks, or other correlated pairs.")
    return Inquiry(equations, recipe.value.function(weights), seed)
