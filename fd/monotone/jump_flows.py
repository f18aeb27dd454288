"""How jumps, impulses and pushes move the mass, and what a result says of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.exits import distinct_places, exit_thresholds, named_thresholds
from ...problem.actions import WAITS
from ...problem.form import Push
from ..core.density import pasted
from ..core.generator import Generator
from .actions import Row, combined, rows_of
from .jumps import Move
from .policy import Policy
from .scheme import Scheme

AT_ONCE = 1e40
"""The rate at which mass leaves a node that acts. The elimination subtracts nothing, so this costs
no digits, and the mass that is there at any moment is nil."""
LEAST_CELL = 0.25
"""The share of a step that the last cell before a push must have."""
BASE, SHORT_BASE = 256, 8192
"""A barrier is placed by nodes that are about this fraction of the grid apart, with noise and
without. Nearer ones would differ by rounding."""
NEAR, ROUNDING_REACH = 4.0, 2e-3
"""It lies within so many cells of the last node that pushes, or within this share of the range.
That near, the gain from a push may be lost in rounding."""
SHARED_BY, SAME_RETURN, MOST_RETURNS = 3, 1e-3, 8
"""A point of return is one on which so many nodes land, to this share of a cell."""


class JumpFlows(NamedTuple):
    fields: dict[str, np.ndarray] = {}
    """The choices, and where each action is taken."""
    rates: Mapping[str, np.ndarray] = {}
    """At each node, the jumps made or the distance pushed, in a unit of time, by a unit of mass."""
    thresholds: Mapping[str, Sequence[float]] = {}
    returns: Sequence[float] = ()

    @property
    def pins(self) -> list[float]:
        """Where a finer grid should have nodes."""
        return [*(x for own in self.thresholds.values() for x in own), *self.returns]

    def named_thresholds(self) -> dict[str, float]:
        named = (named_thresholds(places, name) for name, places in self.thresholds.items())
        return {name: x for own in named for name, x in own.items()}

    def scalars(self, masses: np.ndarray | None) -> dict[str, float]:
        found = self.named_thresholds()
        for name, rates in self.rates.items() if masses is not None else ():
            found[f"{name}_rate"] = float((rates * masses).sum() / masses.sum())  # type: ignore
        return found


def _returns(x: np.ndarray, move: Move, is_used: np.ndarray) -> list[float]:
    if move.outcomes.spread or 0 not in move.places:
        return []
    places, is_used = np.broadcast_arrays(
        move.places[0], is_used[..., None] & (move.outcomes.chances > 0)
    )
    places = np.sort(places[is_used & (places > x[0]) & (places < x[-1])])
    steps = np.diff(x)[np.searchsorted(x, places) - 1]
    starts = np.flatnonzero(np.diff(places, prepend=-np.inf) > SAME_RETURN * steps)
    counts = np.diff(starts, append=places.size)
    found = places[starts + counts // 2][counts >= SHARED_BY]
    return found.tolist() if found.size <= MOST_RETURNS else []


def _barrier(x: np.ndarray, gains: np.ndarray, grid: np.ndarray, is_noisy: bool) -> float:
    """From the gain of waiting at the nodes that push, from the barrier inward; or NaN.

    With noise that gain is zero on the best barrier, which is super contact (Dumas, 1991). Without,
    it is zero on any barrier, and has its peak on the best.
    """
    # The first node's own gain feels the nodes that wait.
    if is_noisy:
        far = min(x.size - 2, 2 + grid.size // BASE)
        fall = gains[1] - gains[far]
        return x[1] + gains[1] * (x[far] - x[1]) / fall if fall > 0 else np.nan
    apart = int(np.searchsorted(np.abs(x[1:] - x[1]), np.ptp(grid) / SHORT_BASE))
    nodes = 1 + np.arange(3) * min((x.size - 2) // 2, apart)
    bend, slope, _ = np.polyfit(x[nodes] - x[0], gains[nodes], 2)
    return x[0] - slope / bend / 2 if bend < 0 else np.nan


def _barriers(
    x: np.ndarray, gain: np.ndarray, row: Row, is_used: np.ndarray, is_noisy: bool
) -> tuple[list[float], np.ndarray]:
    """The edges of a push in one state, and where it is used once those are placed.

    One that is no barrier is the last node that pushes.
    """
    found, placed = [], is_used.copy()
    lines = (y.reshape(x.size, -1).T for y in (gain, is_used, row.generator.up[0] > 0, placed))
    for gains, used, is_upward, own in zip(*lines, strict=True):
        for k in np.flatnonzero(np.diff(used[2:-2])) + 2:
            first, way = (k, -1) if used[k] else (k + 1, 1)
            run = first + way * np.arange(np.append(used[first::way], False).argmin())
            place = x[first]
            if run.size > 3 and is_upward[first] == (way < 0):
                best = _barrier(x[run], gains[run], x, is_noisy)
                if abs(best - place) < max(NEAR * (x[k + 1] - x[k]), ROUNDING_REACH * np.ptp(x)):
                    between = (x - place) * (x - best) <= 0
                    own[between], place = way * (x[between] - best) > 0, best
            found.append(float(place))
    return distinct_places(x, found), placed


def _reflected(
    generator: Generator, acts: np.ndarray, number: int, row: Row, barriers: Sequence[float]
) -> tuple[Generator, np.ndarray]:
    """With the last cell before each barrier ending on it, and not halfway to the next node.

    Mass stays at that node in proportion to the cell's true length. The rate toward the barrier
    then keeps the drift, so that the distance pushed is right too.
    """
    x, shape, acts = generator.grid.axes[0], acts.shape, acts.copy()
    rates = [np.broadcast_to(y[0], shape).copy() for y in (generator.down, generator.up)]
    for barrier in barriers:
        for side, against in enumerate((row.generator.up[0], row.generator.down[0])):
            way, k = 2 * side - 1, int(np.abs(x - barrier).argmin())
            if not 2 < k < x.size - 3:
                continue
            k -= way * (way * (barrier - x[k]) < (LEAST_CELL - 0.5) * abs(x[k] - x[k - way]))
            # Only some regimes have this barrier.
            own = (acts[k - 2 * way] == WAITS) & (acts[k + 2 * way] == number) & (against[k] > 0)
            inner, outer = abs(x[k] - x[k - way]), abs(x[k + way] - x[k])
            back, on = rates[1 - side][k], rates[side][k]
            own &= (back > 0) & (on > 0)
            faster = back * (inner + outer) / (inner + 2 * way * (barrier - x[k]))
            rates[side][k] = np.where(own, on + (faster - back) * inner / outer, on).clip(0)
            rates[1 - side][k] = np.where(own, faster, back)
            for node, act in ((k - way, WAITS), (k, WAITS), (k + way, number)):
                acts[node] = np.where(own, act, acts[node])
    return replace(generator, down=(rates[0],), up=(rates[1],)), acts


def _pushed_on_ends(scheme: Scheme, policy: Policy, name: str, goes_on: np.ndarray) -> np.ndarray:
    """The distance by which a push keeps the state inside, in a unit of time."""
    found, problem = np.zeros(scheme.grid.shape), scheme.problem
    if not any(end.push == name for *_, end in scheme.sloped):
        return found
    (push,) = (x for x in problem.process.pushes if x.name == name)
    for (axis, side, end), speed in zip(
        scheme.sloped, scheme.taken_back(policy.chosen), strict=True
    ):
        if end.push == name:
            speed = (2 * side - 1) * speed
            for jump, (rate, _) in zip(
                problem.process.jumps, policy.waiting.generator.far, strict=True
            ):
                if beyond := scheme.jumps.move(jump, policy.v).beyond(axis, side):
                    speed = speed + rate * beyond.mean(1.0 * goes_on)
            found += speed / abs(problem.number(push.direction[problem.states[axis]]))
    return found


def with_actions(
    scheme: Scheme, policy: Policy, generator: Generator, stops: np.ndarray, diffuses: list[bool]
) -> tuple[Generator, JumpFlows]:
    """`generator` is the one that moves the mass of those who wait."""
    process, v, acts, x = scheme.process, policy.v, policy.acts, scheme.grid.axes[0]
    if not process.has_jumps:
        return generator, JumpFlows()
    rows, is_line, thresholds = rows_of(scheme, v), len(diffuses) == 1, {}
    for k, (action, row) in enumerate(zip(process.actions, rows, strict=True)):
        is_used = policy.acts == k
        if not isinstance(action, Push):
            # Along a state that it keeps, mass would land further on than it has come.
            axes = [
                j
                for j, y in enumerate(scheme.problem.states)
                if diffuses[j] and (is_line or y in action.to)
            ]
            surplus = -row.gain(v)
            generator = pasted(generator, surplus, is_used & ~scheme.forced, axes)
            thresholds[action.name] = exit_thresholds(x, surplus, is_used) if is_line else []
        elif is_line:
            own = _barriers(x, policy.waiting.gain(v), row, is_used, diffuses[0])
            thresholds[action.name], is_placed = own
            acts = np.where(is_placed, k, np.where(is_used, WAITS, acts))
            generator, acts = _reflected(generator, acts, k, row, thresholds[action.name])
    waits, fields, returns = acts == WAITS, {}, list[float]()
    far = zip(process.jumps, generator.far, strict=True)
    rates = {jump.name: own * landing.chance * waits for jump, (own, landing) in far}
    for k, (action, row) in enumerate(zip(process.actions, rows, strict=True)):
        fields[action.name], rates[action.name] = acts == k, AT_ONCE * row.amount * (acts == k)
    for push in process.pushes:
        rates[push.name] += _pushed_on_ends(scheme, policy, push.name, ~stops) * waits
    for jump in process.landing:
        move = scheme.jumps.move(jump, v)
        fields |= {jump.fields[k]: y + np.zeros(v.shape) for k, y in move.outcomes.choices.items()}
        if is_line and jump.choices:
            returns += _returns(x, move, fields.get(jump.name, waits))
    if not waits.all():
        generator = combined(generator, rows, acts, np.full(v.shape, AT_ONCE))
    generator = replace(generator, has_tails=bool(scheme.problem.cut_ends))
    return generator, JumpFlows(fields, rates, thresholds, returns)
