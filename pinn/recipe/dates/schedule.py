"""The loops of training over time: the steady states, and then prices around sweeps of v and g."""

from typing import NamedTuple

import numpy as np

from ....models import InputError
from ....numerics import roots
from ....problem import prices
from ..agents.schedule import Course
from ..base import Training
from . import slopes, stepping
from .economy import Economy, Path

LOOSER = 100.0
"""Times the goal of a steady state. The steps in time leave larger errors than that."""
MERGE_EVERY = 3
"""Dates."""
CLEARED, MOST_SWEEPS = 1e-4, 25
"""The search for prices ends at a move of this share of their responses."""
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
    """The last whole one before it."""
    slopes: np.ndarray | None = None
    sweeps: tuple[Sweep, ...] = ()
    remaining: float = np.inf
    """The move that the prices still call for, over their responses."""


class Schedule(roots.Conditions):
    """The search for prices asks for the same ones in the same order, so it replays known sweeps."""

    first_radius, least_share, norm, roughness = np.inf, 0.05, 2, 10 * CLEARED

    def __init__(self, economy: Economy, journey: Journey, training: Training) -> None:
        self.economy, self.journey, self.calendar = economy, journey, economy.calendar
        plan, self.random, self.report = training
        self.plan = plan._replace(goal=LOOSER * plan.goal)

    @property
    def path(self) -> Path:
        assert self.journey.path
        return self.journey.path

    def _keep(self, path: Path, name: str = "", loss: float = np.nan) -> None:
        self.journey = self.journey._replace(path=path)
        if name:
            self.report(self.journey, name, loss)

    def _turn(self, place: int) -> int | None:
        return None if place % MERGE_EVERY else place // MERGE_EVERY

    def _backward(self) -> None:
        economy, size, nearby = self.economy, self.calendar.dates.size, self.journey.nearby
        while (done := len(values := self.path.values)) < size:
            place = size - 1 - done
            if place in self.calendar.lasts:
                own = values[-1] if done else economy.last_value(self.plan, self.random())
                self._keep(self.path._replace(values=(*values, own)))
                continue
            agents, start = economy.dated(self.path, place), values[-1]
            if (turn := self._turn(place)) is not None and start.is_chosen:
                start = stepping.with_fewer_splits(agents, start, self.plan, turn)
            found, loss = stepping.value_at(agents, start, self.plan, self.random)
            self._keep(self.path._replace(values=(*values, found)), "value", loss)

    def _forward(self) -> None:
        economy = self.economy
        while economy.start and (place := len(known := self.path.densities)) < len(self.path.values):
            if place in self.calendar.firsts:
                self._keep(self.path._replace(densities=(*known, known[-1] if known else economy.start)))
                continue
            found, loss = stepping.density_at(
                economy.agents(self.path, place),
                economy.value(self.path, place),
                economy.population(self.path, place),
                known[-1],
                self.plan,
                self.random(),
                self._turn(place),
            )
            self._keep(self.path._replace(densities=(*known, found)), "density", loss)

    def _sweep(self, moves: np.ndarray) -> None:
        quotes, old = self.economy.quotes_at(moves), self.journey.path
        if not (old and np.array_equal(old.quotes, quotes)):
            nearby = old if old and self.economy.is_whole(old) else self.journey.nearby
            self.journey = self.journey._replace(path=Path(quotes), nearby=nearby)
        self._backward()
        self._forward()

    def _conditions(self) -> np.ndarray:
        solutions = [self.economy.solution(self.path, k) for k in self.calendar.inner]
        gaps = np.ravel([prices.gaps(x.problem, x.totals) for x in solutions])
        return gaps if max(x.error for x in solutions) < LOST else np.nan * gaps

    def gaps(self, position: np.ndarray) -> np.ndarray:
        for moves, gaps in self.journey.sweeps:
            if np.array_equal(moves, position):
                return gaps
        try:
            self._sweep(position)
            gaps = self._conditions()
        except InputError:
            # The model may have no meaning at these prices.
            if not self.journey.sweeps:
                raise
            gaps = np.full(position.size, np.nan)
        self.journey = self.journey._replace(sweeps=(*self.journey.sweeps, Sweep(position, gaps)))
        return gaps

    def slopes(self, position: np.ndarray) -> np.ndarray:
        if (found := self.journey.slopes) is None:
            found = slopes.jacobian(self.economy, self.plan, self.random())
            self.journey = self.journey._replace(slopes=found)
        return found

    def _scales(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        responses = self.economy.quotes.responses(self.economy.quotes_at(position + move))
        return np.tile(responses, self.calendar.inner.size)

    def length(self, position: np.ndarray, move: np.ndarray) -> float:
        return float(np.abs(move / self._scales(position, move)).max())

    def weights(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        return 1 / self._scales(position, move)

    def run(self) -> Journey:
        moves, remaining = np.zeros(self.calendar.inner.size * len(self.economy.usual)), 0.0
        if moves.size:
            root = roots.find_root(self, moves, CLEARED, most=MOST_SWEEPS)
            moves, remaining = root.position, self.length(root.position, root.remaining)
        self._sweep(moves)
        return self.journey._replace(nearby=None, slopes=None, sweeps=(), remaining=remaining)
