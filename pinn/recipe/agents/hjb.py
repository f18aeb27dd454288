"""The rows of the HJB equation under a given policy, with those of the joints and the ends.

Each row is weighted by the relative error in v that it would cause. A residual counts for as long
as a path stays on its piece, and a kink for as far as diffusion carries it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ....problem.form import Formula
from ..backward import Backward, cost_of, joints, viscosity
from ..motion import Motion
from ..rows import Rows, Term, plain
from ..sample import SIDES, Sample, weighted_median
from . import ends
from .choices import Agents
from .exit_set import Stops
from .jumps import Jumps
from .pushing import with_pushes

LOCAL = 1e-6
"""Controls are read from v's slope, so they need it to be right where v is small too: down to this
share of its median."""
AT_ONCE = 100.0
"""Times the discount and the noise: a drift away from an end that outweighs both."""
FLAT = 1e-6
"""Times v over the range: a slope that is as good as none."""
SAME = 1e-6
"""Times v: a value on an edge that is no further above that of an impulse is the impulse's."""


class Hjb:
    def __init__(
        self,
        agents: Agents,
        sample: Sample,
        v: np.ndarray,
        controls: np.ndarray,
        stops: Stops,
        jumps: Jumps,
        pushed: np.ndarray,
        halts: np.ndarray | None = None,
    ) -> None:
        """`v` holds the present values and derivatives, from which the weights are taken.

        `stops` are where agents exit or make an impulse. `pushed` has the number of the push that
        is used on each piece, or -1. `halts` tells for each side of each piece whether agents stay
        there, and do not stop.
        """
        self.halts = np.zeros((2, *stops.inside.shape), bool) if halts is None else halts
        self.agents, self.sample, self.v, self.stops = agents, sample, v, stops
        self.controls, self.jumps, self.pushed = controls, jumps, pushed
        self.jump_rates = [self.value_of(x.rate) for x in agents.problem.process.jumps]
        self.before_jumps = _finite_on_the_ends(agents, sample, controls)
        self.waiting = jumps.added_to(self.before_jumps, self.jump_rates)
        """The motion of one who does not push. Its payoff includes v where jumps now land."""
        self.motion = with_pushes(agents, sample, self.waiting, pushed)
        self.lengths = sample.lengths[..., None]
        self.exit_value = jumps.on_stopping
        """The best of exit and the impulses, with its two derivatives."""
        self.identity = np.eye(agents.count)
        _, drift, diffusion, rate, _ = self.motion
        self.span = span = agents.span(sample.x)[..., None]
        # With no discount, paths still end once they have crossed the range.
        self.rate = np.where(rate > 0, rate, (diffusion / span + np.abs(drift)) / span + 1e-100)
        self.backward = Backward(drift, diffusion, self.rate)
        self.duration = self.backward.duration(sample)
        self.gain = self.motion.gain(v)
        self.is_steered = agents.problem.depends_on_control(agents.problem.process.drift[0])
        self.holds_slopes = False
        """Whether a given slope that reads v is held at the present v, and not linearised."""

    @property
    def with_gains(self) -> np.ndarray:
        """v, its derivatives, and the gain from each jump: all that a control may depend on."""
        return self.jumps.after(self.v)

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
        if self.agents.problem.controls:
            # v may be zero on most of the focus, where agents exit.
            largest = values.max(axis=2)
            usual = LOCAL * weighted_median(largest, weights * (largest > 0))
        else:
            usual = np.sum(weights * values.max(axis=2), where=weights > 0) / weights.sum()
        return (own + (usual or own.max() or 1.0))[:, None, None]

    def slope_size(self, v: np.ndarray) -> np.ndarray:
        return np.abs(v[1, :, 1:-1]).max(axis=1, keepdims=True) + FLAT * self.size / self.span

    def viscosity(self) -> np.ndarray:
        """A linear equation has one solution, and needs none."""
        problem = self.agents.problem
        if not (self.is_steered or problem.depends_on_control(problem.process.volatility[0])):
            return np.zeros(self.gain.shape)
        waits = ~self.stops.inside & (self.pushed < 0)
        moving = self.backward._replace(drift=self.motion.drift * waits[:, None])
        return viscosity(self.sample, moving, self.gain / self.slope_size(self.v))

    def cost_of(self, viscosity: np.ndarray) -> float:
        weights = self.duration / self.size * ~self.stops.inside[:, None]
        return cost_of(viscosity, self.v[2], weights)

    def _factors(self, motion: Motion) -> np.ndarray:
        """Of the gain, on v and its derivatives."""
        own = [x[..., None] * self.identity for x in (-motion.rate, motion.drift, motion.diffusion)]
        return np.stack([own[0] + motion.switches, *own[1:]], axis=-2)

    @cached_property
    def _landed(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.jumps.landed(self.jump_rates, self.stops)

    def _with_far(self, rows: Rows, here: Any, of_jumps: Any, of_impulses: Any = 0.0) -> Rows:
        """Rows at some of the points, whose offsets hold these multiples of the present v after a
        jump, times its rate, and after an impulse. Those terms now follow the networks."""
        if not self.agents.problem.process.landing:
            return rows

        def far(output: np.ndarray) -> np.ndarray:
            after_jumps, after_impulses = self._landed(output)
            found = of_jumps * after_jumps[here] + of_impulses * after_impulses[here]
            return found.reshape(rows.offset.shape)

        return rows._replace(offset=rows.offset - far(self.jumps.networks.output), far=far)

    def inside(self, viscosity: np.ndarray | float = 0.0) -> Rows:
        """The gain is zero; or where agents exit, v is the exit value."""
        motion, stops = self.motion, self.stops.inside[:, None]
        factors = self._factors(motion._replace(diffusion=motion.diffusion + viscosity))
        factors = np.where(stops[..., None, None], plain(0, (1, 1, stops.shape[2])), factors)
        offset = np.where(stops, -self.exit_value[0], motion.payoff)
        weights = np.where(stops, 1, self.duration) * np.sqrt(self.sample.shares)[:, None]
        term = Term(self.sample.reading, factors.reshape(-1, *factors.shape[2:]))
        count = self.agents.count
        rows = self._with_far(Rows(offset.reshape(-1, count), [term]), ..., ~stops, -1.0 * stops)
        return rows.times((weights / self.size).reshape(-1, count))

    def joints(self, viscosity: np.ndarray | float) -> list[Rows]:
        equation = self.backward._replace(diffusion=self.motion.diffusion + viscosity)
        may_jump = self.sample.is_jump[1:-1, None] & (not self.is_steered)
        return joints(self.sample, equation, self.size[:, 0], ~self.stops.on_edges[1:-1], may_jump)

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
            if end.or_stop:
                given = self.agents.values(end.or_stop, self.sample.x[-side, -side])
                values[-side] = np.fmax(values[-side], given) if self.agents.may_stop else given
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
        return found & ~self.halts[side]

    def side(self, side: int, prize: np.ndarray | None = None) -> Rows:
        """On one edge of each piece: v is given if paths stop there. If they never come, or if a
        break leaves v with a kink, the equation itself holds. A `prize` replaces all payoffs."""
        here = np.s_[:, -side]
        edges, motion = np.s_[side : self.sample.pieces.size + side], self.motion.at(*here)
        stops, values = (x[edges] for x in self.given_values())
        is_reached = self.is_reached(side)
        if self.is_steered:
            # Agents who could steer there must see what they would get.
            is_reached |= (values > self.v[0][here]) & ~self.halts[side]
        is_given = stops & is_reached
        is_bare = stops | (self.sample.is_jump[edges, None] & (motion.diffusion == 0))
        given = plain(0, stops.shape)
        factors = np.where(is_given[..., None, None], given, self._factors(motion))
        term = Term(self.sample.on_side(side), factors)
        weights = np.where(is_given, 1, self.duration[here] * is_bare) * ~self.stops.inside
        offset = np.where(is_given, -values, motion.payoff) if prize is None else -prize * is_given
        rows = Rows(offset, [term])
        if prize is None:
            is_impulse = is_given & (values <= self.exit_value[0][here] + SAME * self.size[:, 0])
            rows = self._with_far(rows, here, ~is_given, -1.0 * is_impulse)
        return rows.times(weights / self.size[:, 0])

    def _is_left_at_once(self, side: int) -> np.ndarray:
        """Whether all motion stops on an end, but paths beside it leave with no delay, as capital
        leaves zero under an Inada condition. The end's own value is then not the limit of v."""
        on_end, inner = self.motion.at(-side, -side), (-side, 1 - 3 * side)
        distance = abs(self.sample.x[inner] - self.sample.x[-side, -side])
        pace = (1 - 2 * side) * self.motion.drift[inner] / distance
        others = self.rate[inner] + self.motion.diffusion[inner] / distance**2
        return (on_end.drift == 0) & (on_end.diffusion == 0) & (pace > AT_ONCE * others)

    def end(self, side: int) -> Rows:
        """On an end of the range at which paths go on. If they diffuse onto it, v has the given
        slope. Otherwise the equation holds, and any drift out of the range meets that slope."""
        here, outward, end = (-side, -side), 2 * side - 1, self.agents.interval.ends[side]
        motion, slope = self.motion.at(*here), self.slope_on(side)
        pushed = outward * np.maximum(outward * motion.drift, 0)
        diffuses = (motion.diffusion > 0) & (end.kind == "slope" or end.is_cut)
        own = self._factors(motion._replace(drift=motion.drift - pushed, diffusion=0 * pushed))
        own = np.where(diffuses[:, None, None], plain(1, pushed.shape), own)
        of_slope = np.where(diffuses, -1, pushed)
        own[:, 0] += np.diag(of_slope * slope.factor)
        terms = [Term(self.sample.on_side(side)(np.array([-side])), own[None])]
        if slope.inner is not None:
            factors = plain(1, (1, *pushed.shape)) * (of_slope * slope.ratio)[:, None, None]
            terms.append(Term(self.sample.networks.reading(np.array([slope.inner])), factors))
        offset = np.where(diffuses, 0, motion.payoff) + of_slope * slope.constant
        # A path that is pushed against the end stays there for good.
        time = np.where(pushed != 0, 1 / self.rate[here], self.duration[here])
        speed = self.backward.speed[here]
        reach = np.where(pushed != 0, speed * time, motion.diffusion / speed)
        weights = np.where(diffuses, reach, time) * ~self.given_values()[0][-side]
        weights = weights * ~self._is_left_at_once(side)
        return self._with_far(Rows(offset[None], terms), here, ~diffuses).times(
            weights / self.size[-side]
        )

    def rows_of_chance(self, side: int) -> list[Rows]:
        """For the discounted chance of exit at the nearest border below (0) or above (1)."""
        inside, *joints, _, _, lower, upper = self.rows(self.viscosity())
        borders = 1.0 * self.stops.on_edges[side : self.sample.pieces.size + side]
        others = [
            x._replace(offset=0 * x.offset, far=None) for x in (inside, *joints, lower, upper)
        ]
        return [*others, self.side(side, borders), self.side(1 - side, 0 * borders)]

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
