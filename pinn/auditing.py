"""The error of anybody's solution, from the equations alone."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor, as_tensor, float64

from ..audit import Audit, audit_of, audit_of_system
from ..data.files import PathLike
from ..models import Diffusion, Equilibrium, InputError, Model, System, catalog
from ..models.contract import require_model
from ..models.errors import require_seed
from ..problem import lower, lowering
from .core import environment
from .declared.auditing.candidates import Foreign, finite
from .declared.auditing.inquiry import Inquiry
from .declared.auditing.trained import agents_of, inquiry_into
from .declared.candidate import is_for_the_mesh, of_columns, of_function, of_recipe
from .declared.scattered.equations import Equations
from .declared.system.recipe import OneNetworkRecipe
from .recipe.system.recipe import SystemRecipe
from .run import Run

Candidate: TypeAlias = Run | PathLike | Callable[[Tensor], Any]


def _not_covered(model: Model) -> InputError:
    return InputError(
        f"The audit takes a Diffusion or a System, and {model.name} is neither. Our own PINN "
        "results state their errors for every model: see the table that `macropinn solve --method "
        "pinn` prints, or `data.field_uncertainty_of`."
    )


def _needs_prices(model: Equilibrium) -> InputError:
    prices = ", ".join(f"{name}=..." for name in model.prices)
    return InputError(
        f"v depends on the prices, which this candidate does not give. Audit it against the agents "
        f"at its own: model.agents.replace({prices})."
    )


def _of_run(run: Run, model: Model | None, seed: int) -> Audit:
    recipe, weights, own = run.recipe, run.weights, run.recipe.model
    if model is not None and (
        model.outline.states != own.outline.states or model.outline.box != own.outline.box
    ):
        raise InputError(f"This run solves {own.name}, whose states or their ranges are others.")
    if isinstance(recipe, SystemRecipe | OneNetworkRecipe):
        if (problem := lower(model or own)).fields.keys() != lower(own).fields.keys():
            raise InputError(f"This run solves {own.name}, whose unknowns are others.")
        return audit_of_system(problem, recipe.candidate(weights))
    if isinstance(model, Equilibrium) and not isinstance(own, Equilibrium):
        raise _needs_prices(model)
    for each in (own, model or own):
        if not isinstance(each, Diffusion | Equilibrium):
            raise _not_covered(each)
    if is_for_the_mesh(own):
        problem = lower(agents_of(recipe, weights, model))
        return audit_of(problem, of_recipe(recipe, weights, recipe.dataset(weights)))
    inquiry = inquiry_into(recipe, weights, seed, model)
    assert inquiry
    return inquiry.verdict()


def _numbers_of(model: System, scalars: Mapping[str, Any]) -> dict[str, float]:
    if scalars.keys() != model.scalars.keys():
        wanted = ", ".join(f"'{name}': ..." for name in model.scalars)
        raise InputError(
            f"Give the candidate's unknown numbers, and no other: scalars={{{wanted}}}."
        )
    try:
        numbers = {
            name: float(as_tensor(scalars[name], dtype=float64).item()) for name in model.scalars
        }
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"Each of the scalars must be one number, unlike {scalars}.") from None
    if not np.isfinite(list(numbers.values())).all():
        raise InputError(f"The scalars must be finite, unlike {numbers}.")
    return numbers


def _of_function(
    function: Callable[[Tensor], Any], model: Model, seed: int, scalars: Mapping[str, Any]
) -> Audit:
    if isinstance(model, System):
        problem, numbers = lower(model), _numbers_of(model, scalars)
        return audit_of_system(problem, of_columns(function, problem, numbers))
    if isinstance(model, Equilibrium):
        raise _needs_prices(model)
    if not isinstance(model, Diffusion):
        raise _not_covered(model)
    equations = Equations(model)
    v = Foreign(function, equations)
    if is_for_the_mesh(model):
        return audit_of(
            problem := lower(model), of_function(finite(v, equations), problem, equations.pairs)
        )
    return Inquiry(equations, v, seed).verdict()


def audit(
    candidate: Candidate,
    model: Model | str | None = None,
    seed: int = 0,
    *,
    scalars: Mapping[str, Any] | None = None,
) -> Audit:
    """Estimate the relative error of v, or of a `System`'s unknowns, from the equations alone.

    The candidate is a `Run`, the path of a checkpoint, or a torch module or function. That gets a
    float64 tensor of shape (points, states), with the states in their declared order. It returns
    v, as (points,) or (points, 1); or for a `System`, a column for each unknown function, whose
    unknown numbers are given as `scalars`. A run of an `Equilibrium` is audited at its own prices.

    The seed is for the paths that are drawn for a `Diffusion` of two continuous states or more.
    Where no number could be believed, this raises `CannotJudge`.
    """
    require_seed(seed)
    lowering.forget()
    named = catalog.by_name(model) if isinstance(model, str) else model
    if named is not None:
        require_model(named)
        named.require_solvable()
    if isinstance(candidate, str | os.PathLike):
        candidate, named = Run.load(candidate, named, as_stored=isinstance(model, str)), None
    if scalars and (isinstance(candidate, Run) or not isinstance(named, System | Equilibrium)):
        raise InputError("scalars are the unknown numbers of a System, for a module or a function.")
    with environment.torch_state(1), np.errstate(all="ignore"):
        if isinstance(candidate, Run):
            return _of_run(candidate, named, seed)
        if not callable(candidate):
            raise InputError(
                "The candidate is a Run, the path of a checkpoint, or a torch module or function; "
                f"not a {type(candidate).__name__}. compare.errors grades a table of values."
            )
        if named is None:
            raise InputError("To audit a function, give the model that it solves.")
        return _of_function(candidate, named, seed, scalars or {})
