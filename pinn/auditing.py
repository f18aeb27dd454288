"""The error of anybody's v, from the equations alone."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from ..data.files import PathLike
from ..models import Diffusion, Equilibrium, InputError, Model, catalog
from ..models.contract import require_model
from ..models.errors import require_seed
from ..problem import lowering
from .core import environment
from .declared.auditing.candidates import Foreign
from .declared.auditing.inquiry import Audit, Inquiry
from .declared.auditing.trained import inquiry_into
from .declared.scattered.equations import Equations
from .run import Run

Candidate: TypeAlias = Run | PathLike | Callable[[Tensor], Any]


def _not_covered(model: Model) -> InputError:
    return InputError(
        f"The audit follows the paths of a Diffusion, and {model.name} is none. Our own PINN "
        "results state their errors for every model: see the table that `macropinn solve --method "
        "pinn` prints, or `data.field_uncertainty_of`."
    )


def _of_run(run: Run, model: Model | None, seed: int) -> Inquiry:
    own = run.recipe.model
    if model is not None and (
        model.outline.states != own.outline.states or model.outline.box != own.outline.box
    ):
        raise InputError(f"This run solves {own.name}, whose states or their ranges are others.")
    if isinstance(model, Equilibrium) and not isinstance(own, Equilibrium):
        raise _needs_prices(model)
    if not isinstance(model or own, Diffusion | Equilibrium):
        raise _not_covered(model or own)
    if not (found := inquiry_into(run.recipe, run.weights, seed, model)):
        raise _not_covered(own)
    return found


def _needs_prices(model: Equilibrium) -> InputError:
    prices = ", ".join(f"{name}=..." for name in model.prices)
    return InputError(
        f"v depends on the prices, which this candidate does not give. Audit it against the agents "
        f"at its own: model.agents.replace({prices})."
    )


def audit(candidate: Candidate, model: Model | str | None = None, seed: int = 0) -> Audit:
    """Estimate the relative L2 error of v on the focus, with no grid and no reference.

    The candidate is a `Run`, the path of a checkpoint, or a torch module or function. That gets a
    float64 tensor of shape (points, states), with the states in their declared order, and returns
    (points,) or (points, 1). A run of an `Equilibrium` is audited at its own prices. Where no
    number could be believed, this raises `CannotJudge`.
    """
    require_seed(seed)
    lowering.forget()
    named = catalog.by_name(model) if isinstance(model, str) else model
    if named is not None:
        require_model(named)
        named.require_solvable()
    if isinstance(candidate, str | os.PathLike):
        candidate, named = Run.load(candidate, named, as_stored=isinstance(model, str)), None
    with environment.torch_state(1), np.errstate(all="ignore"):
        if isinstance(candidate, Run):
            return _of_run(candidate, named, seed).verdict()
        if not callable(candidate):
            raise InputError(
                "The candidate is a Run, the path of a checkpoint, or a torch module or function; "
                f"not a {type(candidate).__name__}. compare.errors grades a table of values."
            )
        if named is None:
            raise InputError("To audit a function, give the model that it solves.")
        if isinstance(named, Equilibrium):
            raise _needs_prices(named)
        if not isinstance(named, Diffusion):
            raise _not_covered(named)
        equations = Equations(named)
        return Inquiry(equations, Foreign(candidate, equations), seed).verdict()
