"""Jumps, impulses and pushes along simulated paths, under the choices of a solution.

Arrays of points have a row for each path, and a column for each state.
"""

from collections.abc import Mapping

import numpy as np

from ..models.contract import Answer
from ..models.declared.functions import Points
from ..models.declared.jumps import quantiles
from ..problem import Problem
from ..problem.actions import WAITS, acts_of
from ..problem.choices import best_choices, choices_read, on_regimes
from ..problem.form import Jump, Push
from ..problem.outcomes import NO_GAIN, evaluated
from .core.grid import Grid
from .core.interpolation import Interpolated

MOST_ACTIONS = 100
"""In a row, at one moment."""
DOUBLINGS, HALVINGS = 40, 14
"""Of the distance of a push: until it leaves its set, and then to find that edge."""
FIRST_DISTANCE = 1e-6
"""Of the focus."""


class SimulatedJumps:
    def __init__(self, problem: Problem, answer: Answer, exits: np.ndarray) -> None:
        self.problem, self.fields, self.exits = problem, answer.fields, exits
        self.grid = Grid(tuple(answer.axes.values()))
        self.middles = [(x[1:] + x[:-1]) / 2 for x in self.grid.axes]
        self.acts = acts_of(problem, answer.fields, exits.shape)
        self.laws = {
            x.name: {name: law.at(problem.values) for name, law in x.draws.items()}
            for x in problem.process.landing
        }
        self.names = [x.name for x in (*problem.process.jumps, *problem.process.actions)]

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(np.searchsorted, self.middles, points.T))

    def _named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.problem.dimensions, points.T, strict=True))

    def _choices(self, jump: Jump, given: Points) -> Mapping[str, np.ndarray]:
        """The solution's own. It holds only the mean of any that follow the draws."""
        problem, grid = self.problem, self.grid
        if jump.choices and not choices_read(problem, jump).isdisjoint(jump.draws):
            return best_choices(
                problem, jump, given, Interpolated(problem, jump, grid, self.fields["v"])
            )
        own = {name: self.fields[field] for name, field in jump.fields.items()}
        return {name: Interpolated(problem, jump, grid, x)(given) for name, x in own.items()}

    def _landed(
        self, jump: Jump, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points after a jump, and whether it was made."""
        problem, start = self.problem, self._named(points)
        given = start | {
            k: quantiles(x, rng.random(len(points))) for k, x in self.laws[jump.name].items()
        }
        given |= self._choices(jump, given)
        places = {state: evaluated(problem, x, given) for state, x in jump.to.items()}
        ends, is_made = start | on_regimes(problem, jump, places), np.ones(len(points), bool)
        if jump.is_optional:
            v = Interpolated(problem, jump, self.grid, self.fields["v"])
            is_made = v(ends) - evaluated(problem, jump.cost, given) - v(start) > NO_GAIN * abs(
                v(start)
            )
        landed = np.transpose(np.broadcast_arrays(*ends.values(), is_made)[:-1])
        return np.where(is_made[:, None], landed, points), is_made

    def _pushed(self, push: Push, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at which a push ends, and its distances."""
        problem, direction = self.problem, np.zeros(points.shape)
        for state, formula in push.direction.items():
            direction[:, problem.dimensions.index(state)] = problem.evaluate(
                formula, self._named(points)
            )
        own = self.acts[self._nearest(points)]

        def goes_on(distance: np.ndarray) -> np.ndarray:
            return self.acts[self._nearest(points + distance[:, None] * direction)] == own

        width = min(np.ptp(x.focus) for x in problem.intervals)
        low, high = np.zeros(len(points)), FIRST_DISTANCE * width / np.abs(direction).max(axis=1)
        for _ in range(DOUBLINGS):
            if not (is_short := goes_on(high)).any():
                break
            low, high = np.where(is_short, [high, 2 * high], [low, high])
        for _ in range(HALVINGS):
            is_short = goes_on(middle := (low + high) / 2)
            low, high = np.where(is_short, [middle, high], [low, middle])
        return points + high[:, None] * direction, high

    def _meets_the_ends(self, points: np.ndarray, counts: dict[str, np.ndarray]) -> np.ndarray:
        """Puts the points back on the ends that they have passed, and tells which paths stop."""
        stops = np.zeros(len(points), bool)
        for axis, side, end in self.problem.ends:
            beyond = (2 * side - 1) * (points[:, axis] - self.grid.axes[axis][-side])
            points[beyond > 0, axis] = self.grid.axes[axis][-side]
            stops |= (beyond >= 0) & (end.kind == "value")
            if end.push:
                counts[end.push] += beyond.clip(0) / self.speed_of(end.push, axis, points)
        return stops

    def speed_of(self, name: str, axis: int, points: np.ndarray) -> np.ndarray:
        """Of a push, along one state."""
        (push,) = (x for x in self.problem.process.pushes if x.name == name)
        return abs(
            self.problem.evaluate(push.direction[self.problem.states[axis]], self._named(points))
        )

    def moved(
        self,
        points: np.ndarray,
        jumped: np.ndarray,
        has_stopped: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Changes the points by the jump of each one's number, and then by any actions.

        Returns which paths end, and how many of each jump they made, or how far they were pushed.
        """
        process, counts = self.problem.process, {x: np.zeros(len(points)) for x in self.names}
        has_moved = np.zeros(len(points), bool)
        for number, jump in enumerate(process.jumps):
            if (k := np.flatnonzero((jumped == number) & ~has_stopped)).size:
                points[k], has_moved[k] = self._landed(jump, points[k], rng)
                counts[jump.name][k] = has_moved[k]
        for _ in range(MOST_ACTIONS):
            has_stopped = has_stopped | (self._meets_the_ends(points, counts) & has_moved)
            if not (is_acting := (acts := self.acts[self._nearest(points)]) != WAITS).any():
                break
            for number in np.unique(acts[is_acting]):
                k, action = np.flatnonzero(acts == number), process.actions[number]
                if isinstance(action, Push):
                    points[k], amounts = self._pushed(action, points[k])
                else:
                    points[k], amounts = self._landed(action, points[k], rng)
                counts[action.name][k] += amounts
            has_moved, has_stopped = has_moved | is_acting, has_stopped & ~is_acting
        return has_stopped | (has_moved & self.exits[self._nearest(points)]), counts
