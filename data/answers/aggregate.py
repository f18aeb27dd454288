"""What a solution holds along a history of aggregate shocks."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...models.contract import TIME, Answer
from ...numerics.aggregate.economy import Economy, State
from ...problem import Problem
from . import agents


def series_at(economy: Economy, state: State) -> dict[str, float]:
    """The prices, the moments, what is defined by those, and the parameters that move."""
    return agents.completed(state.policy.problem, economy.scalars(state))


def gaps_from(
    usual: Mapping[str, float], rows: Sequence[Mapping[str, float]]
) -> dict[str, np.ndarray]:
    """Of each series from its usual value, with an entry for each row."""
    return {name: np.array([row[name] for row in rows]) - x for name, x in usual.items()}


def with_history(
    problem: Problem, answer: Answer, paths: Mapping[str, np.ndarray], usual: Mapping[str, float]
) -> Answer:
    """With the shocks and these paths as its series, and with the steady state's `usual` values.

    MPCs are left out. So is the mass on a limit, which does not respond smoothly to a small shock.
    """
    assert problem.risk
    left_out = {*problem.outputs.atoms, *problem.outputs.mpcs}
    names = [x for x in problem.outline.series if x in paths and x in usual and x not in left_out]
    return answer._replace(
        series=problem.risk.history_at(answer.axes[TIME]) | {name: paths[name] for name in names},
        spreads={name: x for name, x in answer.spreads.items() if name in names},
        steady={"before": {name: usual[name] for name in names} | problem.risk.shocks.at_rest},
    )
