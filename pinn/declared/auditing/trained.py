"""Our own networks as candidates."""

from functools import partial
from typing import Any

from ....models import Diffusion, Equilibrium, InputError, Model
from ...core.network import Weights
from ...core.recipe import BaseRecipe
from ...recipe.agents.recipe import BaseAgentsRecipe
from ..base import DeclaredRecipe
from ..clearing import ClearingRecipe
from ..many.recipe import ManyRecipe
from ..scattered.equations import Equations
from .candidates import from_fields
from .inquiry import Inquiry


def agents_of(recipe: BaseRecipe, weights: Any, model: Model | None = None) -> Diffusion:
    """The model that v is to solve: the recipe's own or another, at the prices of these weights."""
    model = model or recipe.model
    if isinstance(model, Equilibrium):
        assert isinstance(recipe, ClearingRecipe | BaseAgentsRecipe)
        return model.agents.at(recipe.trained_at(weights))
    assert isinstance(model, Diffusion)
    return model


def inquiry_into(
    recipe: BaseRecipe, weights: Weights, seed: int, model: Model | None = None
) -> Inquiry | None:
    """Against the recipe's own equations, or another model's. None if there is no such v."""
    inner = recipe.inner(weights) if isinstance(recipe, ClearingRecipe) else recipe
    if not isinstance(inner, DeclaredRecipe | ManyRecipe):
        return None
    equations = Equations(agents_of(recipe, weights, model))
    if isinstance(inner, ManyRecipe):
        if equations.pairs != inner.equations.pairs:
            raise InputError("This run's model has other shocks, or other correlated pairs.")
        return Inquiry(equations, inner.value.function(weights), seed)
    function = from_fields(partial(inner.v_at, weights), inner.model.box, equations)
    return Inquiry(equations, function, seed)
