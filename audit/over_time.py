"""The error of a value function over time, by defect correction in each implicit step back.

The mean of the candidate's slope in time over a step is its change there, so that slope is never
asked for. On the cut of an infinite range the candidate is taken to be right.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data.mesh import resample
from ..fd.monotone.level import TOLERANCE
from ..fd.monotone.policy import Guess, Policy, solve_policy
from ..models.quadrature import gauss_rule, trapezoid_weights
from ..numerics.clock import Clock
from ..numerics.projection import edge
from ..problem import Problem
from ..problem.actions import WAITS
from ..problem.form import Boundary
from ..problem.landmarks import timeline_of
from . import value
from .candidate import Candidate, Sample, finite
from .mesh import Gradings, Meshes
from .stationary import Corrector

CELLS, STEPS = {1: 512, 2: 64}, {1: 64, 2: 32}
"""Along each state, and in time, by the number of states."""
FAR_OFF = 0.5
"""A residual above this share of v's change in time, and of v's flow, is too large for
the candidate to tell the truncation error."""


class Dated(NamedTuple):
    """A candidate over time."""

    at: Callable[[float], Candidate]
    prices: Callable[[float], Mapping[str, float]] = lambda t: {}


class Marched(NamedTuple):
    """On the focus: (dates, nodes along each state, regimes)."""

    axes: list[np.ndarray]
    given: np.ndarray
    change: np.ndarray
    residual: float
    """Its root mean square, over that of v for the horizon."""


class _Date:
    """The candidate at one time."""

    def __init__(self, march: "March", t: float, read_at: float) -> None:
        """The model is read at the second time, which lies on one side of any news."""
        self.problem = march.problem.at_date(read_at, march.dated.prices(read_at))
        self.sample = Sample(self.problem, march.marks, march.nodes.grid, march.dated.at(t))
        self.v = self.sample.fields["v"][self.sample.at_nodes]
        self.scheme = value.MatchedScheme(self.problem, march.marks, march.nodes, self.sample)
        march.with_cuts_at(self.scheme, self.v)
        controls = value.controls_of(self.problem, self.sample)
        self.policy: Policy = value.on_the_mesh(self.scheme, self.sample, controls)
        self.residual = value.Residual(self.scheme, self.policy, self.sample, controls)


class March:
    def __init__(self, problem: Problem, dated: Dated, stride: int) -> None:
        """With a `stride`, all steps are so many times as long."""
        self.dated, self.clock, self.cuts = dated, Clock(timeline_of(problem)), problem.cut_ends
        self.whole, count, horizon = problem, len(problem.states), self.clock.length
        gradings = Gradings(problem.at_date(horizon, dated.prices(horizon)), dated.at(horizon / 2))
        _, self.marks, self.nodes = gradings.within_first_cuts(CELLS[count] // stride)
        self.dates = self.clock.dates(self.clock.steps(STEPS[count] // stride))
        for axis, side, _ in self.cuts:
            problem = problem.with_end(axis, side, Boundary("value"))
        self.problem = problem

    def with_cuts_at(self, scheme: value.Scheme, v: np.ndarray) -> value.Scheme:
        for axis, side, _ in self.cuts:
            scheme.obstacle[edge(axis, side)] = v[edge(axis, side)]
        return scheme

    def _last(self, date: _Date) -> np.ndarray:
        """The true v at the horizon: the terminal value, or the corrected steady state."""
        problem, objective = self.whole, date.scheme.objective
        assert problem.time
        if objective.terminal:
            given = date.problem.checked(objective.terminal, self.nodes.points)
            return np.maximum(given, date.scheme.exit_value)
        candidate = self.dated.at(self.clock.length).without_density()
        meshes = Meshes(problem.time.after.at(self.dated.prices(self.clock.length)), candidate)
        own = Corrector(meshes, candidate)
        change = own.corrected({}).fields["v"] - own.given.fields["v"]
        return date.v + resample(change, own.inner.nodes.grid.axes, self.nodes.grid.axes)

    def _errors(self, now: _Date, later: _Date, step: tuple[float, float]) -> np.ndarray:
        """The truncation error of one step, and the candidate's true residual."""
        length, (times, weights) = step[1] - step[0], gauss_rule(np.array(step), 2)
        rise = later.sample.fields["v"] - now.sample.fields["v"]
        slope = value.around_nodes(now.scheme, now.sample, rise) / length
        gains = [_Date(self, t, t).residual.true_gain() for t in times]
        residual = slope + np.tensordot(weights / length, gains, 1)
        in_the_chain = now.policy.waiting.gain(now.v) + (later.v - now.v) / length
        rate = np.abs(now.policy.waiting.discount) + 1 / self.clock.length
        size = np.abs(slope) + rate * np.abs(now.v)
        is_near = (
            (np.abs(residual) <= FAR_OFF * size) & ~now.policy.stops & (now.policy.acts == WAITS)
        )
        errors = np.array([np.where(is_near, in_the_chain - residual, 0.0), residual])
        return finite(errors)

    def run(self) -> Marched:
        later = _Date(self, *[self.clock.length] * 2)
        v, acts = self._last(later), None
        found = [(later.v, v - later.v, 0 * v)]
        for end, start in pairwise(self.dates[::-1]):
            now = _Date(self, start, start + 1e-6 * (end - start))
            truncation, residual = self._errors(now, later, (start, end))
            scheme = value.ShiftedScheme(
                now.problem, self.marks, self.nodes, truncation, now.scheme.slope_errors
            )
            self.with_cuts_at(scheme, now.v).step = end - start, v
            guess = Guess(v, np.array(list(now.policy.controls.values())), True, acts)
            v, stops = (policy := solve_policy(scheme, guess, TOLERANCE)).v, policy.stops
            acts = policy.acts
            found.append((now.v, v - now.v, residual * (~stops & (acts == WAITS))))
            later = now
        axes = [self.dates, *self.nodes.grid.axes]
        focus = [
            np.unique(x.clip(*own.focus))
            for x, own in zip(axes[1:], self.problem.intervals, strict=False)
        ]
        focus = [self.dates, *focus, *axes[1 + len(focus) :]]
        given, change, residuals = (
            resample(np.array(x[::-1]), axes, focus) for x in zip(*found, strict=True)
        )
        sizes = [np.sqrt((trapezoid_weights(focus) * x**2).sum()) for x in (residuals, given)]
        return Marched(
            focus, given, change, float(sizes[0] * self.clock.length / (sizes[1] or 1.0))
        )
