"""Finding where exit is best, by policy iteration between rounds of training.

It starts from exit wherever waiting a moment loses. Each round learns v with the thresholds held.
Each then takes Newton's step toward smooth pasting, and stops on a kink or jump of the exit value.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ...core.network import Weights
from .gauge import Border
from .pieces import Pieces
from .value import LineValue, Stretches

ROLE = "exit_value"
NOISE = 1e-4
"""A shortfall of v below the exit value, over v's size, that training alone could explain."""


class Exits:
    def __init__(self, value: LineValue) -> None:
        self.value, self.process = value, value.process
        low, high = value.walls
        self.breaks = np.array([x.at for x in self.process.marks.breaks(ROLE) if low < x.at < high])
        anchors = [*value.anchors, *self.process.marks.anchors(ROLE)]
        self.table = Pieces.over([value.walls], anchors, [*value.cuts, *self.breaks]).draw(400)[0]
        beside = [
            at + 1e-3 * (end - at) for at, *ends in self._seeds() for end in ends if end != at
        ]
        self.gaining = np.append(self.table[self._loss(self.table) <= 0], beside)

    def _limits(self, at: float) -> np.ndarray:
        """The exit value (first row) and its slope (second), from below and from above."""
        ends = [end.at for end in self.process.marks.ends]
        x = (at + 1e-14 * abs(at) * np.array([-1, 1])).clip(*ends)
        return self.process.derivatives(ROLE, x, [-1, 1])[:2]

    def _loss(self, x: np.ndarray) -> np.ndarray:
        """What waiting a moment before exit costs, or zero if that is lost in rounding."""
        process, (level, slope, bend) = self.process, self.process.derivatives(ROLE, x)
        terms = [
            process.model.discount_rate * level,
            -process("payoff", x),
            -process.drift(x) * slope,
        ]
        loss = np.sum(terms, axis=0) - process.diffusion(x) * bend
        return loss * (np.abs(loss) > 1e-6 * np.abs(terms).sum(axis=0))

    def border(self, at: float, chosen: bool = False) -> Border:
        """A stop at this point; or on a wall, its own condition unless exit is chosen there."""
        best = float(self._limits(at)[0].max())
        if at not in self.value.walls:
            return Border(at, True, best)
        wall = self.value.ends[self.value.walls.index(at)]
        if wall.stops:
            return wall._replace(given=max(wall.given, best))
        return Border(at, True, best) if chosen else wall

    def _seeds(self) -> Iterator[tuple[float, float, float]]:
        """Each kink, jump or wall beside which waiting gains, and a short stretch there."""
        places = np.array([self.value.walls[0], *self.breaks, self.value.walls[1]])
        for j, at in enumerate(places):
            levels, slopes = self._limits(at)
            reach = float(self.process.layer([at])[0])
            if at in self.value.walls:
                side = int(j > 0)
                wall = self.value.ends[side]
                if self.process.marks.ends[side].degenerate and not wall.stops:
                    continue
                (levels if wall.stops else slopes)[side] = wall.given
            noise = 1e-6 * (np.abs(levels).max() + reach * np.abs(slopes).max())
            if np.ptp(levels) > noise:
                waits = levels < levels.max()
            else:
                waits = np.full(2, (slopes[1] - slopes[0]) * reach > noise)
            room = np.abs(places[np.clip([j - 1, j + 1], 0, places.size - 1)] - at) / 3
            below, above = np.minimum(room, reach / 5) * waits
            if below or above:
                yield at, at - below, at + above

    def initial(self, guessed: Sequence[Sequence[float]] = ()) -> Stretches:
        """Wherever waiting a moment gains, and the ranges that are guessed."""
        (low, high), x = self.value.walls, self.table
        edges = np.array([low, *((x[1:] + x[:-1]) / 2), high])
        for at in self.breaks:
            edges[np.searchsorted(x, at)] = at
        turns = np.flatnonzero(np.diff(self._loss(x) <= 0, prepend=False, append=False))
        ranges: list[list[float]] = []
        for start, end in sorted(
            [*map(tuple, edges[turns].reshape(-1, 2)), *(x[1:] for x in self._seeds())]
            + [(start, end) for start, end in guessed if start < end]
        ):
            if ranges and start <= ranges[-1][1]:
                ranges[-1][1] = max(ranges[-1][1], end)
            else:
                ranges.append([start, end])
        return [[self.border(at) for at in pair] for pair in ranges]

    def _outward(self, at: float, limit: float, gap: float, width: float) -> float:
        """How far exit must give way for the losses of waiting to use up a gap in slope."""
        outward = 1 if limit > at else -1
        ahead = self.breaks[(self.breaks - at) * outward > 0]
        limit = min([limit, *ahead], key=lambda each: abs(each - at))
        layer = min(float(self.process.layer([at])[0]), abs(limit - at))
        steps = np.append(0, np.geomspace(1e-7 * layer, (1 - 1e-9) * abs(limit - at), 400))
        x = at + outward * np.maximum(steps, steps[1])
        fading = cumulative_trapezoid(self.process.rates(x)[(1 + outward) // 2], steps, initial=0)
        cost = self._loss(x).clip(0) / self.process.diffusion(x) * np.exp(fading.clip(0, 200))
        used = cumulative_trapezoid(cost * (1 + steps / width), steps, initial=0)
        return limit if used[-1] <= gap else at + outward * float(np.interp(gap, used, steps))

    def _stepped(
        self, border: Border, side: int, slope: float, width: float, limit: float
    ) -> Border:
        """A border after one step. `limit` is the wall or the next stretch beyond it."""
        at, outward = border.at, 2 * side - 1
        levels, slopes = self._limits(at)
        if at == self.value.walls[side]:
            wall = self.border(at)
            if wall.stops or not border.stops or outward * (wall.given - slope) > 0:
                border = wall
        elif at != limit and (gap := outward * (slopes[side] - slope)) > 0:
            return self.border(self._outward(at, limit, gap, width))
        excess = outward * (slope - slopes[1 - side])
        if border.stops and excess > 0 and np.isclose(border.given, levels[1 - side], 1e-6, 0):
            inside = np.array([at - outward * 1e-6 * width])
            if (loss := self._loss(inside)[0]) > 0:
                step = excess * self.process.diffusion(inside)[0] / loss
                longest = min(self.process.layer(inside)[0], width) / 8
                return self.border(at - outward * min(step, longest))
        return border

    def _with_shortfall(
        self, weights: Weights, index: int, low: Border, high: Border
    ) -> tuple[list[list[Border]], float]:
        """One stretch, with exit added where v is furthest below the exit value; and how far."""
        gauge, first, last = self.value.gauge(weights), *self.value.stretches(weights)[index]
        inside = np.concatenate([self.table, self.breaks, gauge.x])
        x = np.unique([first.at, *inside[(inside > first.at) & (inside < last.at)], last.at])
        k = gauge.pieces.locate(x).clip(*gauge.pieces.outermost[2 * index : 2 * index + 2])
        best = np.maximum(*(self.process.derivatives(ROLE, x, side)[0] for side in (-1, 1)))
        short = best - self.value.at(weights, x, k)[0]
        clear = short / np.maximum(gauge.size(x, k), np.abs(best))
        if clear.max() < NOISE:
            return [[low, high]], 0.0
        j = int(np.argmax(np.where(clear >= NOISE, short, 0)))
        stop = self.border(x[j], chosen=True)
        # Exit is best all through a part with no place at which waiting gains.
        parts = [
            pair
            for pair in ([low, stop], [stop, high])
            if ((self.gaining > pair[0].at) & (self.gaining < pair[1].at)).any()
        ]
        return parts, float(clear.max())

    def improved(self, weights: Weights) -> tuple[Stretches, float]:
        """Better stretches, and the size of the change, relative to the process's reach."""
        old, pieces = self.value.stretches(weights), self.value.chain.pieces(weights)
        places = np.array([[border.at for border in pair] for pair in old]).ravel()
        if not old:
            return old, 0.0
        slopes = self.value.at(weights, places, pieces.outermost)[1]
        limits = [self.value.walls[0], *places, self.value.walls[1]]
        found: list[list[Border]] = []
        change = 0.0
        for index, pair in enumerate(old):
            width, first = pair[1].at - pair[0].at, 2 * index
            low, high = (
                self._stepped(
                    pair[side], side, slopes[first + side], width, limits[first + 3 * side]
                )
                for side in (0, 1)
            )
            reach = np.minimum(self.process.reach(places[first : first + 2]), width)
            moves = np.abs([low.at, high.at] - places[first : first + 2]) / reach
            freed = (low.stops, high.stops) != (pair[0].stops, pair[1].stops)
            parts, shortfall = self._with_shortfall(weights, index, low, high)
            change = max(change, *moves, shortfall, freed)
            if found and parts:
                before, after = places[first - 1], places[first]
                ends = found[-1][1].at, parts[0][0].at
                # Where one has grown up to the other, a corner in v shows that exit is not best.
                met = (ends[0] >= after or ends[1] <= before) and after - before < reach[0] / 100
                if met and slopes[first] - slopes[first - 1] > NOISE * abs(slopes[first]):
                    parts[0][0], change = found.pop()[0], 1.0
                elif ends[0] >= ends[1]:
                    found[-1][1] = parts[0][0] = self.border((ends[0] + ends[1]) / 2)
            found += parts
        return found, change
