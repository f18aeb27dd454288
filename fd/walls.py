"""The walls that a simulated path may meet, from each node of a solution."""

import numpy as np

from ..problem.actions import WAITS
from ..problem.form import Push
from ..problem.landmarks import End, Landmarks, landmarks_of
from .simulated_jumps import SimulatedJumps
from .solved import Solved


def _marks_from_tables(solved: Solved, axis: int) -> Landmarks:
    """Where the motion is part of the solution, only the solution shows how the ends behave."""
    process, x, ends = solved.problem.process, solved.axes[axis], []
    for side in (0, 1):
        drift, volatility = (
            np.abs(solved.table(each[axis])).swapaxes(0, axis) for each in process[:2]
        )
        is_trap, is_degenerate = (y[-side].max() <= 1e-3 * y.max() for y in (drift, volatility))
        ends.append(End(x[-side], 1 - 2 * side, is_degenerate, is_trap, 0.0, 0.0, 0.0))
    return Landmarks((ends[0], ends[1]), {}, [], True)


class Walls:
    """`walls`, `stops` and `barriers` have the grid's axes, and then the states and the sides."""

    def __init__(self, solved: Solved) -> None:
        self.problem, self.solved, self.axes = (problem := solved.problem), solved, solved.axes
        if problem.objective:
            self.marks = landmarks_of(problem.at_first_cuts())
        else:
            self.marks = [_marks_from_tables(solved, axis) for axis in range(len(problem.states))]
        self.exits = solved.answer.fields.get("exits", np.zeros([x.size for x in self.axes])) > 0
        self.jumps = SimulatedJumps(problem, solved.answer, self.exits)
        walls = [
            [self._walls(k, side, x.ends[side]) for k, x in enumerate(self.marks)]
            for side in (0, 1)
        ]
        self.walls, self.stops, self.barriers = (
            np.stack([np.stack([x[part] for x in own], -1) for own in walls], -1)
            for part in range(3)
        )

    def _walls(self, axis: int, side: int, end: End) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each node: the nearest wall on one side; whether the process stops there, to exit or
        to act; and the number of any push that reflects it there."""
        problem, acts = self.problem, self.jumps.acts.swapaxes(axis, -1)
        x, exits = self.axes[axis], self.exits.swapaxes(axis, -1)
        for k, action in enumerate(problem.process.actions):
            # Any other push comes after the step, which it must not cut short.
            if isinstance(action, Push) and list(action.direction) != [problem.states[axis]]:
                acts = np.where(acts == k, WAITS, acts)
        places = np.where(exits | (acts != WAITS), x, np.nan)
        places[..., [0, -1]] = np.where(
            exits[..., [1, -2]] | (acts[..., [0, -1]] != WAITS), x[[0, -1]], np.nan
        )
        if (own := problem.intervals[axis].ends[side]).kind == "value" and end.reachable:
            places[..., -side] = end.at
        nearest = (np.fmax, np.fmin)[side].accumulate(places[..., :: end.inward], -1)[
            ..., :: end.inward
        ]
        there = np.take_along_axis(acts, np.searchsorted(x, nearest).clip(0, x.size - 1), -1)
        barriers = np.full(acts.shape, WAITS)
        for k, action in enumerate(problem.process.actions):
            if isinstance(action, Push) and list(action.direction) == [problem.states[axis]]:
                barriers[np.where(np.isnan(nearest), own.push == action.name, there == k)] = k
        stopping, barriers = nearest.swapaxes(axis, -1), barriers.swapaxes(axis, -1)
        # Pushed back where the volatility vanishes, paths would drift away. They are left outside
        # until the drift brings them back.
        reflecting = -end.inward * np.inf if end.degenerate and not end.trap else end.at
        reflecting = x[-side] if own.is_cut else reflecting
        stops = ~np.isnan(stopping) & (barriers == WAITS)
        return np.where(np.isnan(stopping), reflecting, stopping), stops, barriers
