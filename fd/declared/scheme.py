"""A declared model's equations on one grid, as those of a Markov chain."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...models import Diffusion, Value
from ...models.declared.functions import Points, describe_point
from ...models.declared.landmarks import Landmarks
from ...models.declared.moments import Beside
from ...models.declared.standstill import cannot_stay
from ...models.sharing import along_axes, projection
from ..core.correlated import correlated, crossed
from ..core.generator import Generator, axis_rates
from ..core.grid import Grid


def edge(axis: int, side: int, depth: int = 0) -> tuple[slice, ...]:
    start = -1 - depth if side else depth
    return (slice(None),) * axis + (slice(start, start + 1 or None),)


class Nodes:
    """A grid with its states' names, and all about it that prices do not change."""

    def __init__(self, names: Sequence[str], grid: Grid) -> None:
        self.grid, self.beside = grid, Beside(dict(zip(names, grid.axes, strict=True)))
        self.points, self.cells = self.beside.nodes, grid.cell_sizes()

    @cached_property
    def projections(self) -> list[Any]:
        return list(map(projection, self.grid.axes))

    def wall(self, axis: int, side: int) -> Points:
        return {name: x[edge(axis, side)] for name, x in self.points.items()}


class Problem(NamedTuple):
    """The arguments of `solve_stopping`."""

    generator: Generator
    discount: Any
    payoff: np.ndarray
    obstacle: np.ndarray
    forced: np.ndarray

    def gain(self, v: np.ndarray) -> np.ndarray:
        """From staying a moment longer."""
        return self.payoff + self.generator.apply(v) - self.discount * v


class Scheme:
    def __init__(self, model: Diffusion, marks: Sequence[Landmarks], nodes: Nodes) -> None:
        self.model, self.marks, self.nodes, self.grid = model, marks, nodes, nodes.grid
        self.motion = [(f"drift['{x}']", f"volatility['{x}']") for x in model.continuous]
        self.ends = [(axis, x, side) for axis, x in enumerate(model.box) for side in (0, 1)]
        self.still = list(map(model.is_still, model.continuous))
        self.steered = [any(map(model.is_steered, roles)) for roles in self.motion]
        self.pairs = {k: x for k, x in model.pairs.items() if not any(self.still[i] for i in k)}
        self.fixed: dict[str, Any] = {}
        """The functions that no control moves."""
        for role in ("payoff", "discount", "death", *(x.role for x in model.switches)):
            if role in model.scope.needs and not model.is_steered(role):
                self.fixed[role] = self._around_nodes(role)
        for axis, roles in enumerate(self.motion):
            if not self.steered[axis]:
                self.fixed |= zip(roles, self._motion(axis), strict=True)
            for role in (x for x in roles if x not in self.fixed and not model.is_steered(x)):
                self.fixed[role] = model.evaluate(role, nodes.points)
        for axis, state, side in self.ends:
            role = self.motion[axis][1]
            if model.is_cut(state, side) and model.constrains(state, side) and role in self.fixed:
                self.fixed[role] = self.fixed[role].copy()
                self.fixed[role][edge(axis, side)] = 0
        self.fixed |= {role: model.evaluate(role, nodes.points) for role in self.pairs.values()}
        self.exit_value = self._exit_value()
        self.obstacle, self.forced = self.exit_value.copy(), np.zeros(self.grid.shape, bool)
        self.sloped = []
        self.step: tuple[float, np.ndarray] | None = None
        """For an implicit step in time: its length, and v at its end."""
        for axis, state, side in self.ends:
            role = model.end_role(state, side)
            if isinstance(model.end(state, side), Value):
                self.obstacle[edge(axis, side)] = model.evaluate(role, nodes.wall(axis, side))
                self.forced[edge(axis, side)] = True
            elif model.scope.needs[role] or model.scope.evaluate(role, {}):
                self.sloped.append((axis, state, side))

    def _sides(self, roles: Sequence[str], axis: int) -> list[Points]:
        """The points twice: with each node on a jump moved just below it, and just above."""
        x, shifts = self.grid.axes[axis], np.zeros(self.grid.shape[axis])
        for jump in self.marks[axis].breaks(*roles):
            shifts[x == jump.at] = jump.width
        state, points = self.model.continuous[axis], self.nodes.points
        moves = shifts.reshape(self.grid.points[axis].shape)
        return [
            {**points, state: points[state] + side * moves} for side in (-1, 1)[: 1 + shifts.any()]
        ]

    def _motion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Drift and volatility. On a jump, each side counts by the time spent on it."""
        sides = self._sides(roles := self.motion[axis], axis)
        drifts, volatilities = ([self.model.evaluate(role, x) for x in sides] for role in roles)
        if len(sides) == 1:
            return drifts[0], volatilities[0]
        below, above = np.square(volatilities)
        steps = np.pad(np.diff(self.grid.axes[axis]), 1, "edge")
        behind, ahead = (x.reshape(self.grid.points[axis].shape) for x in (steps[:-1], steps[1:]))
        share = ahead * (below + 1e-300) / (ahead * (below + 1e-300) + behind * (above + 1e-300))
        size = np.sqrt(below + share * (above - below))
        return drifts[0] + share * (drifts[1] - drifts[0]), np.copysign(size, sum(volatilities))

    def _around_nodes(self, role: str) -> np.ndarray | float:
        """A function's mean around each node. Taken at the nodes, a jump would be misplaced."""
        model = self.model
        if not model.scope.needs[role]:
            return float(model.evaluate(role, {}))
        points, matrices = zip(*self.nodes.projections, strict=True)
        found = along_axes(matrices, model.on_grid(role, points)) / self.nodes.cells
        for axis, state, side in self.ends:
            if self.marks[axis].ends[side].degenerate or model.constrains(state, side):
                found[edge(axis, side)] = model.evaluate(role, self.nodes.wall(axis, side))
        return found

    def _exit_value(self) -> np.ndarray:
        """On a jump it is the higher side, where the process would wait to exit."""
        if self.model.exit_value is None:
            return np.full(self.grid.shape, -np.inf)
        values = self.model.evaluate("exit_value", self.nodes.points).copy()
        for axis, marks in enumerate(self.marks):
            if any(each.kind == "jump" for each in marks.of("exit_value")):
                for points in self._sides(["exit_value"], axis):
                    np.maximum(values, self.model.evaluate("exit_value", points), out=values)
        return values

    def slope(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        """The derivative that an end gives, where v on that end is as given."""
        role = self.model.end_role(self.model.continuous[axis], side)
        return self.model.evaluate(role, {**self.nodes.wall(axis, side), "v": v})

    @property
    def is_linear(self) -> bool:
        """Whether the chain and its payoff are the same whatever v is."""
        roles = (self.model.end_role(state, side) for _, state, side in self.sloped)
        return not (self.model.controls or any("v" in self.model.scope.needs[x] for x in roles))

    @cached_property
    def _fixed_rates(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {
            axis: axis_rates(self.grid, axis, self.fixed[drift], self.fixed[volatility], "fitted")
            for axis, (drift, volatility) in enumerate(self.motion)
            if not self.steered[axis]
        }

    def _steered_rates(self, axis: int, terms: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        drift, volatility = (terms[role] for role in self.motion[axis])
        if self.still[axis]:
            return axis_rates(self.grid, axis, drift, 0.0, "upwind")
        # Where diffusion dominates on an end, the drift acts on the slope that is given there.
        drift, steps = drift.copy(), np.diff(self.grid.axes[axis])
        for side in (0, 1):
            on_end = drift[edge(axis, side)]
            on_end *= np.abs(on_end) * steps[-side] > volatility[edge(axis, side)] ** 2
        return axis_rates(self.grid, axis, drift, volatility, "central")

    def _switches(self, terms: Mapping[str, Any]) -> tuple[tuple[int, int, np.ndarray], ...]:
        found: dict[tuple[int, int], np.ndarray] = {}
        for each in self.model.switches:
            axis, rate = self.model.dimensions.index(each.state), terms[each.role]
            rates = found.setdefault((axis, each.end - each.start), np.zeros(self.grid.shape))
            own = (slice(None),) * axis + (each.start,)
            rates[own] = rate[own] if np.ndim(rate) else rate
        return tuple((axis, step, rates) for (axis, step), rates in found.items())

    def _chain(self, terms: Mapping[str, Any]) -> tuple[Generator, list[np.ndarray]]:
        """The generator, and for each end with a slope, the motion that it takes back."""
        drift, volatility = ([terms[roles[k]] for roles in self.motion] for k in (0, 1))
        if self.pairs and len(drift) == 2:
            stops = [isinstance(self.model.end(*end), Value) for end in self.model.ends]
            generator, taken = correlated(
                self.grid, drift, volatility, terms["correlation"], np.reshape(stops, (2, 2))
            )
            pushes = [taken[axis, side] for axis, _, side in self.sloped]
            return replace(generator, switches=self._switches(terms)), pushes
        rates = [
            self._steered_rates(axis, terms) if steered else self._fixed_rates[axis]
            for axis, steered in enumerate(self.steered)
        ]
        up, down = zip(*rates, strict=True)
        is_flat = len(drift) < 3 and not self.model.regimes
        sweepable = self.is_linear and is_flat and not any(map(np.any, volatility[:-1]))
        pushes = [np.zeros((1, *self.grid.shape)) for _ in self.sloped]
        for (push,), (axis, _, side) in zip(pushes, self.sloped, strict=True):
            end, step = edge(axis, side), np.diff(self.grid.axes[axis])[-side]
            push[end] = drift[axis][end] - (up[axis] - down[axis])[end] * step
        mixed = crossed(self.grid, self._covariances(terms))
        return Generator(self.grid, up, down, sweepable, self._switches(terms), mixed), pushes

    def _covariances(self, terms: Mapping[str, Any]) -> dict[tuple[int, int], np.ndarray]:
        return {
            (i, j): terms[role] * terms[self.motion[i][1]] * terms[self.motion[j][1]]
            for (i, j), role in self.pairs.items()
        }

    def problem(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Problem:
        """Under the `chosen` values of what the controls move, and with slopes linearised at v."""
        terms = {**self.fixed, **chosen}
        generator, pushes = self._chain(terms)
        payoff, discount = (
            np.full(v.shape, terms["payoff"]),
            terms["discount"] + terms.get("death", 0),
        )
        for (push, *aside), (axis, state, side) in zip(pushes, self.sloped, strict=True):
            # What the chain's jumps miss of the motion is paid at the given slope.
            slope = self.slope(axis, side, on_end := v[edge(axis, side)])
            payoff += push * slope
            if aside:
                payoff += aside[0] * np.gradient(
                    slope, self.grid.axes[1 - axis], axis=1 - axis, edge_order=2
                )
            for pair, covariance in self._covariances(terms).items() if not aside else ():
                if axis in pair:
                    along = sum(pair) - axis
                    change = np.gradient(slope, self.grid.axes[along], axis=along, edge_order=2)
                    payoff[edge(axis, side)] += covariance[edge(axis, side)] * change
            if "v" in self.model.scope.needs[self.model.end_role(state, side)]:
                step = 1e-4 * np.where(on_end == 0, 1, on_end)
                above, below = (self.slope(axis, side, on_end + x) for x in (step, -step))
                gain = push * (above - below) / (2 * step)
                payoff, discount = payoff - gain * v, discount - gain
        if self.step:
            length, later = self.step
            payoff, discount = payoff + later / length, discount + 1 / length
        return Problem(generator, discount, payoff, self.obstacle, self.forced)

    def require_constraints(self, chosen: Mapping[str, np.ndarray]) -> None:
        """Refuse a drift or a volatility that would take a state across an end that constrains."""
        terms = {**self.fixed, **chosen}
        for axis, state, side in (x for x in self.ends if self.model.constrains(*x[1:])):
            drift, volatility = (terms[role] for role in self.motion[axis])
            for name, outward, values, rounding in (
                ("drift", (2 * side - 1) * drift[edge(axis, side)], drift, 1e-12),
                ("volatility", np.abs(volatility[edge(axis, side)]), volatility, 1e-5),
            )[: 1 if self.model.is_cut(state, side) else 2]:
                if outward.max() > 0 and outward.max() > rounding * np.abs(values).max():
                    where = describe_point(
                        self.nodes.wall(axis, side), worst := int(outward.argmax())
                    )
                    cause = f"its {name} is {values[edge(axis, side)].flat[worst]:.3g}"
                    raise cannot_stay(state, where, cause)

    def for_density(self, generator: Generator, stops: np.ndarray) -> tuple[Generator, np.ndarray]:
        """The chain reaches ends that the process never does: it must not stop or stick there."""
        rates, stops = [list(generator.up), list(generator.down)], stops.copy()
        for axis, state, side in self.ends:
            end, on_end, beside = self.marks[axis].ends[side], edge(axis, side), edge(axis, side, 1)
            if self.steered[axis] or self.model.constrains(state, side):
                continue
            if not end.reachable:
                stops[on_end] = stops[beside]
            if end.trap and end.mass_power > 0:
                rates[side][axis] = rates[side][axis].copy()
                rates[side][axis][on_end] = rates[1 - side][axis][beside]
        return replace(generator, up=tuple(rates[0]), down=tuple(rates[1])), stops
