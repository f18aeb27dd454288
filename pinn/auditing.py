"""The error of anybody's solution, from the equations alone."""

import os
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, as_tensor, float64

from ..audit import Audit, Dated, audit_of, audit_of_system, audit_over_time
from ..audit import Candidate as OnAMesh
from ..data.files import PathLike
from ..models import (
    Diffusion,
    Equilibrium,
    Fluctuations,
    InputError,
    Model,
    System,
    Transition,
    catalog,
    idle_state,
)
from ..models.contract import require_model
from ..models.errors import require_seed
from ..problem import Problem, lower, lowering
from ..problem.prices import Market
from .api import load
from .candidate import (
    as_declared,
    is_for_the_mesh,
    of_a_transition,
    of_columns,
    of_function,
    of_recipe,
    of_unknowns,
)
from .choosing import require_no_jumps
from .core import environment
from .declared.auditing.candidates import Columns, Foreign, finite
from .declared.auditing.inquiry import Inquiry
from .declared.auditing.trained import inquiry_into
from .declared.many.recipe import ManyRecipe
from .declared.scattered.equations import Equations
from .legacy import OneNetworkRecipe
from .recipe.system.recipe import BaseSystemRecipe
from .run import Run
from .surrogates.api import Surrogate

Function: TypeAlias = Callable[[Tensor], Any]
Candidate: TypeAlias = Run | PathLike | Function


def _needs_prices(model: Equilibrium) -> InputError:
    prices = ", ".join(f"{name}=..." for name in model.prices)
    return InputError(
        f"v depends on the prices, which this candidate does not give. Audit it against the agents "
        f"at its own: model.agents.replace({prices}); or give a function's prices as scalars."
    )


def _require_a_mesh(model: Transition) -> None:
    if len(model.agents.continuous) > 2:
        raise InputError("The audit follows a Transition in at most two continuous states.")


def _of_run(run: Run, model: Model | None, seed: int) -> Audit:
    if isinstance(run, Surrogate):
        raise InputError(
            "An audit is of one solution, and a surrogate holds many. Its `at` states the errors. "
            "To audit it, give its module() as a function of the states, at fixed parameters."
        )
    recipe, weights, own = run.recipe, run.weights, run.recipe.model
    if model is not None and (
        model.outline.states != own.outline.states or model.outline.box != own.outline.box
    ):
        raise InputError(f"This run solves {own.name}, which has other states or ranges.")
    if isinstance(recipe, BaseSystemRecipe | OneNetworkRecipe):
        if (problem := lower(model or own)).fields.keys() != lower(own).fields.keys():
            raise InputError(f"This run solves {own.name}, which has other unknowns.")
        return audit_of_system(problem, recipe.candidate(weights))
    declared = as_declared(model or own)
    if isinstance(declared, System):
        return audit_of_system(problem := lower(declared), of_unknowns(recipe, weights, problem))
    if isinstance(declared, Transition):
        _require_a_mesh(declared)
        dated = of_a_transition(recipe, weights, recipe.dataset(weights))
        return audit_over_time(lower(declared), dated)
    if isinstance(declared, Equilibrium) and not isinstance(as_declared(own), Equilibrium):
        raise _needs_prices(declared)
    if is_for_the_mesh(own):
        dataset = recipe.dataset(weights)
        if isinstance(declared, Equilibrium):
            declared = declared.agents.at({x: float(dataset[x]) for x in declared.prices})
        return audit_of(lower(declared), of_recipe(recipe, weights, dataset))
    assert isinstance(recipe, ManyRecipe)
    require_no_jumps(getattr(declared, "diffusion", declared))
    return inquiry_into(recipe, weights, seed, model).verdict()


def _numbers(wanted: Collection[str], scalars: Mapping[str, Any]) -> dict[str, float]:
    if scalars.keys() != {*wanted}:
        names = ", ".join(f"'{name}': ..." for name in wanted)
        raise InputError(
            f"Give the candidate's unknown numbers, and no other: scalars={{{names}}}."
        )
    try:
        numbers = {name: float(as_tensor(scalars[name], dtype=float64).item()) for name in wanted}
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"Each of the scalars must be one number, unlike {scalars}.") from None
    if not np.isfinite(list(numbers.values())).all():
        raise InputError(f"The scalars must be finite, unlike {numbers}.")
    return numbers


def _at_its_prices(model: Equilibrium, scalars: Mapping[str, Any]) -> Diffusion:
    """A price that only scales the mass may be left out, since v does not depend on it."""
    if not scalars:
        raise _needs_prices(model)
    scaling = {x: model.central_prices[x] for x in Market(lower(model)).scaling}
    return model.agents.at(_numbers(model.prices, scaling | {**scalars}))


def _as_a_candidate(function: Function, model: Diffusion, problem: Problem) -> OnAMesh:
    equations = Equations(model)
    return of_function(finite(Foreign(function, equations), equations), problem, equations.pairs)


def _over_time(function: Function, model: Transition, scalars: Mapping[str, Any]) -> Audit:
    _require_a_mesh(model)
    problem, probe = lower(model), np.tile([x[0] for x in model.outline.box.values()], (3, 1))
    if scalars.keys() != problem.prices.keys() or not all(map(callable, scalars.values())):
        paths = ", ".join(f"'{name}': lambda t: ..." for name in problem.prices)
        raise InputError(f"Give the path of each price, and nothing else: scalars={{{paths}}}.")
    columns = Columns(function, probe.astype(float), 1)

    def at(t: float) -> OnAMesh:
        def now(x: Tensor) -> Tensor:
            return columns(torch.cat([x.new_full((len(x), 1), t), x], dim=1))

        return _as_a_candidate(now, model.agents, problem)

    def prices(t: float) -> dict[str, float]:
        return _numbers(problem.prices, {name: path(t) for name, path in scalars.items()})

    return audit_over_time(problem, Dated(at, prices))


def _of_function(function: Function, given: Model, seed: int, scalars: Mapping[str, Any]) -> Audit:
    if isinstance(model := as_declared(given), System):
        problem, numbers = lower(model), _numbers(model.scalars, scalars)
        return audit_of_system(problem, of_columns(function, problem, numbers))
    if isinstance(model, Transition):
        return _over_time(function, model, scalars)
    if isinstance(model, Equilibrium):
        model = _at_its_prices(model, scalars)
    if is_for_the_mesh(model):
        return audit_of(problem := lower(model), _as_a_candidate(function, model, problem))
    require_no_jumps(model)
    equations = Equations(model)
    return Inquiry(equations, Foreign(function, equations), seed).verdict()


def audit(
    candidate: Candidate,
    model: Model | str | None = None,
    seed: int = 0,
    *,
    scalars: Mapping[str, Any] | None = None,
) -> Audit:
    """Estimate the relative error of v, or of a `System`'s unknowns, from the equations alone.

    The candidate is a `Run`, the path of a checkpoint, or a torch module or function. That gets a
    float64 tensor of shape (points, states), with the states in their declared order, and before
    them the time of a `Transition`. It returns v, as (points,) or (points, 1); or for a `System`, a
    column for each unknown function. For `bs` these are q and theta_hat.

    A function's unknown numbers and prices are given as `scalars`; over time, each price is a
    function of t. A run is audited at its own prices.

    The seed is for the paths that are drawn for a `Diffusion` of three continuous states or more.
    Where no number could be believed, this raises `CannotJudge`.

    Args:
        candidate: The solution to be judged.
        model: The model that it claims to solve, or its name. A run knows its own.
        seed: Of the paths, where those are used.
        scalars: The prices or unknown numbers that go with a module or a function.

    Returns:
        An `Audit`, with the estimated relative error and an interval around it.

    Example:
        >>> run = pinn.Run(model := models.by_name("leland"))
        >>> _ = run.train()
        >>> network = run.module()
        >>> round(pinn.audit(lambda x: 1.01 * network(x)[:, 0], model).error, 3)
        0.01
    """
    require_seed(seed)
    lowering.forget()
    named = catalog.by_name(model) if isinstance(model, str) else model
    if named is not None:
        require_model(named)
        named.require_solvable()
        idle_state.refuse_if_needed(named, "An audit")
    if isinstance(candidate, str | os.PathLike):
        candidate, named = load(candidate, named, as_stored=isinstance(model, str)), None
    if scalars and (isinstance(candidate, Run) or isinstance(named, Diffusion)):
        raise InputError("scalars are unknown numbers or prices, for a module or a function.")
    if isinstance(candidate.recipe.model if isinstance(candidate, Run) else named, Fluctuations):
        raise InputError(
            "The audit takes no aggregate risk. A run's own dataset states its errors, and "
            "compare.errors grades any history against the classical solution."
        )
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
