"""What a report shows of a solution's distribution: Lorenz curves and MPCs."""

from typing import Any

import numpy as np
import xarray as xr

from ..data.answers import agents
from ..fd import following
from ..fd.core.backward import between
from ..fd.monotone.flow import propensities_of
from ..models import Gini, TopShare
from ..models.contract import TIME
from ..models.statistics import Law
from .subject import Subject


def lorenz_curves(subject: Subject) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Of each variable that has a Gini coefficient or a top share, at time zero."""
    solved, found = subject.solved, {}
    for statistic, variable in subject.problem.outputs.statistics.values():
        law = Law(solved.answer.axes, solved.table(variable), subject.masses(solved))
        if isinstance(statistic, Gini | TopShare) and law.has_shares:
            found[statistic.variable] = law.lorenz_curve()
    return found


def mpcs_by_wealth(subject: Subject) -> dict[str, xr.DataArray]:
    """Each MPC of a steady state, along its wealth and any regimes. Other states are averaged."""
    solved, problem, found = subject.solved, subject.solved.problem, {}
    for name, (mpc, flow) in problem.outputs.mpcs.items():
        follower = following.Follower(solved)
        chain = follower.on(follower.levels - 1)
        slopes = propensities_of(
            problem, name, between([0.0], [(chain.motion, chain.values(flow))])
        )
        masses = chain.masses(subject.masses(solved)) + 1e-300
        coords = {state: np.asarray(x) for state, x in chain.nodes.beside.axes.items()}
        others = [state for state in problem.states if state != mpc.wealth]
        totals, weights = (xr.DataArray(x, coords).sum(others) for x in (slopes * masses, masses))
        found[name] = totals / weights
    return found


def implied_by_mpcs(subject: Subject) -> dict[str, Any]:
    """The MPCs of a solution that does not state them, and the moments that take them."""
    problem, answer = subject.problem, subject.answer
    subject.masses(subject.solved)
    mpcs = following.mpcs_of(problem, answer)
    if TIME in answer.axes:
        return mpcs
    found = agents.completed(subject.solved.problem, {**answer.scalars, **mpcs})
    return {name: found[name] for name in (*mpcs, *problem.outputs.derived) if name in found}
