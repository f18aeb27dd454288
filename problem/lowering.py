"""From a declaration to its `Problem`, by a sequence of passes."""

from collections.abc import Callable, Collection, Hashable

from ..models import Diffusion, Equilibrium, Fluctuations, InputError, Model, System, Transition
from . import passes, translation
from .form import Problem

MOST_KEPT = 32
"""Problems. One solve asks for the same few many times."""

_kept: dict[Hashable, Problem] = {}


def forget() -> None:
    """Trace every model anew. A solve starts with this, since a function may read a variable
    outside it, which its user has changed since the last solve."""
    _kept.clear()


def _once(key: Hashable, make: Callable[[], Problem]) -> Problem:
    if (problem := _kept.get(key)) is None:
        if len(_kept) >= MOST_KEPT:
            forget()
        problem = _kept[key] = make()
    return problem


def traced(model: Model, free: Collection[str] = ()) -> Problem:
    """The model's functions as expressions, in which the parameters are still symbols."""
    if isinstance(model, Diffusion):
        return translation.of_diffusion(model, free)
    if isinstance(model, Equilibrium):
        return translation.of_equilibrium(model, free)
    if isinstance(model, System):
        return translation.of_system(model, free)
    if isinstance(model, Transition):
        after = lower(model.after)
        before = after if model.returns else lower(model.before)
        return translation.of_transition(model, before, after, free)
    if isinstance(model, Fluctuations):
        return translation.of_fluctuations(model, traced(model.at_rest))
    raise InputError(f"{model.name} has solvers of its own, and no declaration to lower.")


def _lowered(model: Model, free: Collection[str]) -> Problem:
    problem = traced(model, free)
    problem = passes.read_at_points(problem)
    problem = passes.name_derivatives_once(problem)
    problem = passes.fix_parameters(problem, free)
    problem = passes.simplify(problem)
    problem = passes.drop_idle_parts(problem)
    problem = passes.push_on_ends(problem)
    return passes.state_equations(problem)


def lower(model: Model, free: Collection[str] = ()) -> Problem:
    """The problem that a declaration stands for, at its parameters.

    The `free` parameters stay symbols, as prices do, so that `Problem.at` can move them and
    `linearize` differentiates in them. They must not move the box.
    """
    return _once((model, frozenset(free)), lambda: _lowered(model, free))


def as_declared(model: Diffusion) -> Problem:
    """Not simplified, and with every parameter a symbol, so one trace serves at all prices."""
    values = model.scope.values
    return _once(
        model.scope.identity, lambda: passes.name_derivatives_once(traced(model, values))
    ).at(values)
