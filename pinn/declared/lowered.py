"""The lowered problem, for recipes that read the rest of a model from its declaration."""

from ...models import Diffusion
from ...problem import Problem, passes
from ...problem.hamiltonian import Hamiltonian
from ...problem.lowering import traced


def problem_of(model: Diffusion) -> Problem:
    """It is not simplified, since a stored network's inputs follow from the model as declared.

    Every parameter stays a symbol, so one trace serves at all prices and dates.
    """
    scope = model.scope
    if "as declared" not in scope.derived:
        scope.derived["as declared"] = passes.name_derivatives_once(traced(model, scope.values))
    return scope.derived["as declared"].at(scope.values)


def hamiltonian_of(model: Diffusion) -> Hamiltonian | None:
    """With a row for each function that takes a control, even if it does nothing with it."""
    if not model.controls:
        return None
    problem = problem_of(model)
    return Hamiltonian(problem, [x for x in problem.coefficients() if model.is_steered(x.label)])
