"""A candidate's own statistics, from its fields on a grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.answers import agents, statistics
from ..fd.following import mpcs_of
from ..models.contract import Answer
from ..models.moments import Beside
from ..problem import Problem


def statistics_of(
    problem: Problem,
    axes: Sequence[np.ndarray],
    fields: Mapping[str, np.ndarray],
    thresholds: Mapping[str, float],
    means: Mapping[str, float] = {},
    is_rough: bool = False,
) -> dict[str, float]:
    """An MPC comes from the backward equation under the candidate's controls.

    `means` is as for `agents.laws`, and `is_rough` as for `mpcs_of`.
    """
    prices = {name: float(problem.values[name]) for name in problem.prices}
    answer = Answer(agents.named(problem, axes), fields, {**thresholds, **prices})
    laws = agents.laws(problem, Beside(answer.axes), answer.masses(), fields, means=means)
    mpcs = {} if problem.time else mpcs_of(problem, answer, is_rough)
    return statistics.of_laws(problem, laws) | {name: float(x) for name, x in mpcs.items()}
