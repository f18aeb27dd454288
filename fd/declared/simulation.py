"""A third opinion on a declared model's moments: many paths of its states at once.

Paths start from the solution's density and are given time to forget it. One that exits starts again
as an entrant, so the mass is the flow of entrants times the time spent for each exit.
"""

from functools import partial

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Diffusion, Value
from ...models.declared.landmarks import Landmarks, landmarks_of
from ...models.declared.moments import moment_role
from ...models.quadrature import trapezoid_weights
from ..core.batches import BARRIER_SHIFT, Batch, Simulator, weighted_means

PATHS = 5000
STEPS, SETTLING_STEPS = 2000, 500
STEPS_PER_SAMPLE = 4
STRIDE = 0.07
"""A step's deviation over the distance in which things change. Its drift is held to the square."""


def _lengths(x: np.ndarray, shares: np.ndarray, marks: Landmarks, roles: list[str]) -> np.ndarray:
    """The distance in which the motion or the distribution changes, at each node of one state."""
    first, median, third = np.interp([0.25, 0.5, 0.75], shares.cumsum(), x)
    least = min(max(third - first, 1e-3 * np.abs(x - median) @ shares), marks.span) / 8
    found = [third - first + np.abs(x - median), trapezoid_weights([x]) / (shares + 1e-300)]
    found += [np.abs(x - at) + width for at, width in marks.anchors(*roles)]
    found += [np.abs(x - end.at) + end.length * (not end.degenerate) for end in marks.ends]
    return np.maximum(np.min(found, axis=0), least or marks.span / 100)


class _Walk:
    def __init__(self, model: Diffusion, solution: xr.Dataset, time_step: float | None) -> None:
        self.model, self.answer, marks = model, datasets.answer_of(solution), landmarks_of(model)
        self.axes = [self.answer.axes[state] for state in model.states]
        self.middles = [(x[1:] + x[:-1]) / 2 for x in self.axes]
        self.roles = [[f"drift['{x}']", f"volatility['{x}']"] for x in model.states]
        masses = self.answer.masses() / self.answer.masses().sum()
        rates = np.full(masses.shape, 1e-3 * model.discount_rate)
        for axis, (x, roles) in enumerate(zip(self.axes, self.roles, strict=True)):
            shares = masses.swapaxes(0, axis).reshape(x.size, -1).sum(axis=1)
            length = _lengths(x, shares, marks[axis], roles).reshape(np.ix_(*self.axes)[axis].shape)
            drift, volatility = (model.on_grid(role, self.axes) for role in roles)
            rates = np.maximum(rates, np.maximum(np.abs(drift), volatility**2 / length) / length)
        # Steps differ from place to place, so each sample counts by the time that it stands for.
        self.typical_step = float(STRIDE**2 / (masses * rates).sum())
        self.time_step = time_step or self.typical_step
        self.steps = STRIDE**2 / rates * self.time_step / self.typical_step
        self.starts = masses * rates
        self.barriers = [self._barriers(axis, each) for axis, each in enumerate(marks)]
        # Mirrored where the volatility vanishes, paths would drift away. They are left outside
        # until the drift brings them back.
        self.walls = [
            [-end.inward * np.inf if end.degenerate and not end.trap else end.at for end in x.ends]
            for x in marks
        ]
        self.entrants = np.zeros([x.size for x in self.middles])
        if model.entry is not None:
            stays = resample(1.0 * self.answer.fields["exits"], self.axes, self.middles) < 1
            cells = np.prod(np.broadcast_arrays(*np.ix_(*map(np.diff, self.axes))), axis=0)
            self.entrants = model.on_grid("entry", self.middles) * cells * stays
        self.entered = self.entrants.cumsum()

    def _barriers(self, axis: int, marks: Landmarks) -> list[np.ndarray]:
        """From each node, the nearest places below and above at which the process stops."""
        x, state = self.axes[axis], list(self.model.states)[axis]
        exits, found = self.answer.fields["exits"].swapaxes(axis, -1) > 0, []
        for side, (end, nearest) in enumerate(zip(marks.ends, (np.fmax, np.fmin), strict=True)):
            absorbs = isinstance(self.model.end(state, side), Value) and end.reachable
            places = np.where(exits, x, np.nan)
            places[..., [0, -1]] = np.where(exits[..., [1, -2]], x[[0, -1]], np.nan)
            places[..., -side] = end.at if absorbs else places[..., -side]
            ordered = nearest.accumulate(places[..., :: end.inward], -1)[..., :: end.inward]
            found.append(ordered.swapaxes(axis, -1))
        return found

    def _entering(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        drawn = np.searchsorted(self.entered, rng.random(count) * self.entered[-1], "right")
        cells = zip(self.axes, np.unravel_index(drawn, self.entrants.shape), strict=True)
        return [rng.uniform(x[k], x[k + 1]) for x, k in cells]

    def _inside(self, points: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {state: x.clip(*self.model.box[state]) for state, x in points.items()}

    def _values(self, points: dict[str, np.ndarray], nodes: tuple) -> dict[str, np.ndarray]:
        points = self._inside(points)
        at = points | {"v": self.answer.fields["v"][nodes]}
        own = {x: self.model.scope.evaluate(moment_role(x), at) for x in self.model.moments}
        return {f"mean_{state}": x for state, x in points.items()} | own

    def _moved(
        self, points: dict[str, np.ndarray], nodes: tuple, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The points after one of Euler's steps, and which of them stopped on the way."""
        moved, stopped = {}, np.zeros(dt.size, bool)
        inside = self._inside(points)
        for axis, (state, (low, high)) in enumerate(zip(points, self.walls, strict=True)):
            drift, volatility = (self.model.evaluate(role, inside) for role in self.roles[axis])
            deviation = np.abs(volatility) * np.sqrt(dt)
            x = points[state] + drift * dt + deviation * rng.standard_normal(dt.size)
            below, above = (each[nodes] for each in self.barriers[axis])
            shift = BARRIER_SHIFT * deviation
            stopped |= (x - shift <= below) | (x + shift >= above)
            mirrored = np.minimum(np.maximum(x, 2 * low - x), 2 * high - x)
            moved[state] = np.where(deviation > 0, mirrored, x).clip(low, high)
        return moved, stopped

    def run(self, seeds: list[np.ndarray], stride: int) -> list[Batch]:
        rng = np.random.default_rng([stride, *seeds[0][:4]])
        batch = np.repeat(np.arange(len(seeds)), [each.size for each in seeds])
        drawn = rng.choice(self.starts.size, batch.size, p=self.starts.ravel() / self.starts.sum())
        places = zip(
            self.model.states, self.axes, np.unravel_index(drawn, self.starts.shape), strict=True
        )
        points = {state: x[k] for state, x, k in places}
        sums = {
            name: np.zeros(batch.size) for name in ("mass", "exits", *self.model.outline.moments)
        }
        length = max(self.typical_step / self.time_step, 1.0) / stride
        for step in range(-round(SETTLING_STEPS * length), round(STEPS * length)):
            nodes = tuple(map(np.searchsorted, self.middles, points.values()))
            dt = stride * self.steps[nodes]
            if step >= 0 and step % STEPS_PER_SAMPLE == 0:
                for name, values in (self._values(points, nodes) | {"mass": 1.0}).items():
                    sums[name] += STEPS_PER_SAMPLE * dt * np.nan_to_num(values, posinf=0, neginf=0)
            points, stopped = self._moved(points, nodes, dt, rng)
            if self.entered[-1] and stopped.any():
                sums["exits"] += stopped * (step >= 0)
                for x, new in zip(points.values(), self._entering(stopped.sum(), rng), strict=True):
                    x[stopped] = new
        totals = {name: np.bincount(batch, each) for name, each in sums.items()}
        rates = {name: x / totals["mass"] for name, x in totals.items()} | {"mass": totals["mass"]}
        return [{name: x[k] for name, x in rates.items()} for k in range(len(seeds))]


def _pooled(walk: _Walk, batches: list[Batch]) -> dict[str, float]:
    found = weighted_means(batches, ["exits", *walk.model.outline.moments])
    leaving = found.pop("exits")
    return ({"mass": walk.entered[-1] / leaving} if leaving else {}) | found


def simulator(model: Diffusion, solution: xr.Dataset, time_step: float | None) -> Simulator:
    datasets.require_variables(solution, ("v", "g", "exits"), "A simulation")
    walk = _Walk(model, solution, time_step)
    return Simulator(walk.run, partial(_pooled, walk), PATHS, walk.time_step)
