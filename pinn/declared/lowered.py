"""The lowered problem, for recipes that read the rest of a model from its declaration.

They take it `as_declared`, not simplified, since a stored network's inputs follow from that.
"""

from ...models import Diffusion
from ...problem.hamiltonian import Hamiltonian
from ...problem.lowering import as_declared


def hamiltonian_of(model: Diffusion) -> Hamiltonian | None:
    """With a row for each function that takes a control, even if it does nothing with it."""
    if not model.controls:
        return None
    problem = as_declared(model)
    return Hamiltonian(problem, [x for x in problem.coefficients() if model.is_steered(x.label)])
