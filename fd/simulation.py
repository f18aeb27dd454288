"""A third opinion on a declared model's moments: many paths of its states at once.

Paths start from the solution's density and are given time to forget it. They follow its controls,
at its prices. One that exits or dies starts again as an entrant, so the mass is the flow of
entrants times the time spent for each exit.
"""

from functools import partial

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.mesh import resample
from ..models import Model
from ..models.quadrature import trapezoid_weights
from ..numerics import paths
from ..problem import lower
from ..problem.actions import WAITS
from ..problem.form import Push
from ..problem.landmarks import End, Landmarks, landmarks_of
from .core.batches import Batch, Simulator, weighted_means
from .simulated_jumps import SimulatedJumps
from .solved import Solved, solved_at

PATHS = 5000
STEPS, SETTLING_STEPS = 2000, 500
"""With these, a mean's standard error is a few thousandths of its spread, in a few seconds."""
STRIDE = 0.07
"""A step's deviation over the distance in which things change. Its drift is held to the square."""
SMOOTH_PACE = 8.0
"""Steps are this many times longer for jumps, and for a drift that they or controls turn."""
LONGEST = 1e4
"""Over the typical step: one where nothing moves."""


def _lengths(x: np.ndarray, shares: np.ndarray, marks: Landmarks, labels: list[str]) -> np.ndarray:
    """The distance in which the motion or the distribution changes, at each node of one state."""
    first, median, third = np.interp([0.25, 0.5, 0.75], shares.cumsum(), x)
    least = min(max(third - first, 1e-3 * np.abs(x - median) @ shares), marks.span) / 8
    lengths = [third - first + np.abs(x - median), trapezoid_weights([x]) / (shares + 1e-300)]
    lengths += [np.abs(x - at) + width for at, width in marks.anchors(*labels)]
    lengths += [np.abs(x - end.at) + end.length * (not end.degenerate) for end in marks.ends]
    return np.maximum(np.min(lengths, axis=0), least or marks.span / 100)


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


class Walk:
    """At each node of a solution: the step in time, and the walls that a path may meet."""

    def __init__(self, solved: Solved, masses: np.ndarray, time_step: float | None = None) -> None:
        """The steps are placed for paths that are spread like these masses."""
        self.problem, self.solved = (problem := solved.problem), solved
        self.axes, answer, count = self.solved.axes, self.solved.answer, len(problem.states)
        if problem.objective:
            marks = landmarks_of(problem.at_first_cuts())
        else:
            marks = [_marks_from_tables(self.solved, axis) for axis in range(count)]
        masses = masses / masses.sum()
        rates = self._rates(masses, marks)
        # Steps differ from place to place, so each sample counts by the time that it stands for.
        typical = (masses * rates).sum()
        rates = np.maximum(rates, typical / LONGEST)
        self.typical_step = float(STRIDE**2 / typical)
        self.time_step, self.starts = time_step or self.typical_step, masses * rates
        self.steps = self.time_step * typical / rates
        self.exits = answer.fields.get("exits", 0 * masses) > 0
        self.jumps = SimulatedJumps(problem, answer, self.exits)
        walls = [
            [self._walls(k, side, x.ends[side]) for k, x in enumerate(marks)] for side in (0, 1)
        ]
        self.walls, self.stops, self.barriers = (
            np.stack([np.stack([x[part] for x in own], -1) for own in walls], -1)
            for part in range(3)
        )
        flows, *self.corners = self._entrants()
        self.entered = np.append(0, flows.cumsum())

    def _rates(self, masses: np.ndarray, marks: list[Landmarks]) -> np.ndarray:
        """How fast things happen at each node."""
        problem, process, table = self.problem, self.problem.process, self.solved.table
        jumps = [*process.rates(), *filter(None, [process.death])]
        rates = np.max([np.full(masses.shape, 1e-12), *map(table, jumps)], axis=0) / SMOOTH_PACE
        for axis, motion in enumerate(zip(process.drift, process.volatility, strict=True)):
            x = self.axes[axis]
            shares = masses.swapaxes(0, axis).reshape(x.size, -1).sum(axis=1)
            length = _lengths(x, shares, marks[axis], [each.label for each in motion])
            length = length.reshape(np.ix_(*self.axes)[axis].shape)
            drift, volatility = map(table, motion)
            if problem.has_zero_volatility[axis] and (jumps or problem.controls):
                drift = drift / SMOOTH_PACE
            rates = np.maximum(rates, np.maximum(np.abs(drift), volatility**2 / length) / length)
        return rates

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

    def _entrants(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flows of entrants who stay, and the lower and the upper corners of where they enter.

        That is a point, or a cell between nodes in one regime.
        """
        problem, exits, count = self.problem, 1.0 * self.exits, len(self.problem.states)
        flows: list[np.ndarray] = [np.zeros(0)]
        lows, highs = ([np.zeros((0, len(self.axes)))] for _ in range(2))
        for at, rate in problem.entry_points():
            place = np.array([list(at.values())])
            flows.append(rate * (resample(exits, self.axes, list(place.T)) < 1).ravel())
            lows, highs = [*lows, place], [*highs, place]
        if density := problem.entry_density:
            places = [*self.solved.middles[:count], *self.axes[count:]]
            low, high = (
                np.stack(np.meshgrid(*own, *self.axes[count:], indexing="ij"), axis=-1)
                for own in (
                    [x[part] for x in self.axes[:count]] for part in (np.s_[:-1], np.s_[1:])
                )
            )
            cells = (high - low)[..., :count].prod(axis=-1)
            stays = resample(exits, self.axes, places) < 1
            flows.append((problem.on_grid(density, places) * cells * stays).ravel())
            lows.append(low.reshape(cells.size, -1))
            highs.append(high.reshape(cells.size, -1))
        return np.concatenate(flows), np.concatenate(lows), np.concatenate(highs)

    def entering(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        if not self.entered[-1]:
            return None
        drawn = np.searchsorted(self.entered[1:], rng.random(count) * self.entered[-1], "right")
        return rng.uniform(*(x[drawn] for x in self.corners))

    def motion(self, points: np.ndarray) -> paths.Motion:
        problem, process, solved = self.problem, self.problem.process, self.solved
        solved.locate(points)
        jumps = []
        for state, start, end, rate in process.switches:
            column = problem.dimensions.index(state)
            leaving = solved(rate) * (solved.nearest[column] == start)
            jumps.append((leaving, column, problem.regimes[state][end]))
        walls = self.walls[solved.nearest]
        return paths.Motion(
            self.steps[solved.nearest],
            np.transpose(list(map(solved, process.drift))),
            np.transpose(list(map(solved, process.volatility))),
            {pair: solved(x).clip(-1, 1) for pair, x in process.correlations.items()},
            (walls[..., 0], walls[..., 1]),
            self.stops[solved.nearest],
            jumps,
            solved(process.death) if process.death else None,
            [solved(x.rate) for x in process.jumps if x.rate],
        )

    def after_a_step(
        self, points: np.ndarray, jumped: np.ndarray, pushes: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        start, process = self.solved.nearest, self.problem.process
        has_met = (pushes > 0) & self.stops[start]
        if not process.has_jumps:
            return has_met.any(axis=(1, 2)), {}
        rows, axes, _ = np.nonzero(has_met)
        points[rows, axes] = self.walls[start][has_met]
        ended, counts = self.jumps.moved(points, jumped, has_met.any(axis=(1, 2)), rng)
        for k, action in enumerate(process.actions):
            for axis in np.flatnonzero(
                (reflects := self.barriers[start] == k).any(axis=(0, 2))
            ).tolist():
                distances = (pushes * reflects)[:, axis].sum(axis=1)
                counts[action.name] += distances / self.jumps.speed_of(action.name, axis, points)
        return ended, {f"{name}_rate": x for name, x in counts.items()}

    def observed(self) -> dict[str, np.ndarray]:
        means = {f"mean_{x}": self.solved.here[x] for x in self.problem.dimensions}
        return means | {name: self.solved(x) for name, x in self.problem.outputs.moments.items()}

    def run(self, seeds: list[np.ndarray], stride: int) -> list[Batch]:
        rng = np.random.default_rng([stride, *seeds[0][:4]])
        batch = np.repeat(np.arange(len(seeds)), [each.size for each in seeds])
        drawn = rng.choice(self.starts.size, batch.size, p=self.starts.ravel() / self.starts.sum())
        nodes = zip(self.axes, np.unravel_index(drawn, self.starts.shape), strict=True)
        points = np.transpose([np.asarray(x)[k] for x, k in nodes])
        length = max(self.typical_step / self.time_step, 1.0) / stride
        steps = range(-round(SETTLING_STEPS * length), round(STEPS * length))
        sums = paths.time_integrals(self, points, steps, stride, rng)
        totals = {name: np.bincount(batch, each) for name, each in sums.items()}
        means = {name: x / totals["mass"] for name, x in totals.items()} | {"mass": totals["mass"]}
        return [{name: x[k] for name, x in means.items()} for k in range(len(seeds))]


def _pooled(walk: Walk, batches: list[Batch]) -> dict[str, float]:
    rates = (f"{name}_rate" for name in walk.jumps.names)
    names = [name for name in walk.problem.outline.moments if name in batches[0]]
    means = weighted_means(batches, ["exits", *names, *rates])
    leaving = means.pop("exits")
    return ({"mass": walk.entered[-1] / leaving} if leaving else {}) | means


def simulator(model: Model, solution: xr.Dataset, time_step: float | None) -> Simulator:
    problem = lower(model)
    needed = [*problem.fields, "g", *problem.controls, *["exits"] * bool(problem.objective)]
    needed += [*problem.choices, *(x.name for x in problem.process.actions)]
    datasets.require_variables(solution, list(dict.fromkeys(needed)), "A simulation")
    solved = solved_at(problem, datasets.answer_of(solution))
    walk = Walk(solved, solved.answer.masses(), time_step)
    return Simulator(walk.run, partial(_pooled, walk), PATHS, walk.time_step)
