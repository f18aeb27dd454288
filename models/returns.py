"""Where a model's impulses lead, for figures."""

from collections.abc import Mapping

import numpy as np

from .contract import Model
from .declared import jumps
from .declared.diffusion import Diffusion
from .declared.parts import Impulse


def points_of_return(
    model: Model, name: str, at: Mapping[str, np.ndarray], scalars: Mapping[str, float]
) -> dict[str, np.ndarray] | None:
    """From flat arrays of a solution's states and fields, at the median of any draws.

    None if that is no impulse; or if the model is known only from a file, which holds no code.
    """
    agents = getattr(model, "diffusion", model)
    if not (isinstance(agents, Diffusion) and isinstance(impulse := agents.jumps[name], Impulse)):
        return None
    scope = agents.scope.at({k: x for k, x in scalars.items() if k in agents.scope.values})
    start = {state: at[state] for state in agents.states}
    given = start | {k: at[x] for k, x in jumps.choice_fields(agents.jumps)[name].items()}
    half = np.full(at[name].shape, 0.5)
    given |= {
        k: jumps.quantiles(x.at(scope.values), half) for k, x in jumps.laws(agents, name).items()
    }
    return start | {k: scope.evaluate(jumps.role(name, "to", k), given) for k in impulse.to}
