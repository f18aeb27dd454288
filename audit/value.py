"""The HJB equation on the mesh, shifted by its truncation error at the candidate u.

With gain(v) = max(payoff + A v - discount v), and gain_h the same for the chain, the corrected v
solves gain_h(v) = gain_h(u) - gain(u) wherever it does not exit. To first order, v - u then solves
the linearised equation (discount - A)(v - u) = gain(u), whose source is u's residual.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..fd.core import direct
from ..fd.monotone.policy import Guess, Policy, policy_at
from ..fd.monotone.scheme import Chain, Nodes, Scheme, edge
from ..problem import Fields, Problem, linearize
from ..problem.evaluation import Reader
from ..problem.landmarks import Landmarks
from ..problem.linearization import best_controls
from .candidate import Sample

FAR_OFF = 0.1
"""Where the candidate's residual or error is above this share of the payoff and of v, all for a
unit of time, it is too far from the solution to tell the truncation error."""
BROKEN, ROUNDING = 1e-3, 1e-11
"""A cell holds a break if quadrature misses the rise of v by these shares of its bend and of v. At
a kink it misses by a few percent of the bend, and where v is smooth, by nothing."""


class ShiftedScheme(Scheme):
    """The scheme with a truncation error taken from its payoff."""

    def __init__(
        self, problem: Problem, marks: Landmarks, nodes: Nodes, truncation: np.ndarray
    ) -> None:
        super().__init__(problem, [marks], nodes)
        self.truncation = truncation

    def chain(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Chain:
        chain = super().chain(chosen, v)
        return chain._replace(payoff=chain.payoff - self.truncation)


class MatchedScheme(Scheme):
    """The scheme for a problem whose ends give the slopes that the candidate has there.

    The candidate's mismatch with the true slopes is then no part of the truncation error.
    """

    def __init__(self, problem: Problem, marks: Landmarks, nodes: Nodes, sample: Sample) -> None:
        super().__init__(problem, [marks], nodes)
        self.sloped = [x for x in problem.ends if x[2].kind == "slope"]
        self.slopes = _finite(sample.fields[problem.derivative(0)][sample.at_nodes])

    def slope(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        return self.slopes[edge(axis, side)]


def _in_other_regimes(sample: Sample) -> Reader:
    """Reads v at the same points, in the regimes that switches lead to."""
    v, (_, *regimes) = sample.fields["v"], sample.axes.values()

    def read(reading: Any, point: Sequence[Any]) -> np.ndarray:
        places = (np.searchsorted(values, x) for values, x in zip(regimes, point[1:], strict=True))
        return v[sample.along(np.arange(len(v))), *places]

    return read


def controls_of(problem: Problem, sample: Sample) -> dict[str, np.ndarray]:
    """The best for the candidate's derivatives, sought from its own if it has any."""
    if not problem.controls:
        return {}
    given = {**sample.points, **{name: sample.fields[name] for name in problem.terms}}
    near = None
    if problem.controls.keys() <= sample.fields.keys():
        near = np.array([sample.fields[name].ravel() for name in problem.controls])
    return best_controls(problem, given, _in_other_regimes(sample), near, must_exist=False)


def _gain(problem: Problem, sample: Sample, controls: Mapping[str, np.ndarray]) -> np.ndarray:
    """At the sample's points."""
    (hjb,) = (x for x in problem.equations if x.field == "v" and not x.end)
    here = {name: sample.fields[name] for name in problem.terms} | dict(controls)
    fields = Fields(here, _in_other_regimes(sample))
    staying = [replace(hjb, branches=hjb.branches[:1])]
    return -linearize(problem, fields, sample.points, staying, with_slopes=False)[hjb.label].value


def _around_nodes(sample: Sample, gain: np.ndarray) -> np.ndarray:
    """Its mean around each node. An end has its own condition, so there it is the end's own."""
    sizes = sample.around_nodes(sample.integrals(np.ones(gain.shape)))
    means = sample.around_nodes(sample.integrals(gain)) / sizes
    means[[0, -1]] = gain[[0, -1]]
    return means


def _jumps(problem: Problem, sample: Sample) -> np.ndarray:
    """In each cell, the rise of v less the integral of its slope."""
    v, slope = (sample.fields[name] for name in ("v", problem.derivative(0)))
    return np.diff(v[sample.at_nodes], axis=0) - sample.in_cells(sample.integrals(slope))


def _is_beside_a_break(problem: Problem, sample: Sample) -> np.ndarray:
    """At each node, whether v has a jump or a kink inside one of its two cells.

    The truncation error has a spike there, and a control could exploit it by standing still.
    """
    v, slope = (sample.fields[name][sample.at_nodes] for name in ("v", problem.derivative(0)))
    bends = np.abs(np.diff(slope, axis=0)) * sample.along(np.diff(sample.nodes))
    is_broken = np.abs(_jumps(problem, sample)) > BROKEN * bends + ROUNDING * np.abs(v[1:])
    found = np.zeros(v.shape, bool)
    found[1:] |= is_broken
    found[:-1] |= is_broken
    return found


def _gain_from_breaks(scheme: Scheme, policy: Policy, sample: Sample) -> np.ndarray:
    """From jumps in v or in its slope, which its derivatives at points do not show.

    They are what is left of Taylor's formula across each cell, with its remainder as an integral.
    A drift feels only a jump in v, and noise feels a kink too.
    """
    problem, generator, v = scheme.problem, policy.chain.generator, sample.fields["v"]
    slope, bend = (sample.fields[problem.derivative(*[0] * order)] for order in (1, 2))
    steps, rises = sample.along(np.diff(sample.nodes)), np.diff(v[sample.at_nodes], axis=0)
    jumps = _jumps(problem, sample)
    toward_lower, toward_upper = sample.shared_in_cells(sample.integrals(bend))
    from_below = rises - steps * (slope[sample.at_nodes][:-1] + toward_lower)
    from_above = rises - steps * (slope[sample.at_nodes][1:] - toward_upper)
    volatility = {**scheme.fixed, **policy.chosen}[scheme.process.volatility[0].label]
    diffusion = np.broadcast_to(volatility**2 / 2 / scheme.nodes.cells, policy.v.shape)
    gain = np.zeros(policy.v.shape)
    gain[:-1] += _finite(generator.up[0][:-1] * jumps)
    gain[:-1] += _finite(diffusion[:-1] / steps * (from_below - jumps))
    gain[1:] -= _finite(generator.down[0][1:] * jumps)
    gain[1:] -= _finite(diffusion[1:] / steps * (from_above - jumps))
    return gain


def _finite(values: np.ndarray) -> np.ndarray:
    """On a singular end, a right v may have no finite derivative."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def on_the_mesh(scheme: Scheme, sample: Sample, controls: Mapping[str, np.ndarray]) -> Policy:
    """The chain's best policy, if v is the candidate's."""
    v, exits = (sample.fields[name][sample.at_nodes] for name in ("v", "exits"))
    for _, side, end in scheme.problem.ends:
        # Where paths never come, the given value says nothing of the candidate.
        if end.kind == "value" and not scheme.marks[0].ends[side].reachable:
            v[-side] = scheme.obstacle[-side]
    near = np.array([x[sample.at_nodes] for x in controls.values()])
    return policy_at(scheme, Guess(v, near, True), exits.astype(bool) | scheme.forced)


class Residual:
    """What the candidate leaves in the true HJB equation, for the policy of `on_the_mesh`."""

    def __init__(
        self, scheme: Scheme, policy: Policy, sample: Sample, controls: Mapping[str, np.ndarray]
    ) -> None:
        problem = scheme.problem
        self.scheme, self.policy, self.sample = scheme, policy, sample
        self.at_points = _gain(problem, sample, controls)
        self.payoff = problem.evaluate(scheme.objective.payoff, {**sample.points, **controls})
        low, high = problem.intervals[0].focus
        is_in_focus = sample.along((sample.x >= low) & (sample.x <= high))
        self.focus = sample.integrals(np.broadcast_to(is_in_focus, self.at_points.shape))
        """The weight of each point in a mean over the focus."""
        self.lifetime = self._lifetime()

    def _lifetime(self) -> float:
        """The discounted time for which a path from the focus lasts."""
        chain, stops = self.policy.chain, self.policy.stops
        factors = direct.factors(chain.generator, chain.discount, stops)
        if factors.closed_classes:
            return np.inf
        times = factors.values(np.ones(stops.shape), np.zeros(stops.shape))
        return float(np.average(times, weights=self.sample.around_nodes(self.focus))) or 1.0

    def truncation_error(self, rough: np.ndarray) -> np.ndarray:
        """gain_h(u) - gain(u), but zero where u is far off. `rough` is a coarse solution's v."""
        policy, sample = self.policy, self.sample
        gain = _around_nodes(sample, self.at_points)
        gain += _gain_from_breaks(self.scheme, policy, sample)
        in_the_chain = policy.chain.gain(policy.v)
        gaps = np.abs([gain, in_the_chain, (policy.v - rough) / self.lifetime]).max(axis=0)
        size = _around_nodes(sample, np.abs(self.payoff)) + np.abs(rough) / self.lifetime
        is_near = (gaps <= FAR_OFF * size) & ~policy.stops
        if self.scheme.problem.controls:
            is_near &= ~_is_beside_a_break(self.scheme.problem, sample)
        error = np.where(is_near, _finite(in_the_chain - gain), 0.0)
        # On the whole mesh, a cut is a node like the next.
        for _, side, _ in self.scheme.problem.cut_ends:
            error[-side] = error[1 - 3 * side]
        return error

    def on_the_focus(self) -> float:
        """Its root mean square, over the larger of the payoff's and of v's for a unit of time."""
        v, gaps = self.sample.fields["v"], -self.at_points
        if exit_value := self.scheme.objective.exit_value:
            surplus = v - self.scheme.problem.evaluate(exit_value, self.sample.points)
            gaps = np.minimum(gaps, surplus / self.lifetime)
        gap, *sizes = (
            np.sqrt(np.sum(self.focus * x**2, where=self.focus > 0))
            for x in (gaps, self.payoff, v / self.lifetime)
        )
        return float(gap / (max(sizes) or 1.0))
