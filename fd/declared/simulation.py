"""A third opinion on a declared model's moments: many paths of its states at once.

Paths start from the solution's density and are given time to forget it. They follow its controls,
at its prices. One that exits or dies starts again as an entrant, so the mass is the flow of
entrants times the time spent for each exit.
"""

from functools import partial

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Diffusion, Equilibrium, Point, Value
from ...models.declared.functions import Points
from ...models.declared.landmarks import Landmarks, landmarks_of
from ...models.declared.moments import moment_role, on_nodes
from ...models.declared.results import given_fields
from ...models.quadrature import Discrete, trapezoid_weights
from ...models.shocks import correlated
from ..core.batches import BARRIER_SHIFT, Batch, Simulator, weighted_means
from .crowd import PATHS, STRIDE, Crowd

STEPS_PER_SAMPLE = 4
SMOOTH_PACE = 8.0
"""Steps are this many times longer for jumps, and for a drift that they or controls turn."""

Nodes = tuple[np.ndarray, ...]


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
        self.model, marks = model, landmarks_of(model)
        self.answer = datasets.answer_of(solution.assign_attrs(states=" ".join(model.dimensions)))
        self.axes = list(self.answer.axes.values())
        self.given = given_fields(model, self.axes, self.answer.fields)
        self.middles = [(x[1:] + x[:-1]) / 2 for x in self.axes]
        self.roles = [[f"drift['{x}']", f"volatility['{x}']"] for x in model.box]
        masses = self.answer.masses() / self.answer.masses().sum()
        rates = self._rates(masses, marks)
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
        self.entrants = self._entrants()
        self.entered = self.entrants.cumsum()

    def _rates(self, masses: np.ndarray, marks: list[Landmarks]) -> np.ndarray:
        """How fast things happen at each node."""
        model, at = self.model, {**on_nodes(self.answer.axes), **self.given}
        rates = np.full(masses.shape, 1e-3 * np.abs(model.evaluate("discount", at)).mean() + 1e-12)
        for axis, (state, roles) in enumerate(zip(model.box, self.roles, strict=True)):
            x = self.axes[axis]
            shares = masses.swapaxes(0, axis).reshape(x.size, -1).sum(axis=1)
            length = _lengths(x, shares, marks[axis], roles).reshape(np.ix_(*self.axes)[axis].shape)
            drift, volatility = (model.evaluate(role, at) for role in roles)
            drift = drift / (SMOOTH_PACE if model.is_still(state) and not model.is_plain else 1)
            rates = np.maximum(rates, np.maximum(np.abs(drift), volatility**2 / length) / length)
        jumps = [switch.role for switch in model.switches] + ["death"] * (model.death is not None)
        for role in jumps:
            rates = np.maximum(rates, model.evaluate(role, at) / SMOOTH_PACE)
        return rates

    def _entrants(self) -> np.ndarray:
        """The flow of entrants who stay, into each cell between nodes and each regime."""
        model, exits = self.model, 1.0 * self.answer.fields["exits"]
        if isinstance(model.entry, Point):
            at, rate = model.entry_point()
            return rate * (resample(exits, self.axes, [np.array([x]) for x in at.values()]) < 1)
        count = len(model.box)
        places = [*self.middles[:count], *self.axes[count:]]
        sizes = [np.ones(x.size) if isinstance(x, Discrete) else np.diff(x) for x in self.axes]
        cells = np.prod(np.broadcast_arrays(*np.ix_(*sizes)), axis=0)
        flows = 0 if model.entry is None else model.on_grid("entry", places)
        return flows * cells * (resample(exits, self.axes, places) < 1)

    def _barriers(self, axis: int, marks: Landmarks) -> list[np.ndarray]:
        """From each node, the nearest places below and above at which the process stops."""
        x, state = self.axes[axis], self.model.dimensions[axis]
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
        if isinstance(self.model.entry, Point):
            return [np.full(count, x) for x in self.model.entry_point()[0].values()]
        drawn = np.searchsorted(self.entered, rng.random(count) * self.entered[-1], "right")
        cells = zip(self.axes, np.unravel_index(drawn, self.entrants.shape), strict=True)
        return [x[k] if isinstance(x, Discrete) else rng.uniform(x[k], x[k + 1]) for x, k in cells]

    def _with_controls(self, points: Points, nodes: Nodes) -> dict[str, np.ndarray]:
        """The points, inside the box, and the controls there: linear from the nearest node."""
        found = {**points} | {x: points[x].clip(*ends) for x, ends in self.model.box.items()}
        found |= {name: self.given[name][nodes] for name in self.model.controls}
        for axis, state in enumerate(self.model.box if self.model.controls else ()):
            x, own = self.axes[axis], nodes[axis]
            other = (own + np.where(found[state] > x[own], 1, -1)).clip(0, x.size - 1)
            share = (found[state] - x[own]) / (x[other] - x[own] + (other == own))
            for name in self.model.controls:
                control = self.given[name]
                found[name] += share * (
                    control[(*nodes[:axis], other, *nodes[axis + 1 :])] - control[nodes]
                )
        return found

    def _values(self, at: Points, nodes: Nodes) -> dict[str, np.ndarray]:
        given = {name: x[nodes] for name, x in self.given.items()} | dict(at)
        own = {x: self.model.scope.evaluate(moment_role(x), given) for x in self.model.moments}
        return {f"mean_{state}": at[state] for state in self.model.states} | own

    def _moved(
        self, points: Points, at: Points, nodes: Nodes, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The points after one of Euler's steps, and which of them stopped on the way."""
        model, moved, stopped = self.model, dict(points), np.zeros(dt.size, bool)
        shocks = rng.standard_normal((len(model.box), dt.size))
        shared = {pair: model.evaluate(role, at) for pair, role in model.pairs.items()}
        shocks = correlated(shocks.T, shared).T
        for axis, (state, (low, high)) in enumerate(zip(model.box, self.walls, strict=True)):
            drift, volatility = (model.evaluate(role, at) for role in self.roles[axis])
            deviation = volatility * np.sqrt(dt)
            x = points[state] + drift * dt + deviation * shocks[axis]
            below, above = (each[nodes] for each in self.barriers[axis])
            shift = BARRIER_SHIFT * np.abs(deviation)
            stopped |= (x - shift <= below) | (x + shift >= above)
            mirrored = np.minimum(np.maximum(x, 2 * low - x), 2 * high - x)
            moved[state] = np.where(deviation != 0, mirrored, x).clip(low, high)
        return moved, stopped

    def _jumps(
        self, at: Points, nodes: Nodes, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps, cut short at a jump; and which it is: a switch's number, death, or -1."""
        model = self.model
        rates = [
            model.evaluate(x.role, at) * (nodes[model.dimensions.index(x.state)] == x.start)
            for x in model.switches
        ]
        rates += [] if model.death is None else [model.evaluate("death", at)]
        if not rates:
            return dt, np.full(dt.size, -1)
        totals = np.cumsum(rates, axis=0)
        waits = rng.exponential(size=dt.size) / (totals[-1] + 1e-300)
        which = (totals < rng.random(dt.size) * totals[-1]).sum(axis=0)
        return np.minimum(waits, dt), np.where(waits < dt, which, -1)

    def run(self, seeds: list[np.ndarray], stride: int) -> list[Batch]:
        crowd = Crowd(seeds, stride, ("exits", *self.model.outline.moments))
        points, rng, sums = crowd.start(self.answer.axes, self.starts), crowd.rng, crowd.sums
        for step in crowd.steps(self.typical_step / self.time_step):
            nodes = tuple(map(np.searchsorted, self.middles, points.values()))
            at = self._with_controls(points, nodes)
            dt, jumps = self._jumps(at, nodes, stride * self.steps[nodes], rng)
            if step >= 0 and step % STEPS_PER_SAMPLE == 0:
                for name, values in (self._values(at, nodes) | {"mass": 1.0}).items():
                    sums[name] += STEPS_PER_SAMPLE * dt * np.nan_to_num(values, posinf=0, neginf=0)
            points, stopped = self._moved(points, at, nodes, dt, rng)
            stopped |= jumps == len(self.model.switches)
            for number, switch in enumerate(self.model.switches):
                landing = self.model.regimes[switch.state][switch.end]
                points[switch.state] = np.where(jumps == number, landing, points[switch.state])
            if self.entered[-1] and stopped.any():
                sums["exits"] += stopped * (step >= 0)
                for x, new in zip(points.values(), self._entering(stopped.sum(), rng), strict=True):
                    x[stopped] = new
        return crowd.batches()


def _pooled(walk: _Walk, batches: list[Batch]) -> dict[str, float]:
    found = weighted_means(batches, ["exits", *walk.model.outline.moments])
    leaving = found.pop("exits")
    return ({"mass": walk.entered[-1] / leaving} if leaving else {}) | found


def simulator(
    model: Diffusion | Equilibrium, solution: xr.Dataset, time_step: float | None
) -> Simulator:
    if isinstance(model, Equilibrium):
        datasets.require_variables(solution, list(model.prices), "A simulation")
        model = model.agents.at({name: float(solution[name]) for name in model.prices})
    datasets.require_variables(solution, ("v", "g", "exits", *model.controls), "A simulation")
    walk = _Walk(model, solution, time_step)
    return Simulator(walk.run, partial(_pooled, walk), PATHS, walk.time_step)
