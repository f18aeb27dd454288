"""The HJB equation on the mesh, shifted by its truncation error at the candidate u.

With gain(v) = max(payoff + A v - discount v), and gain_h the same for the chain, the corrected v
solves gain_h(v) = gain_h(u) - gain(u) wherever it does not exit. To first order, v - u then solves
the linearised equation (discount - A)(v - u) = gain(u), whose source is u's residual.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..fd.core import direct
from ..fd.core.generator import axis_rates
from ..fd.monotone.policy import Guess, Policy, policy_at
from ..fd.monotone.scheme import Chain, Nodes, Scheme
from ..models.quadrature import trapezoid_weights
from ..numerics.projection import edge
from ..problem import Fields, Problem, linearize
from ..problem.actions import WAITS, acts_of
from ..problem.evaluation import Reader
from ..problem.landmarks import Landmarks
from ..problem.linearization import best_controls
from .candidate import ON_BREAKS, Sample, finite

FAR_OFF = 0.1
"""Where the candidate's residual or error is above this share of the payoff and of v, all for a
unit of time, it is too far from the solution to tell the truncation error."""
AS_GOOD_AS_RIGHT = 1e-3
"""A residual, in the same measure."""
BROKEN, ROUNDING = {1: 1e-3, 2: 1.0}, 1e-11
"""A cell holds a break if quadrature misses the rise of v by these shares of its bend and of v. At
a kink it misses by a few percent of the bend, and where v is smooth, by nothing. In two states the
cells are long, and only a jump counts."""
SMOOTH = 0.3
"""The most by which a chord to the next node may miss the slope, as a share of it."""

SlopeErrors = Mapping[int, np.ndarray]
"""By axis: those of the differences behind each node, and of those ahead."""


class _WithTrueSlopes(Scheme):
    """A scheme whose one-sided differences are less their errors at the candidate.

    With two chosen drifts, the error along one state would move the other's drift, and may turn it
    around. The chain would then carry both a correction and the mass the wrong way.
    """

    slope_errors: SlopeErrors

    def to_choose_by(
        self, axis: int, behind: np.ndarray, ahead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        errors = self.slope_errors.get(axis, np.zeros(2))
        return behind - errors[0], ahead - errors[1]

    def chain(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Chain:
        chain = super().chain(chosen, v)
        for axis, (behind, ahead) in self.slope_errors.items():
            drift = chosen[self.process.drift[axis].label]
            chain = chain._replace(payoff=chain.payoff - drift * np.where(drift < 0, behind, ahead))
        return chain


def _is_on_a_break(scheme: Scheme, sample: Sample, axis: int) -> np.ndarray:
    places = [x.at for x in scheme.marks[axis].breaks()]
    return sample.along(axis, np.isin(sample.lines[axis].nodes, places))


def _slope_errors(scheme: Scheme, sample: Sample, axis: int) -> np.ndarray:
    """Zero beside a break, and wherever else the candidate is not smooth on the mesh."""
    line, slope = (
        sample.lines[axis],
        sample.fields[scheme.problem.derivative(axis)][sample.at_nodes],
    )
    chords = np.diff(sample.fields["v"][sample.at_nodes], axis=axis) / sample.along(
        axis, line.steps
    )
    sides = [chords[edge(axis, 0)], chords], [chords, chords[edge(axis, 1)]]
    errors = np.array([np.concatenate(x, axis) for x in sides]) - slope
    is_smooth = (np.abs(errors) < SMOOTH * np.abs(slope)).all(axis=0)
    return np.where(is_smooth & ~_is_on_a_break(scheme, sample, axis), errors, 0.0)


class ShiftedScheme(_WithTrueSlopes):
    """The scheme with a truncation error taken from its payoff."""

    def __init__(
        self,
        problem: Problem,
        marks: Sequence[Landmarks],
        nodes: Nodes,
        truncation: np.ndarray,
        slope_errors: SlopeErrors,
    ) -> None:
        super().__init__(problem, marks, nodes)
        self.truncation, self.slope_errors = truncation, slope_errors

    def chain(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Chain:
        chain = super().chain(chosen, v)
        return chain._replace(payoff=chain.payoff - self.truncation)


class MatchedScheme(_WithTrueSlopes):
    """The scheme for a problem whose ends give the slopes that the candidate has there.

    The candidate's mismatch with the true slopes is then no part of the truncation error.
    """

    def __init__(
        self, problem: Problem, marks: Sequence[Landmarks], nodes: Nodes, sample: Sample
    ) -> None:
        super().__init__(problem, marks, nodes)
        self.sloped = [x for x in problem.ends if x[2].kind == "slope"]
        names = map(problem.derivative, range(len(marks)))
        self.slopes = [finite(sample.fields[name][sample.at_nodes]) for name in names]
        steered = [k for k, x in enumerate(self.process.drift) if problem.depends_on_control(x)]
        calm = [k for k in steered if problem.has_zero_volatility[k] and len(steered) > 1]
        self.slope_errors = {k: _slope_errors(self, sample, k) for k in calm}

    def slope(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        return self.slopes[axis][edge(axis, side)]


def _in_other_regimes(sample: Sample) -> Reader:
    """Reads v at the same points, in the regimes that switches lead to."""
    v, count = sample.fields["v"], len(sample.lines)
    regimes = list(sample.axes.values())[count:]

    def read(reading: Any, point: Sequence[Any]) -> np.ndarray:
        places = (np.searchsorted(*pair) for pair in zip(regimes, point[count:], strict=True))
        return v[*(sample.along(k, np.arange(v.shape[k])) for k in range(count)), *places]

    return read


def controls_of(problem: Problem, sample: Sample) -> dict[str, np.ndarray]:
    """The best for the candidate's derivatives, sought from its own if it has any."""
    if not problem.controls:
        return {}
    given = {**sample.points, **{name: sample.fields[name] for name in problem.terms}}
    given |= sample.jump_gains
    near = None
    if problem.controls.keys() <= sample.fields.keys():
        near = np.array([sample.fields[name].ravel() for name in problem.controls])
    best = best_controls(problem, given, _in_other_regimes(sample), near, must_exist=False)
    for name in (x for x in ON_BREAKS if x in sample.fields):
        # v may have a kink under such an atom, so its slope does not tell that the state stays.
        best = {k: np.where(sample.fields[name] > 0, sample.fields[k], x) for k, x in best.items()}
    return best


def _gain(problem: Problem, sample: Sample, controls: Mapping[str, np.ndarray]) -> np.ndarray:
    """At the sample's points."""
    (hjb,) = (x for x in problem.equations if x.field == "v" and not x.end)
    here = {name: sample.fields[name] for name in problem.terms} | dict(controls)
    here |= sample.jump_gains
    fields = Fields(here, _in_other_regimes(sample))
    staying = [replace(hjb, branches=hjb.branches[:1])]
    return -linearize(problem, fields, sample.points, staying, with_slopes=False)[hjb.label].value


def around_nodes(scheme: Scheme, sample: Sample, gain: np.ndarray) -> np.ndarray:
    """Its mean around each node. An end with no noise has an equation of its own."""
    for axis, line in enumerate(sample.lines):
        sizes = sample.along(axis, line.hats @ line.weights)
        means = sample.around_nodes(sample.integrals(gain, axis), axis) / sizes
        for side, end in enumerate(scheme.marks[axis].ends):
            if end.degenerate or end.constrains or len(sample.lines) == 1:
                means[edge(axis, side)] = gain[edge(axis, side)]
        gain = means
    return gain


class _Breaks:
    """Jumps in v or in its slope along one state, which its derivatives at points do not show.

    They are what is left of Taylor's formula across each cell, with its remainder as an integral.
    Arrays have that state's axis first.
    """

    def __init__(self, problem: Problem, sample: Sample, axis: int) -> None:
        self.axis, line = axis, sample.lines[axis]
        v, slope, bend = (
            sample.on_lines(sample.fields[name], axis)
            for name in ("v", problem.derivative(axis), problem.derivative(axis, axis))
        )

        def over_cells(values: np.ndarray) -> np.ndarray:
            return sample.in_cells(sample.integrals(values, axis), axis).swapaxes(0, axis)

        self.v, self.slope = (x.swapaxes(0, axis)[line.at_nodes] for x in (v, slope))
        self.steps, rises = sample.along(0, line.steps), np.diff(self.v, axis=0)
        shares = sample.along(axis, line.shares)
        self.jumps = rises - over_cells(slope)
        self.from_below = rises - self.steps * (self.slope[:-1] + over_cells(bend * (1 - shares)))
        self.from_above = rises - self.steps * (self.slope[1:] - over_cells(bend * shares))

    def are_beside(self, share: float) -> np.ndarray:
        """At each node, whether one of its two cells holds a break.

        The truncation error has a spike there, and a control could exploit it by standing still.
        """
        bends = np.abs(np.diff(self.slope, axis=0)) * self.steps
        is_broken = np.abs(self.jumps) > share * bends + ROUNDING * np.abs(self.v[1:])
        found = np.zeros(self.v.shape, bool)
        found[1:] |= is_broken
        found[:-1] |= is_broken
        return found.swapaxes(0, self.axis)

    def gain(self, scheme: Scheme, policy: Policy) -> np.ndarray:
        """A drift feels only a jump in v, and noise feels a kink too."""
        axis, terms = self.axis, {**scheme.fixed, **policy.chosen}
        drift, volatility = (terms[x[axis].label] for x in scheme.process[:2])
        generator, sizes = policy.waiting.generator, trapezoid_weights([scheme.grid.axes[axis]])
        rates = generator.up[axis], generator.down[axis]
        if scheme.process.correlations:
            rates = axis_rates(scheme.grid, axis, drift, volatility, "central")
        up, down, variance = (
            np.broadcast_to(x, policy.v.shape).swapaxes(0, axis) for x in (*rates, volatility**2)
        )
        diffusion = variance / 2 / sizes.reshape(-1, *[1] * (variance.ndim - 1))
        gain = np.zeros(self.v.shape)
        gain[:-1] += finite(up[:-1] * self.jumps)
        gain[:-1] += finite(diffusion[:-1] / self.steps * (self.from_below - self.jumps))
        gain[1:] -= finite(down[1:] * self.jumps)
        gain[1:] -= finite(diffusion[1:] / self.steps * (self.from_above - self.jumps))
        return gain.swapaxes(0, axis)


def on_the_mesh(scheme: Scheme, sample: Sample, controls: Mapping[str, np.ndarray]) -> Policy:
    """The chain's best policy, if v is the candidate's."""
    v, exits = (sample.fields[name][sample.at_nodes] for name in ("v", "exits"))
    for axis, side, end in scheme.problem.ends:
        # Where paths never come, the given value says nothing of the candidate.
        if end.kind == "value" and not scheme.marks[axis].ends[side].reachable:
            v[edge(axis, side)] = scheme.obstacle[edge(axis, side)]
    near = np.array([x[sample.at_nodes] for x in controls.values()])
    used = {x.name: sample.fields[x.name][sample.at_nodes] for x in scheme.process.actions}
    guess = Guess(v, near, True, acts_of(scheme.problem, used, v.shape))
    return policy_at(scheme, guess, exits.astype(bool) | (scheme.forced & (guess.acts == WAITS)))


class Residual:
    """What the candidate leaves in the true HJB equation, for the policy of `on_the_mesh`."""

    def __init__(
        self,
        scheme: MatchedScheme,
        policy: Policy,
        sample: Sample,
        controls: Mapping[str, np.ndarray],
    ) -> None:
        problem = scheme.problem
        self.scheme, self.policy, self.sample = scheme, policy, sample
        self.at_points = _gain(problem, sample, controls)
        self.payoff = problem.evaluate(scheme.objective.payoff, {**sample.points, **controls})
        is_in_focus = np.ones(self.at_points.shape, bool)
        for name, _, _, (low, high), *_ in problem.intervals:
            is_in_focus &= (sample.points[name] >= low) & (sample.points[name] <= high)
        self.focus = sample.integrals(is_in_focus)
        """The weight of each point in a mean over the focus."""

    @cached_property
    def breaks(self) -> list[_Breaks]:
        return [_Breaks(self.scheme.problem, self.sample, k) for k in range(len(self.sample.lines))]

    def true_gain(self, at_points: np.ndarray | None = None) -> np.ndarray:
        """Its mean around each node, with that from any breaks."""
        smooth = self.at_points if at_points is None else at_points
        from_breaks = sum(x.gain(self.scheme, self.policy) for x in self.breaks)
        return around_nodes(self.scheme, self.sample, smooth) + from_breaks

    @cached_property
    def lifetime(self) -> float:
        """The discounted time for which a path from the focus lasts."""
        chain, stops = self.policy.chain, self.policy.stops
        factors = direct.solver(chain.generator, chain.discount, stops)
        if factors.closed_classes:
            return np.inf
        times = factors.values(1.0 * (self.policy.acts == WAITS), np.zeros(stops.shape))
        return float(np.average(times, weights=self.sample.around_nodes(self.focus))) or 1.0

    def truncation_error(self, rough: np.ndarray) -> np.ndarray:
        """gain_h(u) - gain(u), but zero where u is far off. `rough` is a coarse solution's v."""
        scheme, policy, sample = self.scheme, self.policy, self.sample
        # A loss from staying is no residual where the candidate exits, or acts.
        is_left = sample.does_not_wait & (self.at_points < 0)
        gain, breaks = self.true_gain(np.where(is_left, 0.0, self.at_points)), self.breaks
        in_the_chain = policy.waiting.gain(policy.v)
        gaps = np.abs([gain, in_the_chain, (policy.v - rough) / self.lifetime]).max(axis=0)
        # In two states the cells are long, so a right v may seem far off where it is steep. Only a
        # control could exploit a truncation error that is wrong.
        gaps *= len(breaks) == 1 or bool(scheme.problem.controls)
        size = around_nodes(scheme, sample, np.abs(self.payoff)) + np.abs(rough) / self.lifetime
        if scheme.process.jumps and not scheme.problem.controls:
            # On cells that are longer than a jump, the chain itself is far off where v is steep.
            gaps *= np.abs(gain) > AS_GOOD_AS_RIGHT * np.abs(policy.v) / self.lifetime
        is_near = (gaps <= FAR_OFF * size) & ~policy.stops & (policy.acts == WAITS)
        for own in breaks if scheme.problem.controls else ():
            is_near &= ~own.are_beside(BROKEN[len(breaks)])
        for axis in scheme.slope_errors:
            # Those who stand there would be paid the residual of both sides.
            is_near &= ~_is_on_a_break(scheme, sample, axis)
        error = np.where(is_near, finite(in_the_chain - gain), 0.0)
        if len(breaks) > 1:
            # Beside a curved boundary, the chain alone may see a gain from staying.
            beyond = finite(in_the_chain - self.true_gain()).clip(0)
            error = np.where(policy.stops & ~scheme.forced, beyond, error)
        # On the whole mesh, a cut is a node like the next.
        for axis, side, _ in scheme.problem.cut_ends:
            error[edge(axis, side)] = error[edge(axis, side, 1)]
        return error

    def on_the_focus(self) -> float:
        """Its root mean square, over the larger of the payoff's and of v's for a unit of time."""
        v, gaps = self.sample.fields["v"], -self.at_points
        if exit_value := self.scheme.objective.exit_value:
            surplus = v - self.scheme.problem.evaluate(exit_value, self.sample.points)
            gaps = np.minimum(gaps, surplus / self.lifetime)
        for gain in self.sample.action_gains:
            gaps = np.minimum(gaps, -gain / self.lifetime)
        gap, *sizes = (
            np.sqrt(np.sum(self.focus * x**2, where=self.focus > 0))
            for x in (gaps, self.payoff, v / self.lifetime)
        )
        return float(gap / (max(sizes) or 1.0))
