"""The rows of the HJB equation under a given policy, with those of the joints and the ends.

Each row is weighted by the relative error in v that it would cause. A residual counts for as long
as a path stays on its piece, and a kink for as far as diffusion carries it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...problem.form import Formula
from . import ends
from .agents import Agents, Motion
from .rows import Rows, Term
from .sample import SIDES, Sample

MOST_VISCOSITY, PER_RESIDUAL = 0.2, 0.05
"""Where the residual is large, diffusion is added in proportion to it (Guermond, Pasquetti and
Popov, 2011), up to the first share of the drift times the piece's length. It makes policy iteration
find the viscosity solution, and it vanishes with the residual."""
AT_A_SOURCE = 0.1
"""The same share, where paths part."""
LEAST_REACH = 0.2
"""Where the drift turns, a kink counts at least for this share of the pieces beside it."""
FLAT = 1e-6
"""Times v over the range: a slope that is as good as none."""


class Stops(NamedTuple):
    """Where agents exit, in each regime."""

    inside: np.ndarray
    """On each piece."""
    on_edges: np.ndarray


class Hjb:
    def __init__(
        self, agents: Agents, sample: Sample, v: np.ndarray, controls: np.ndarray, stops: Stops
    ) -> None:
        """`v` holds the present values and derivatives, from which the weights are taken."""
        self.agents, self.sample, self.v, self.stops = agents, sample, v, stops
        self.controls, self.motion = controls, _finite_on_the_ends(agents, sample, controls)
        self.lengths = sample.lengths[..., None]
        self.exit_value = agents.exit_value(sample.beside)
        self.identity = np.eye(agents.count)
        _, drift, diffusion, rate, _ = self.motion
        self.span = span = agents.span(sample.x)[..., None]
        # With no discount, paths still end once they have crossed the range.
        self.rate = np.where(rate > 0, rate, (diffusion / span + np.abs(drift)) / span + 1e-100)
        self.speed = np.sqrt(drift**2 + 4 * diffusion * self.rate)
        self.duration = 1 / (self.rate + self.speed / self.lengths)
        """The discounted time for which a path stays on a piece."""
        self.gain = self.motion.gain(v)
        self.is_steered = agents.problem.depends_on_control(agents.problem.process.drift[0])
        self.holds_slopes = False
        """Whether a given slope that reads v is held at the present v, and not linearised."""

    def value_of(self, formula: Formula | None) -> np.ndarray:
        """One of the model's functions at the sample's points, under these controls."""
        agents = self.agents
        given = agents.derivatives(self.v) | agents.named(self.controls)
        return agents.values(formula, self.sample.beside, **given)

    @cached_property
    def size(self) -> np.ndarray:
        """Of v on each piece. Within the focus, errors are relative to all of it."""
        sample, values = self.sample, np.abs(self.v[0])
        if not values.any():
            values = np.abs(self.motion.payoff) * self.duration + np.abs(self.exit_value[0])
        own, (low, high) = values[:, 1:-1].max(axis=(1, 2)), self.agents.interval.focus
        weights = sample.weights * ((sample.x >= low) & (sample.x <= high))
        usual = np.sum(weights * values.max(axis=2), where=weights > 0) / weights.sum()
        # Controls are read from v's slope, so they need it to be right where v is small too.
        share = 1e-6 if self.agents.problem.controls else 1.0
        return (own + (share * usual or own.max() or 1.0))[:, None, None]

    def slope_size(self, v: np.ndarray) -> np.ndarray:
        return np.abs(v[1, :, 1:-1]).max(axis=1, keepdims=True) + FLAT * self.size / self.span

    def viscosity(self) -> np.ndarray:
        """A linear equation has one solution, and needs none."""
        problem = self.agents.problem
        if not (self.is_steered or problem.depends_on_control(problem.process.volatility[0])):
            return np.zeros(self.gain.shape)

        def largest(values: np.ndarray) -> np.ndarray:
            return np.abs(values[:, 1:-1]).max(axis=1, keepdims=True)

        by_residual = PER_RESIDUAL * largest(self.gain) / self.slope_size(self.v)
        wanted = self.lengths * np.minimum(by_residual, MOST_VISCOSITY * largest(self.motion.drift))
        return np.maximum(np.maximum(wanted, self._at_sources()) - self.motion.diffusion, 0)

    def _at_sources(self) -> np.ndarray:
        """Where the drift turns from down to up, v may have a kink, as at a Skiba point. Viscosity
        spreads that over a good part of a piece, so that the networks can follow it."""
        drift = np.where(self.stops.inside[:, None], 0, self.motion.drift)[:, 1:-1]
        flat = drift.reshape(-1, self.agents.count)
        turns = np.pad((flat[:-1] < 0) & (flat[1:] > 0), ((0, 1), (0, 0))).reshape(drift.shape)
        turns[:-1, -1] &= ~(self.sample.is_jump[1:-1, None] & (not self.is_steered))
        lengths = self.lengths[:, 1:-1]
        speeds = maximum_filter1d(np.abs(drift).max(axis=1, keepdims=True), 3, axis=0)
        own = AT_A_SOURCE * speeds * (turns * lengths).max(axis=1, keepdims=True)
        return maximum_filter1d(own, 3, axis=0)

    def cost_of(self, viscosity: np.ndarray) -> float:
        """The largest relative error that it causes on any piece."""
        errors = viscosity * np.abs(self.v[2]) * self.duration / self.size
        return float(np.nan_to_num(errors * ~self.stops.inside[:, None]).mean(axis=1).max())

    def _factors(self, motion: Motion) -> np.ndarray:
        """Of the gain, on v and its derivatives."""
        own = [x[..., None] * self.identity for x in (-motion.rate, motion.drift, motion.diffusion)]
        return np.stack([own[0] + motion.switches, *own[1:]], axis=-2)

    def _plain(self, order: int, shape: tuple[int, ...]) -> np.ndarray:
        """The factors of one derivative of v alone."""
        factors = np.zeros((*shape, 3, self.agents.count))
        factors[..., order, :] = self.identity
        return factors

    def inside(self, viscosity: np.ndarray | float = 0.0) -> Rows:
        """The gain is zero; or where agents exit, v is the exit value."""
        motion, stops = self.motion, self.stops.inside[:, None]
        factors = self._factors(motion._replace(diffusion=motion.diffusion + viscosity))
        factors = np.where(stops[..., None, None], self._plain(0, (1, 1, stops.shape[2])), factors)
        offset = np.where(stops, -self.exit_value[0], motion.payoff)
        weights = np.where(stops, 1, self.duration) * np.sqrt(self.sample.shares)[:, None]
        term = Term(self.sample.reading, factors.reshape(-1, *factors.shape[2:]))
        count = self.agents.count
        return Rows(offset.reshape(-1, count), [term]).times(
            (weights / self.size).reshape(-1, count)
        )

    def reach(self, side: int, viscosity: np.ndarray | float = 0.0) -> np.ndarray:
        """Over how long a distance the discounted chance of getting to one edge of a piece falls
        by a factor of e."""
        drift, rate = self.motion.drift[:, -side], self.rate[:, -side]
        diffusion = (self.motion.diffusion + viscosity)[:, -side]
        speeds = np.sqrt(drift**2 + 4 * diffusion * rate) + np.abs(drift)
        is_toward = (2 * side - 1) * drift > 0
        return np.where(is_toward, speeds / 2 / rate, 2 * diffusion / (speeds + 1e-300))

    def joints(self, viscosity: np.ndarray | float) -> list[Rows]:
        """v and its slope are continuous. Each piece has one row for that on each of its edges.

        It is the error that the two gaps would cause there (an optimised Schwarz condition; Gander,
        2006). With no noise, a piece so takes v from where its paths go, and nothing from where
        they come: the rows are upwind.
        """
        drift, sample = self.motion.drift, self.sample
        below, above = self.reach(1, viscosity)[:-1], self.reach(0, viscosity)[1:]
        ways = (drift > 0).all(axis=1) * 1 - (drift < 0).all(axis=1)
        passes = ways[:-1] * ways[1:] > 0
        may_jump = sample.is_jump[1:-1, None] & (not self.is_steered)
        length = np.minimum(self.lengths[:-1, -1], self.lengths[1:, 0])
        least = LEAST_REACH * length * ~(passes | may_jump)
        below, above = np.maximum(below, least), np.maximum(above, least)
        sides = sample.on_side(1)(np.s_[:-1]), sample.on_side(0)(np.s_[1:])
        weights = ~self.stops.on_edges[1:-1] / (below + above + 1e-300)
        found = []
        for way, own, other, size in (
            (1, below, above, self.size[:-1]),
            (-1, above, below, self.size[1:]),
        ):
            factors = self._plain(0, own.shape) + way * other[..., None, None] * self._plain(
                1, own.shape
            )
            terms = [
                Term(at, sign * factors) for at, sign in zip(sides[::way], (1, -1), strict=True)
            ]
            found.append(Rows(np.zeros(own.shape), terms).times(weights * own / size[:, 0]))
        return found

    def slope_on(self, side: int) -> ends.Slope:
        here = -side, -side
        return ends.slope_on(
            self.agents, side, self.v[0][here], self.motion.switches[here], self.holds_slopes
        )

    def given_values(self) -> tuple[np.ndarray, np.ndarray]:
        """On each edge: whether paths stop there, and what they then get."""
        stops, sides = self.stops.on_edges.copy(), self.exit_value[0][:, SIDES]
        values = np.fmax(
            np.concatenate([sides[:1, 0], sides[:, 1]]),
            np.concatenate([sides[:, 0], sides[-1:, 1]]),
        )
        for _, side, end in self.agents.problem.ends:
            if end.kind == "value":
                points = self.agents.points(self.sample.x[-side, -side])
                given = self.agents.problem.checked(end.given, points)
                values[-side] = np.where(stops[-side], np.fmax(values[-side], given), given)
                stops[-side] = True
        return stops, values

    def is_reached(self, side: int) -> np.ndarray:
        """Whether paths get to one edge of each piece."""
        motion, end = self.motion.at(slice(None), -side), self.agents.marks.ends[side]
        found = (motion.diffusion > 0) | ((2 * side - 1) * motion.drift > 0)
        if end.degenerate and not self.agents.problem.depends_on_control(
            self.agents.problem.process.volatility[0]
        ):
            found[-side] = end.reachable
        return found

    def side(self, side: int) -> Rows:
        """On one edge of each piece: v is given if paths stop there. If they never come, or if a
        break leaves v with a kink, the equation itself holds."""
        here = np.s_[:, -side]
        edges, motion = np.s_[side : self.sample.pieces.size + side], self.motion.at(*here)
        stops, values = (x[edges] for x in self.given_values())
        is_reached = self.is_reached(side)
        if self.is_steered:
            # Agents who could steer there must see what they would get.
            is_reached |= values > self.v[0][here]
        is_given = stops & is_reached
        is_bare = stops | (self.sample.is_jump[edges, None] & (motion.diffusion == 0))
        given = self._plain(0, stops.shape)
        factors = np.where(is_given[..., None, None], given, self._factors(motion))
        term = Term(self.sample.on_side(side), factors)
        weights = np.where(is_given, 1, self.duration[here] * is_bare) * ~self.stops.inside
        return Rows(np.where(is_given, -values, motion.payoff), [term]).times(
            weights / self.size[:, 0]
        )

    def end(self, side: int) -> Rows:
        """On an end of the range at which paths go on. If they diffuse onto it, v has the given
        slope. Otherwise the equation holds, and any drift out of the range meets that slope."""
        here, outward, end = (-side, -side), 2 * side - 1, self.agents.interval.ends[side]
        motion, slope = self.motion.at(*here), self.slope_on(side)
        pushed = outward * np.maximum(outward * motion.drift, 0)
        diffuses = (motion.diffusion > 0) & (end.kind == "slope" or end.is_cut)
        own = self._factors(motion._replace(drift=motion.drift - pushed, diffusion=0 * pushed))
        own = np.where(diffuses[:, None, None], self._plain(1, pushed.shape), own)
        of_slope = np.where(diffuses, -1, pushed)
        own[:, 0] += np.diag(of_slope * slope.factor)
        terms = [Term(self.sample.on_side(side)(np.array([-side])), own[None])]
        if slope.inner is not None:
            factors = self._plain(1, (1, *pushed.shape)) * (of_slope * slope.ratio)[:, None, None]
            terms.append(Term(self.sample.networks.reading(np.array([slope.inner])), factors))
        offset = np.where(diffuses, 0, motion.payoff) + of_slope * slope.constant
        # A path that is pushed against the end stays there for good.
        time = np.where(pushed != 0, 1 / self.rate[here], self.duration[here])
        reach = np.where(pushed != 0, self.speed[here] * time, motion.diffusion / self.speed[here])
        weights = np.where(diffuses, reach, time) * ~self.given_values()[0][-side]
        return Rows(offset[None], terms).times(weights / self.size[-side])

    def rows(self, viscosity: np.ndarray | float = 0.0) -> list[Rows]:
        edges = (rows(side) for rows in (self.side, self.end) for side in (0, 1))
        return [self.inside(viscosity), *self.joints(viscosity), *edges]


def _finite_on_the_ends(agents: Agents, sample: Sample, controls: np.ndarray) -> Motion:
    """A function may be infinite on an end. The nearest point inside then stands for it."""
    motion = Motion(*map(np.array, agents.motion(sample.beside, controls)))
    for side in (0, 1):
        if not all(np.isfinite(x[-side, -side]).all() for x in motion):
            for x in motion:
                x[-side, -side] = x[-side, 1 - 3 * side]
    return motion
