"""Impulses and pushes, as other rows that a node of the chain may take.

An action takes no time. Its row is a jump with no discount and no other motion, whose rate so makes
no difference to v: it says v = E[v(to)] - cost. A push jumps to the next node along each state of
its direction. Policy iteration gives each node the row that gains most (Azimzadeh and Forsyth,
2016).
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.declared.functions import describe_point
from ...numerics.projection import edge
from ...problem.actions import WAITS, require_no_round_trip, with_thin_layers, without_limit
from ...problem.form import Jump, Push
from ..core import direct
from ..core.generator import Generator
from ..core.jumping import WithJumps
from .scheme import ROUNDING, Chain, Scheme

FORBIDDEN = -1e300
"""The gain from waiting where the state would cross a constraint."""
SLIGHT = 1e-4
"""Over a node's rate."""
FAR_ROUNDING = 1e-12
"""Relative to v, a gain from an impulse that may be the error of solving by iteration."""


class Row(NamedTuple):
    """One action from every node, at a rate of one."""

    generator: Generator
    payoff: np.ndarray
    """Minus infinity where it cannot be taken."""
    amount: np.ndarray | float
    """The distance that a push then goes. An impulse counts as one."""

    def gain(self, v: np.ndarray) -> np.ndarray:
        return self.payoff + self.generator.apply(v)


def _of_push(scheme: Scheme, push: Push) -> Row:
    problem, grid, points = scheme.problem, scheme.grid, scheme.nodes.points
    up, down = ([np.zeros(grid.shape) for _ in problem.states] for _ in range(2))
    cost, paid = problem.checked(push.cost, points), np.zeros(grid.shape)
    is_barred = np.zeros(grid.shape, bool)
    for state, formula in push.direction.items():
        speed, axis = problem.checked(formula, points), problem.states.index(state)
        for side, (rates, steps) in enumerate(zip((down, up), grid.steps[axis], strict=True)):
            way = 2 * side - 1
            # The functions are taken halfway to the next node, which is of second order.
            mean = (speed + np.roll(speed, -way, axis)) / 2
            rates[axis] = (
                np.where(way * speed > 0, np.maximum(way * mean, way * speed / 2), 0) / steps
            )
            paid += rates[axis] * (cost + np.roll(cost, -way, axis)) / 2
            is_barred[edge(axis, side)] |= rates[axis][edge(axis, side)] > 0
            rates[axis][edge(axis, side)] = 0
    total = sum(up) + sum(down)
    is_barred |= total == 0
    amount = np.where(is_barred, 0, 1 / np.where(is_barred, 1, total))
    generator = Generator(grid, tuple(up), tuple(down), False).times(amount)
    return Row(generator, np.where(is_barred, -np.inf, -paid * amount**2), amount)


def _of_impulse(scheme: Scheme, impulse: Jump, v: np.ndarray) -> Row:
    move, none = scheme.jumps.move(impulse, v), (np.zeros(v.shape),) * len(scheme.marks)
    generator = Generator(scheme.grid, none, none, False, far=((np.ones(v.shape), move.landing),))
    return Row(generator, scheme.paid(move, v) + np.zeros(v.shape), 1.0)


def rows_of(scheme: Scheme, v: np.ndarray) -> list[Row]:
    """In the order of `Process.actions`."""
    impulses = [_of_impulse(scheme, x, v) for x in scheme.process.impulses]
    return impulses + [_of_push(scheme, x) for x in scheme.process.pushes]


def combined(waiting: Generator, rows: list[Row], acts: np.ndarray, rates: np.ndarray) -> Generator:
    """With each action's row, at these rates, at the nodes that take it."""
    found = waiting.times(1.0 * (acts == WAITS))
    for k in np.unique(acts[acts != WAITS]):
        own = rows[k].generator.times(rates * (acts == k))
        up, down = (tuple(map(np.add, *x)) for x in ((found.up, own.up), (found.down, own.down)))
        found = replace(found, up=up, down=down, far=(*found.far, *own.far))
    return found


class Actions:
    """What an agent may do at once, given v and the chain of one who waits."""

    def __init__(self, scheme: Scheme, waiting: Chain, v: np.ndarray) -> None:
        self.scheme, self.waiting, self.v = scheme, waiting, v
        self.rows = rows_of(scheme, v)
        self.is_stuck = np.zeros(v.shape, bool)
        """The nodes from which actions follow one another for ever. They get a slight discount, so
        that v is finite. If that is a loss, the next policy leads away from them."""

    @cached_property
    def rates(self) -> np.ndarray:
        """Those of waiting, so that the rows of a node weigh alike."""
        rates = self.waiting.generator.total_rate() + np.abs(self.waiting.discount)
        return np.where(rates > 0, rates, rates.max() or 1.0)

    def chain(self, acts: np.ndarray) -> Chain:
        generator, discount, payoff, obstacle, forced = self.waiting
        if (waits := acts == WAITS).all():
            return self.waiting
        for k, row in enumerate(self.rows):
            payoff = np.where(acts == k, self.rates * row.payoff, payoff)
        generator = combined(generator, self.rows, acts, self.rates)
        discount = discount * waits + SLIGHT * self.rates * self.is_stuck
        return Chain(generator, discount, payoff, obstacle, forced & waits)

    def _never_end(self, acts: np.ndarray) -> np.ndarray:
        """The nodes from which one action leads to another for ever."""
        if (waits := acts == WAITS).all():
            return ~waits
        chain = combined(self.waiting.generator, self.rows, acts, np.ones(acts.shape))
        return ~WithJumps(chain, 0.0, waits, direct.factors).can_reach(waits)

    def first(self, guess: np.ndarray | None) -> np.ndarray:
        """Those of a guess, as far as they can be taken on this grid."""
        acts = np.full(self.v.shape, WAITS)
        if guess is None or not self.rows:
            return acts
        for k, row in enumerate(self.rows):
            acts[(guess == k) & np.isfinite(row.payoff)] = k
        return np.where(self._never_end(acts), WAITS, acts)

    def improved(self, acts: np.ndarray, chosen: Mapping[str, np.ndarray]) -> np.ndarray:
        """A node keeps its row unless another gains more, by more than rounding."""
        if not self.rows:
            return acts
        v, waiting, scheme = self.v, self.waiting, self.scheme
        require_no_round_trip(scheme.problem, scheme.nodes.points)
        stays = np.where(waiting.forced, waiting.obstacle - v, waiting.gain(v) / self.rates)
        for axis, side, _, _, is_out in scheme.crossings(chosen):
            stays[edge(axis, side)][is_out] = FORBIDDEN
        # WAITS is the last place.
        gains = np.array([*(x.gain(v) for x in self.rows), stays])
        own = np.take_along_axis(gains, acts[None], 0)[0]
        noise = ROUNDING + FAR_ROUNDING * waiting.generator.far_rate() / self.rates
        best = gains.argmax(axis=0)
        noise = noise + FAR_ROUNDING * (best < len(scheme.process.impulses))
        is_better = gains.max(axis=0) > own + noise * np.abs(v)
        found = np.where(is_better, np.where(best == len(self.rows), WAITS, best), acts)
        used = np.equal.outer(np.arange(len(self.rows)), found)
        outcomes = [scheme.jumps.move(x, v).outcomes for x in scheme.process.impulses]
        used = with_thin_layers(scheme.problem, scheme.grid.axes, used, outcomes)
        found = np.where(used.any(axis=0), used.argmax(axis=0), WAITS)
        self.is_stuck = self._never_end(found)
        payoffs = np.take_along_axis(np.array([x.payoff for x in self.rows]), found[None], 0)[0]
        self.require_an_end(found, self.is_stuck & (payoffs[self.is_stuck] >= 0).all())
        return found

    def require_an_end(self, acts: np.ndarray, gains_for_ever: np.ndarray) -> None:
        if gains_for_ever.any():
            scheme = self.scheme
            actions = [scheme.process.actions[k] for k in np.unique(acts[gains_for_ever])]
            where = describe_point(scheme.nodes.points, int(gains_for_ever.argmax()))
            raise without_limit(actions, where)
