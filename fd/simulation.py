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
from ..problem.landmarks import Landmarks
from .core.batches import Batch, Simulator, weighted_means
from .solved import Solved, solved_at
from .walls import Walls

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


class _Walk(Walls):
    def __init__(self, solved: Solved, time_step: float | None) -> None:
        super().__init__(solved)
        masses = solved.answer.masses() / solved.answer.masses().sum()
        rates = self._rates(masses, self.marks)
        # Steps differ from place to place, so each sample counts by the time that it stands for.
        typical = (masses * rates).sum()
        rates = np.maximum(rates, typical / LONGEST)
        self.typical_step = float(STRIDE**2 / typical)
        self.time_step, self.starts = time_step or self.typical_step, masses * rates
        self.steps = self.time_step * typical / rates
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


def _pooled(walk: _Walk, batches: list[Batch]) -> dict[str, float]:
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
    walk = _Walk(solved_at(problem, datasets.answer_of(solution)), time_step)
    return Simulator(walk.run, partial(_pooled, walk), PATHS, walk.time_step)
