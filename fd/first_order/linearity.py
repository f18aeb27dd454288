"""How far the economy is from linear, by its responses to a large shock of each sign."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.answers import agents
from ...models import InputError, SolveError
from ...models.contract import TIME
from ...problem import Problem
from ...problem.expressions import opaque, symbol
from ..core.solver import Shape
from ..marching.clearing import cleared
from ..marching.jacobian import LinearizedPath
from ..marching.setting import Setting

DEVIATIONS, STEPS, CLEARING = 2.0, 16, 1e-3
"""The shock's size, in its standard deviations; and the dates and the tolerance of each path."""


def _surprised(problem: Problem, shock: int, sign: int) -> Problem:
    """The shock fades at its usual rate. It goes no further than its range or its regimes."""
    assert problem.risk and problem.time
    risk, shocks = problem.risk, problem.risk.shocks
    name, rate = shocks.names[shock], shocks.linear.reversions[shock]
    low, high = shocks.ranges.get(name) or shocks.regimes[name][0][[0, -1]]
    size = DEVIATIONS * shocks.linear.variances[shock] ** 0.5
    size = min(size, shocks.at_rest[name] - low, high - shocks.at_rest[name])

    def path(parameter: str, t: np.ndarray) -> np.ndarray:
        at = {key: np.full(np.shape(t), x) for key, x in shocks.at_rest.items()}
        return risk.parameter_at(parameter, at | {name: at[name] + sign * size * np.exp(-rate * t)})

    paths = {
        k: replace(x, expr=opaque(partial(path, k), symbol(TIME)))
        for k, x in problem.time.paths.items()
    }
    return replace(problem, time=problem.time._replace(paths=paths))


def errors_of_linearity(setting: Setting, cells: Shape) -> Mapping[str, float]:
    """For each series, the even part of its responses over their odd part; the most of any shock.

    It is infinite where a path is not found. It leaves out what agents do for fear of the shocks.
    """
    problem, clock = setting.problem, setting.clock
    assert problem.risk
    mesh, steady = setting.mesh(setting.nodes(cells, 0), clock.dates(clock.steps(STEPS)))
    level, found = steady["after"], dict[str, float]()
    quotes = np.tile(mesh.quotes.of(level.prices), (mesh.lengths.size, 1))
    usual = agents.completed(level.problem, level.scalars)
    names = [x for x in problem.outputs.statistics if x not in problem.outputs.mpcs]
    for shock in np.flatnonzero(problem.risk.shocks.linear.variances > 0).tolist():
        gaps = []
        for sign in (1, -1):
            own = replace(mesh, problem=_surprised(problem, shock, sign))
            try:
                path = own.path(quotes)
                if problem.prices:
                    near = LinearizedPath.at_rest(own, quotes[-1], path.steps[-1], level.masses)
                    path, *_ = cleared(own, path, near, CLEARING)
            except (InputError, SolveError):
                return dict.fromkeys(usual, np.inf)
            rows = [
                agents.completed(
                    x.problem, own.scalars(x.problem, x, masses, names) | own.quotes.prices(at)
                )
                for x, masses, at in zip(path.steps, path.masses[1:], path.quotes, strict=True)
            ]
            gaps.append(
                {k: np.array([row.get(k, np.nan) for row in rows]) - x for k, x in usual.items()}
            )
        for name, up in gaps[0].items():
            even, odd = np.abs(up + gaps[1][name]).max(), np.abs(up - gaps[1][name]).max()
            found[name] = float(np.maximum(found.get(name, 0.0), even / (odd or 1.0)))
    return found
