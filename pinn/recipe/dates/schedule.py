"""The loops of training over time: the steady states, and then prices around sweeps of v and g."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....models import InputError
from ....numerics import roots
from ..agents.schedule import Course
from ..base import Training
from . import slopes
from .economy import BaseEconomy, Path

CLEARED, NEAR = 2e-4, 2e-2
"""The search for prices ends at a move of the first share of their responses."""
MOST_SWEEPS = (9, 20)
"""If the move is by then `NEAR`, and otherwise. The last digits come slowly, and cost the most."""
MOST_SWEEPS_AGAIN = 3
"""On fewer dates, where only the first digit of the prices' move is wanted."""
SMOOTHING = 1e-3
"""The weight of the prices' second differences, beside that of a lasting move on the conditions."""
LOST = 1e-2
"""An error at one date, from which a sweep is of no use to that search."""


class Sweep(NamedTuple):
    """The conditions' values that some prices gave."""

    moves: np.ndarray
    gaps: np.ndarray


class Journey(NamedTuple):
    """Where training stands."""

    before: Course | str = Course()
    """Or why there is no steady state to start from."""
    after: Course = Course()
    ends_done: int = 0
    path: Path | None = None
    """The sweep that is under way, or else the last."""
    nearby: Path | None = None
    """The last whole one before it, which a run that is cut short reports."""
    shares: slopes.Shares | None = None
    sweeps: tuple[Sweep, ...] = ()
    remaining: float = np.inf
    """The move that the prices still call for, over their responses."""
    layout: Any = None
    """In two states, the patches that all dates share."""

    def with_end(self, end: str, course: Course | str) -> "Journey":
        if end == "before":
            return self._replace(before=course)
        assert isinstance(course, Course)
        return self._replace(after=course)


class Schedule(roots.Conditions):
    """A resumed search asks for the same prices in the same order, so it replays known sweeps."""

    first_radius, least_share, norm, roughness = np.inf, 0.05, 2, 10 * CLEARED

    def __init__(self, economy: BaseEconomy, journey: Journey, training: Training) -> None:
        self.economy, self.journey, self.calendar = economy, journey, economy.calendar
        self.plan, self.random, self.report = training

    @property
    def path(self) -> Path:
        assert self.journey.path
        return self.journey.path

    def _keep(self, path: Path, name: str = "", loss: float = np.nan) -> None:
        self.journey = self.journey._replace(path=path)
        if name:
            self.report(self.journey, name, loss)

    def _backward(self) -> None:
        economy, size = self.economy, self.calendar.dates.size
        while (done := len(values := self.path.values)) < size:
            if (place := size - 1 - done) in self.calendar.lasts:
                own = values[-1] if done else economy.last_value(self.plan, self.random())
                self._keep(self.path._replace(values=(*values, own)))
                continue
            found, loss = economy.value_step(self.path, place, self.plan, self.random())
            self._keep(self.path._replace(values=(*values, found)), "value", loss)

    def _forward(self) -> None:
        economy, size = self.economy, self.calendar.dates.size
        while economy.has_start and (place := len(known := self.path.densities)) < size:
            if place in self.calendar.firsts:
                own = known[-1] if known else economy.start
                self._keep(self.path._replace(densities=(*known, own)))
                continue
            found, loss = economy.density_step(self.path, place, self.plan, self.random())
            self._keep(self.path._replace(densities=(*known, found)), "density", loss)

    def sweep(self, moves: np.ndarray) -> None:
        quotes, old = self.economy.quotes_at(moves), self.journey.path
        if not (old and np.array_equal(old.quotes, quotes)):
            nearby = old if old and self.economy.is_whole(old) else self.journey.nearby
            self.journey = self.journey._replace(path=Path(quotes), nearby=nearby)
        self._backward()
        self._forward()

    def _conditions(self) -> np.ndarray:
        solutions = [self.economy.solution(self.path, k) for k in self.calendar.inner]
        dates, rates = self.calendar.dates[self.calendar.inner], self.economy.rates(self.path)
        gaps = np.ravel(list(map(self.economy.gaps, solutions, dates, rates)))
        return gaps if max(x.error for x in solutions) < LOST else np.nan * gaps

    def _gaps(self, position: np.ndarray) -> np.ndarray:
        for moves, gaps in self.journey.sweeps:
            if np.array_equal(moves, position):
                return gaps
        try:
            self.sweep(position)
            gaps = self._conditions()
        except InputError:
            # The model may have no meaning at these prices.
            if not self.journey.sweeps:
                raise
            gaps = np.full(position.size, np.nan)
        self.journey = self.journey._replace(sweeps=(*self.journey.sweeps, Sweep(position, gaps)))
        return gaps

    @cached_property
    def _sizes(self) -> np.ndarray:
        quotes = self.economy.quotes
        return quotes.sizes(quotes.of(self.economy.usual))

    @cached_property
    def _bends(self) -> np.ndarray:
        """A stock hardly responds to prices that zigzag, so the noise in it would make them.

        Their second differences are therefore conditions too, of a small weight (Tikhonov, 1963).
        That is smaller still for a price that acts on some condition at once.
        """
        at_once = np.abs(self._shares.weights[..., 0, 0]) * self._of_conditions[: self._sizes.size]
        weights = SMOOTHING**2 / (SMOOTHING + at_once.max(axis=1) * self._sizes)
        return np.kron(self.calendar.bends(), np.diag(weights / self._sizes))

    @property
    def _shares(self) -> slopes.Shares:
        if not (found := self.journey.shares):
            found = slopes.shares(self.economy, self.plan, self.random())
            self.journey = self.journey._replace(shares=found)
        return found

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return slopes.jacobian(self.economy, self._shares)

    @cached_property
    def _of_conditions(self) -> np.ndarray:
        """Their weights. Each is over its response to a lasting move of the prices."""
        shape = (self.calendar.inner.size, self._sizes.size)
        lasting = np.abs(self._jacobian.reshape(*shape, *shape).sum(axis=2) * self._sizes)
        return np.tile(1 / (lasting.max(axis=(0, 2)) + 1e-300), shape[0])

    def gaps(self, position: np.ndarray) -> np.ndarray:
        return np.append(self._gaps(position) * self._of_conditions, self._bends @ position)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        return np.vstack([self._jacobian * self._of_conditions[:, None], self._bends])

    def step(self, slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        if not (np.isfinite(gaps).all() and np.isfinite(slopes).all()):
            return np.full(slopes.shape[1], np.nan)
        return np.linalg.lstsq(slopes, -gaps)[0]

    def _scales(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        responses = self.economy.quotes.responses(self.economy.quotes_at(position + move))
        return np.tile(responses, self.calendar.inner.size)

    def length(self, position: np.ndarray, move: np.ndarray) -> float:
        return float(np.abs(move / self._scales(position, move)).max())

    def weights(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        return 1 / self._scales(position, move)

    def run(self, start: np.ndarray | float = 0.0) -> Journey:
        """From these moves of the quotes: (inner dates, prices)."""
        moves = np.ravel(start + np.zeros((self.calendar.inner.size, len(self.economy.usual))))
        remaining = 0.0
        if moves.size:
            for most in MOST_SWEEPS if self.economy.roughness == 1 else [MOST_SWEEPS_AGAIN]:
                root = roots.find_root(self, moves, CLEARED, most=most)
                if (remaining := self.length(root.position, root.remaining)) < NEAR:
                    break
            moves = root.position
        self.sweep(moves)
        return self.journey._replace(nearby=None, sweeps=(), remaining=remaining)
