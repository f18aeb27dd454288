"""Jumps and impulses from some points, with the choices that are best for the present networks."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from ....models.declared.functions import Points
from ....problem import Problem
from ....problem.draws import Pieces as Stretches
from ....problem.form import Jump
from ....problem.outcomes import Outcomes, outcomes_of
from ..landings import TERMS, Landings, gauss_points
from ..motion import Motion
from ..networks import Networks
from ..pieces import Pieces
from .choices import Agents
from .exit_set import Exits, Stops

PIECES = 32
"""Of a continuous draw. They leave about 1e-7 of a mean, which the audit then measures."""
TABLE = 64
"""Steps on each piece, of the cubic from which choices read v."""
DIFFERENCE = 1e-5
"""For the derivatives of what an impulse is worth, over the length on which the model varies."""
SHARED_BY, SAME_PLACE, MOST_PLACES = 4, 1e-6, 12
"""A fixed place is one that so many starts share, to this share of that length."""
ALONG_A_STOP = 33
"""Points at which the best way to stop is looked at, on each interval."""


def with_enough_pieces(problem: Problem) -> Problem:
    return problem.with_pieces(PIECES) if any(x.draws for x in problem.process.landing) else problem


class _Table:
    """v, quickly, at any points."""

    def __init__(self, agents: Agents, networks: Networks) -> None:
        self.agents, pieces = agents, networks.pieces
        self.x = np.unique(np.append(pieces.place(np.arange(TABLE) / TABLE), pieces.edges[-1]))
        self.cubic = CubicHermiteSpline(self.x, *np.nan_to_num(networks.at(self.x)[:2]))

    def marks(self, state: str) -> np.ndarray:
        return self.x

    def __call__(self, points: Points, is_smooth: bool = False) -> np.ndarray:
        x, regimes = points[self.agents.interval.name], _regimes(self.agents, points)
        values, regimes = np.broadcast_arrays(
            self.cubic(np.clip(x, *self.x[[0, -1]])), regimes[..., None]
        )
        return np.take_along_axis(values, regimes[..., :1], -1)[..., 0]


def _regimes(agents: Agents, points: Points) -> np.ndarray:
    """The number of the combination at each point."""
    if not agents.regimes:
        return np.zeros((), int)
    return agents.regime([points[state] for state in agents.problem.dimensions])


class Jumps:
    """Arrays have the shape of the points, and then an axis for the regimes."""

    def __init__(
        self, agents: Agents, networks: Networks, x: np.ndarray, earlier: Networks | None = None
    ) -> None:
        """The choices are the best for the `earlier` networks, if those are given."""
        self.agents, self.networks, self.x, self.earlier = agents, networks, x, earlier
        self.process, self.zero = agents.problem.process, np.zeros((*x.shape, agents.count))
        self._outcomes: dict[str, Outcomes] = {}
        self._landings: dict[tuple[str, int], tuple[Pieces, Landings]] = {}

    @cached_property
    def _table(self) -> _Table:
        return _Table(self.agents, self.earlier or self.networks)

    @cached_property
    def _points(self) -> Points:
        regimes = {k: x.reshape(*[1] * self.x.ndim, -1) for k, x in self.agents.regimes.items()}
        return {self.agents.interval.name: self.x[..., None], **regimes}

    def outcomes(self, jump: Jump) -> Outcomes:
        if jump.name not in self._outcomes:
            read = self._table if jump.is_chosen else None
            self._outcomes[jump.name] = outcomes_of(self.agents.problem, jump, self._points, read)
        return self._outcomes[jump.name]

    def landings(self, jump: Jump, pieces: Pieces) -> Landings:
        if (key := (jump.name, id(pieces))) not in self._landings:
            chances, places, spread, *_ = self.outcomes(jump)
            ends = {state: x[..., None] for state, x in self._points.items()} | dict(places)
            point = Stretches.atoms(chances, ends[self.agents.interval.name])
            own = Landings(
                pieces,
                self.agents.count,
                _regimes(self.agents, ends),
                spread[1] if spread else point,
            )
            self._landings[key] = pieces, own
        return self._landings[key][1]

    @cached_property
    def _series(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """v's series on each piece, and its values on the edges, for any output layers.

        On an end where paths stop, v is given, and so is none of the networks'.
        """
        pieces, (t, to_series) = self.networks.pieces, gauss_points(TERMS)
        x, own = pieces.place(np.array([0, *t, 1])), np.arange(pieces.size).repeat(TERMS + 2)
        units = self.networks.reading(x.ravel(), own).units[0].reshape(*x.shape, -1)
        is_free = np.ones((pieces.size + 1, 1))
        is_free[[0, -1], 0] = [end.kind != "value" for end in self.agents.interval.ends]

        def series(output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            v = units @ output.mT
            return (to_series @ v[:, 1:-1]).mT, np.vstack([v[:, 0], v[-1:, -1]]) * is_free

        return series

    def _paid(self, jump: Jump) -> np.ndarray:
        """Beside the networks' values: the cost, and what the ends give to those who pass them."""
        agents, landings = self.agents, self.landings(jump, self.networks.pieces)
        found, on_edges = (
            -self.outcomes(jump).cost,
            np.zeros((landings.pieces.size + 1, agents.count)),
        )
        for _, side, end in agents.problem.ends:
            place = np.array(agents.interval.box[side])
            if end.kind == "value":
                on_edges[-side] = agents.values(end.given, place)
                if agents.objective.exit_value:
                    on_edges[-side] = np.fmax(on_edges[-side], agents.exit_value(place)[0])
            elif end.kind == "slope" and not (end.is_cut or end.given.is_zero):
                slope = agents.values(end.given, place, v=self.networks.at(place[None])[0, 0])
                found = found + (2 * side - 1) * landings.past(side) @ slope
        return found + (landings.on_edges @ on_edges.ravel()).reshape(landings.shape)

    def _worth(self, jump: Jump) -> np.ndarray:
        """The mean of v less the cost, over the draws at which the jump is made."""
        own = self.landings(jump, self.networks.pieces).mean(*self._series(self.networks.output))
        return self.zero + own + self._paid(jump)

    @cached_property
    def _after_jumps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The worth of each, and the chance that it is made."""
        pieces = self.networks.pieces
        return [(self._worth(x), self.landings(x, pieces).chance) for x in self.process.jumps]

    def after(self, v: np.ndarray) -> np.ndarray:
        """v and its derivatives, and then the gain from each jump, if a control moves any rate."""
        if not any(
            map(
                self.agents.problem.depends_on_control,
                filter(None, (x.rate for x in self.process.jumps)),
            )
        ):
            return v
        return np.array([*v, *(worth - chance * v[0] for worth, chance in self._after_jumps)])

    def added_to(self, motion: Motion, rates: Sequence[np.ndarray]) -> Motion:
        """A jump acts as a death does, with its worth as a payoff."""
        for rate, (worth, chance) in zip(rates, self._after_jumps, strict=True):
            motion = motion._replace(
                payoff=motion.payoff + rate * worth, rate=motion.rate + rate * chance
            )
        return motion

    def landed(
        self, rates: Sequence[np.ndarray], stops: Stops
    ) -> Callable[[np.ndarray], np.ndarray]:
        """For any output layers: v after the jumps times their rates, and after an impulse.

        An impulse that lands on `stops` is left out, so its worth stays as it is for one step.
        While that set still moves, impulses could otherwise follow one another for ever.
        """
        pieces, last = self.networks.pieces, list[np.ndarray]()
        jumps, impulses = (
            [self.landings(x, pieces) for x in own]
            for own in (self.process.jumps, self.process.impulses)
        )

        def of_output(output: np.ndarray) -> np.ndarray:
            if not (last and last[0] is output):
                series, on_edges = self._series(output)
                waiting = series * ~stops.inside[..., None], on_edges * ~stops.on_edges
                after = (
                    (rate * x.mean(series, on_edges) for rate, x in zip(rates, jumps, strict=True)),
                    ((self.best == k) * x.mean(*waiting) for k, x in enumerate(impulses)),
                )
                last[:] = output, np.array([sum(x, self.zero) for x in after])
            return last[1]

        return of_output

    # Stopping.

    @cached_property
    def _ways_to_stop(self) -> np.ndarray:
        """The worth of each impulse, and last of exit."""
        agents = self.agents
        leaving = (
            agents.exit_value(self.x)[0] if agents.objective.exit_value else self.zero - np.inf
        )
        return np.array([*map(self._worth, self.process.impulses), leaving])

    @cached_property
    def best(self) -> np.ndarray:
        """The number of the best impulse, or -1 where exit is better."""
        best = self._ways_to_stop.argmax(axis=0)
        return np.where(best == len(self.process.impulses), -1, best)

    @cached_property
    def on_stopping(self) -> np.ndarray:
        """The worth of the best way to stop, with its two derivatives; zeros if there is none."""
        found = self.agents.exit_value(self.x)
        if not self.process.impulses:
            return found
        (low, high), step = self.agents.interval.box, DIFFERENCE * self.agents.span(self.x)
        middle = self.x.clip(low + step, high - step)
        around = Jumps(self.agents, self.networks, np.array([middle - step, middle, middle + step]))
        around._table = self._table
        for k, impulse in enumerate(self.process.impulses):
            (below, at, above), h = around._worth(impulse), step[..., None]
            bend = (above - 2 * at + below) / h**2
            slope = (above - below) / (2 * h) + bend * (self.x - middle)[..., None]
            found = np.where(self.best == k, [self._ways_to_stop[k], slope, bend], found)
        return found

    # Results.

    def fields(self, stops: np.ndarray, pushed: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """The choices, and where each impulse and push is used."""
        found = {x.name: stops & (self.best == k) for k, x in enumerate(self.process.impulses)}
        found |= {
            x.name: pushed[k] if pushed else self.zero > 0
            for k, x in enumerate(self.process.pushes)
        }
        for jump in (x for x in self.process.landing if x.choices):
            found |= {jump.fields[k]: x + self.zero for k, x in self.outcomes(jump).choices.items()}
        return found

    def may_pass_a_stop(self) -> bool:
        """Whether a jump may land on an end where paths stop."""
        for jump in self.process.landing:
            chances = self.landings(jump, self.networks.pieces).on_edges.sum(axis=0)
            for _, side, end in self.agents.problem.ends:
                if end.kind == "value" and chances.reshape(-1, self.agents.count)[-side].any():
                    return True
        return False

    def fixed_places(self, with_fronts: bool) -> list[float]:
        """The points on which jumps from many starts land; and perhaps those at which the range of
        their landings begins or ends."""
        found, (low, high) = list[float](), self.agents.interval.box
        width = np.ptp(self.agents.interval.focus)
        for jump in self.process.landing:
            chances, places, spread, *_ = self.outcomes(jump)
            if spread and with_fronts:
                own = self.landings(jump, self.networks.pieces).fronts() + self.zero
            elif not spread and (name := self.agents.interval.name) in places:
                own = np.where(chances > 0, places[name], np.nan) + self.zero[..., None]
            else:
                continue
            own = np.sort(own[(own > low) & (own < high)])
            starts = np.flatnonzero(
                np.diff(own, prepend=-np.inf) > SAME_PLACE * self.agents.span(own).clip(0, width)
            )
            counts = np.diff(starts, append=own.size)
            # Neighbouring pieces share an edge, and so do all regimes.
            shared = own[starts + counts // 2][counts > SHARED_BY * self.agents.count]
            found += shared.tolist() if shared.size <= MOST_PLACES else []
        return found

    @classmethod
    def borders_by_kind(
        cls, agents: Agents, networks: Networks, stops: Exits
    ) -> dict[str, np.ndarray]:
        """Those of the sets on which agents "exit", and on which they make each impulse."""
        names = [*(x.name for x in agents.problem.process.impulses), "exit"]
        if len(names) == 1:
            return {"exit": stops.borders}
        found: dict[str, list[float]] = {name: [] for name in names}

        def worths(x: np.ndarray, regime: int) -> np.ndarray:
            return cls(agents, networks, x)._ways_to_stop[..., regime]

        def gap(x: float, regime: int, both: np.ndarray) -> float:
            return float(np.diff(worths(np.array([x]), regime)[both, 0])[0])

        for regime, (low, high) in zip(*stops, strict=True):
            best = worths(x := np.linspace(low, high, ALONG_A_STOP), regime).argmax(axis=0)
            found[names[best[0]]].append(x[0])
            found[names[best[-1]]].append(x[-1])
            for k in np.flatnonzero(np.diff(best)):
                both = best[k : k + 2]
                place = brentq(gap, x[k], x[k + 1], (regime, both))
                for each in both:
                    found[names[each]].append(place)
        return {name: np.array(x) for name, x in found.items()}
