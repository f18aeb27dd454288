"""A problem's equations on one grid, as those of a Markov chain.

Under given controls, the HJB equation min(rate v - payoff - A v, v - exit_value) = 0 is an optimal
stopping problem, in which A is a matrix of jump rates between neighbouring nodes. The rates match
the drift and the variance, and none is negative, so the scheme is monotone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...models.declared.functions import Points, describe_point
from ...models.moments import Beside
from ...numerics.projection import along_axes, edge, projection
from ...problem import Fields, Problem, linearize
from ...problem.expressions import terms_without
from ...problem.far_field import program_for
from ...problem.form import Boundary, Formula
from ...problem.landmarks import Landmarks
from ...problem.simplification import simplified
from ...problem.standstill import cannot_stay
from ..core.correlated import correlated, crossed
from ..core.generator import Generator, axis_rates
from ..core.grid import Grid
from .far_field import lasting_slope
from .jumps import Jumps, Move

Switches = tuple[tuple[int, int, np.ndarray], ...]

ROUNDING = 2e-15
"""Of the terms in a row of the chain: about ten units in the last place."""
NO_DRIFT, NO_VOLATILITY = 1e-12, 1e-5
"""On a constraint, these shares of the largest are what the search for the controls leaves."""


class Nodes:
    """A grid with its states' names, and all about it that prices do not change."""

    def __init__(self, names: Sequence[str], grid: Grid) -> None:
        self.grid, self.beside = grid, Beside(dict(zip(names, grid.axes, strict=True)))
        self.points, self.cells = self.beside.nodes, grid.cell_sizes()
        self.kept: dict[Any, Any] = {}
        """What schemes at other prices or dates may use again."""

    @cached_property
    def projections(self) -> list[Any]:
        return list(map(projection, self.grid.axes))

    def wall(self, axis: int, side: int) -> Points:
        return {name: x[edge(axis, side)] for name, x in self.points.items()}


class Chain(NamedTuple):
    """The arguments of `solve_stopping`."""

    generator: Generator
    discount: Any
    payoff: np.ndarray
    obstacle: np.ndarray
    forced: np.ndarray

    def gain(self, v: np.ndarray) -> np.ndarray:
        """From staying a moment longer."""
        return self.payoff + self.generator.apply(v) - self.discount * v

    def loses(self, v: np.ndarray) -> np.ndarray:
        """Where staying is worse than exit, by more than rounding, or is not allowed.

        Far from any gain, v is the exit value to the last digit, though nobody would leave.
        """
        rounding = ROUNDING * (self.generator.total_rate() + np.abs(self.discount)) * np.abs(v)
        return self.forced | (self.gain(v) < -rounding - 1e-250)


class Scheme:
    def __init__(self, problem: Problem, marks: Sequence[Landmarks], nodes: Nodes) -> None:
        objective = problem.objective
        assert objective
        self.problem, self.marks, self.nodes, self.grid = problem, marks, nodes, nodes.grid
        self.objective, self.process = objective, (process := problem.process)
        self.motion = list(zip(process.drift, process.volatility, strict=True))
        self.is_controlled = [any(map(problem.depends_on_control, x)) for x in self.motion]
        self.fixed: dict[str, Any] = {}
        """The functions that no control moves, by their labels."""
        rates = (objective.discount, process.death, *process.rates())
        for formula in filter(None, (objective.payoff, *rates)):
            if not problem.depends_on_control(formula):
                self.fixed[formula.label] = self._around_nodes(formula)
        for axis, motion in enumerate(self.motion):
            if not self.is_controlled[axis]:
                self.fixed |= zip((x.label for x in motion), self._motion(axis), strict=True)
            for formula in motion if self.is_controlled[axis] else ():
                if not problem.depends_on_control(formula):
                    self.fixed[formula.label] = problem.checked(formula, nodes.points)
        for axis, side, end in problem.cut_ends:
            if end.kind == "constraint" and (label := self.motion[axis][1].label) in self.fixed:
                self.fixed[label] = self.fixed[label].copy()
                self.fixed[label][edge(axis, side)] = 0
        for axis, own in enumerate(marks):
            if len(own.zeros):
                # Rounding would leave a way across.
                label, x = self.motion[axis][1].label, self.grid.points[axis]
                self.fixed[label] = np.where(np.isin(x, own.zeros), 0.0, self.fixed[label])
        self.fixed |= {
            x.label: problem.checked(x, nodes.points) for x in process.correlations.values()
        }
        self.exit_value = self._exit_value()
        self.obstacle, self.forced = self.exit_value.copy(), np.zeros(self.grid.shape, bool)
        for axis, side, end in (x for x in problem.ends if x[2].kind == "value"):
            self.obstacle[edge(axis, side)] = problem.checked(end.given, nodes.wall(axis, side))
            self.forced[edge(axis, side)] = True
        for axis, side, end in problem.ends:
            if end.or_stop:
                given = problem.checked(end.or_stop, nodes.wall(axis, side))
                self.obstacle[edge(axis, side)] = np.fmax(self.obstacle[edge(axis, side)], given)
        self.jumps = Jumps(problem, self.grid, nodes.kept)
        self.sloped = [x for x in problem.ends if self._has_slope(x[0], x[2])]
        chooses = problem.controls or process.actions or any(x.is_chosen for x in process.jumps)
        self.is_linear = not (chooses or any("v" in x[2].given.reads for x in self.sloped))
        """Whether the chain and its payoff are the same whatever v is."""
        self.step: tuple[float, np.ndarray] | None = None
        """For an implicit step in time: its length, and v at its end."""

    def _has_slope(self, axis: int, end: Boundary) -> bool:
        """Other than zero."""
        if end.kind != "slope":
            return False
        if end.is_cut:
            return bool(program_for(self.problem, axis))
        return bool(end.push) or not end.given.is_zero

    def _sides(self, formulas: Sequence[Formula], axis: int) -> list[Points]:
        """The points twice: with each node on a jump moved just below it, and just above."""
        x, shifts = self.grid.axes[axis], np.zeros(self.grid.shape[axis])
        for jump in self.marks[axis].breaks(*(each.label for each in formulas)):
            shifts[x == jump.at] = jump.width
        state, points = self.problem.states[axis], self.nodes.points
        moves = shifts.reshape(self.grid.points[axis].shape)
        sides = (-1, 1) if shifts.any() else (0,)
        return [{**points, state: points[state] + side * moves} for side in sides]

    def _motion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Drift and volatility. On a jump, each side counts by the time spent on it."""
        sides = self._sides(motion := self.motion[axis], axis)
        drifts, volatilities = ([self.problem.checked(each, x) for x in sides] for each in motion)
        if len(sides) == 1:
            return drifts[0], volatilities[0]
        (below, above), (behind, ahead) = np.square(volatilities), self.grid.steps[axis]
        share = ahead * (below + 1e-300) / (ahead * (below + 1e-300) + behind * (above + 1e-300))
        size = np.sqrt(below + share * (above - below))
        return drifts[0] + share * (drifts[1] - drifts[0]), np.copysign(size, sum(volatilities))

    def _around_nodes(self, formula: Formula) -> np.ndarray | float:
        """A function's mean around each node. Taken at the nodes, a jump would be misplaced."""
        problem = self.problem
        if not problem.varies(formula):
            return problem.number(formula)
        points, matrices = zip(*self.nodes.projections, strict=True)
        means = along_axes(matrices, problem.on_grid(formula, points)) / self.nodes.cells
        for axis, side, end in problem.ends:
            only_jumps = problem.has_zero_volatility[axis] and problem.jumps_along(
                problem.states[axis]
            )
            if self.marks[axis].ends[side].degenerate or end.kind == "constraint" or only_jumps:
                means[edge(axis, side)] = problem.checked(formula, self.nodes.wall(axis, side))
        return means

    @cached_property
    def _payoff_between_nodes(self) -> np.ndarray | float:
        """What a controlled payoff gains when its terms with no control are means around nodes.

        A polynomial has no jump or bump to misplace, and stays at the nodes with the other terms.
        """
        problem, payoff = self.problem, self.objective.payoff

        def without_controls() -> Formula:
            (expr,) = simplified([terms_without(payoff.expr, problem.controls)])
            return replace(payoff, expr=expr)

        if payoff.label in self.fixed:
            return 0.0
        part = problem.remembered(("terms without controls", payoff.expr), without_controls)
        if part.is_polynomial or not problem.varies(part):
            return 0.0
        # Where paths stop, the payoff is not used.
        gain = self._around_nodes(part) - problem.evaluate(part, self.nodes.points)
        return np.where(self.forced, 0.0, gain)

    def _exit_value(self) -> np.ndarray:
        """On a jump it is the higher side, where the process would wait to exit."""
        if (formula := self.objective.exit_value) is None:
            return np.full(self.grid.shape, -np.inf)
        values = self.problem.checked(formula, self.nodes.points).copy()
        for axis, marks in enumerate(self.marks):
            if any(each.kind == "jump" for each in marks.of(formula.label)):
                for points in self._sides([formula], axis):
                    np.maximum(values, self.problem.checked(formula, points), out=values)
        return values

    def to_choose_by(
        self, axis: int, behind: np.ndarray, ahead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes on the two sides of each node, from the differences. An audit shifts them."""
        return behind, ahead

    def slope(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        """The derivative that an end gives, where v on that end is as given."""
        end = self.problem.intervals[axis].ends[side]
        if end.is_cut and self._has_slope(axis, end):
            return self._lasting_slopes[axis, side]
        return self.problem.checked(end.given, {**self.nodes.wall(axis, side), "v": v})

    @cached_property
    def _lasting_slopes(self) -> dict[tuple[int, int], np.ndarray]:
        """On the cuts. Of the motion along them, only that counts which no control moves."""
        none = (np.zeros(self.grid.shape),) * 2
        up, down = zip(
            *(self._fixed_rates.get(k, none) for k in range(len(self.motion))), strict=True
        )
        is_fixed = all(x.rate.label in self.fixed for x in self.process.switches)
        generator = Generator(self.grid, up, down, False, self._fixed_switches if is_fixed else ())
        return {
            (axis, side): lasting_slope(
                self.problem, axis, side, self.nodes.wall(axis, side), generator
            )
            for axis, side, end in self.sloped
            if end.is_cut
        }

    @cached_property
    def is_near(self) -> np.ndarray:
        """The nodes within the first cuts. Beyond them, all things may be of another size."""
        found = np.ones(self.grid.shape, bool)
        for interval, x in zip(self.problem.intervals, self.grid.points, strict=False):
            if interval.declared_box:
                nodes = x.ravel()
                low, high = np.searchsorted(nodes, interval.first_box).clip(1, nodes.size - 1)
                found &= (x >= nodes[low - 1]) & (x <= nodes[high])
        return found

    def _slope_by_v(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        """From the end's equation, v_x - slope(v) = 0."""
        problem = self.problem
        (equation,) = (x for x in problem.equations if x.end == (problem.states[axis], side))
        fields = Fields({"v": v, problem.derivative(axis): 0 * v})
        linear = linearize(problem, fields, self.nodes.wall(axis, side), [equation])[equation.label]
        return -linear.slopes.get(problem.terms["v"], 0.0)

    @cached_property
    def _fixed_rates(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {
            axis: axis_rates(
                self.grid, axis, self.fixed[drift.label], self.fixed[volatility.label], "fitted"
            )
            for axis, (drift, volatility) in enumerate(self.motion)
            if not self.is_controlled[axis]
        }

    def _controlled_rates(
        self, axis: int, drift: np.ndarray, volatility: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.problem.has_zero_volatility[axis]:
            return axis_rates(self.grid, axis, drift, 0.0, "upwind")
        # Where diffusion dominates on an end, the drift acts on the slope that is given there.
        drift, steps = drift.copy(), np.diff(self.grid.axes[axis])
        for side in (0, 1):
            on_end = drift[edge(axis, side)]
            on_end *= np.abs(on_end) * steps[-side] > volatility[edge(axis, side)] ** 2
        return axis_rates(self.grid, axis, drift, volatility, "central")

    def _switches(self, terms: Mapping[str, Any]) -> Switches:
        is_fixed = all(x.rate.label in self.fixed for x in self.process.switches)
        return self._fixed_switches if is_fixed else self._switches_at(terms)

    @cached_property
    def _fixed_switches(self) -> Switches:
        return self._switches_at(self.fixed)

    def _switches_at(self, terms: Mapping[str, Any]) -> Switches:
        steps: dict[tuple[int, int], np.ndarray] = {}
        for state, start, end, formula in self.process.switches:
            axis, rate = self.problem.dimensions.index(state), terms[formula.label]
            rates = steps.setdefault((axis, end - start), np.zeros(self.grid.shape))
            own = (slice(None),) * axis + (start,)
            rates[own] = rate[own] if np.ndim(rate) else rate
        return tuple((axis, step, rates) for (axis, step), rates in steps.items())

    def _covariances(self, terms: Mapping[str, Any]) -> dict[tuple[int, int], np.ndarray]:
        volatility = [terms[x.label] for x in self.process.volatility]
        return {
            (i, j): terms[x.label] * volatility[i] * volatility[j]
            for (i, j), x in self.process.correlations.items()
        }

    def _generator(
        self, terms: Mapping[str, Any], is_monotone: bool
    ) -> tuple[Generator, list[np.ndarray]]:
        """With it, for each end that has a slope, the motion that the end takes back.

        A maximum and a density need rates that are not negative. With correlated shocks that takes
        long jumps, which cost accuracy on uneven cells. A linear v does without them.
        """
        drift, volatility = ([terms[x.label] for x in each] for each in self.process[:2])
        if self.process.correlations and len(drift) == 2 and is_monotone:
            stops = np.reshape([end.kind == "value" for *_, end in self.problem.ends], (2, 2))
            correlation = terms[self.process.correlations[0, 1].label]
            boxes = zip(self.grid.axes, (x.first_box for x in self.problem.intervals), strict=False)
            counts = [int(((x >= low) & (x <= high)).sum()) for x, (low, high) in boxes]
            generator, taken = correlated(self.grid, drift, volatility, correlation, stops, counts)
            pushes = [taken[axis, side] for axis, side, _ in self.sloped]
            return replace(generator, switches=self._switches(terms)), pushes
        rates = [
            self._controlled_rates(k, drift[k], volatility[k])
            if is_controlled
            else self._fixed_rates[k]
            for k, is_controlled in enumerate(self.is_controlled)
        ]
        up, down = zip(*rates, strict=True)
        is_flat = len(drift) < 3 and not self.problem.regime_axes
        sweepable = (
            self.is_linear
            and is_flat
            and not self.process.jumps
            and not any(map(np.any, volatility[:-1]))
        )
        pushes = [np.zeros((1, *self.grid.shape)) for _ in self.sloped]
        for (push,), (axis, side, _) in zip(pushes, self.sloped, strict=True):
            end, step = edge(axis, side), np.diff(self.grid.axes[axis])[-side]
            push[end] = drift[axis][end] - (up[axis] - down[axis])[end] * step
        mixed = crossed(self.grid, self._covariances(terms))
        return Generator(self.grid, up, down, sweepable, self._switches(terms), mixed), pushes

    def for_mass(self, generator: Generator) -> Generator:
        """v's generator; or if that has mixed differences, one in which no rate is negative."""
        if self.problem.takes_a_maximum or len(self.motion) != 2 or not self.process.correlations:
            return generator
        return replace(self._monotone, far=generator.far, has_tails=generator.has_tails)

    @cached_property
    def _monotone(self) -> Generator:
        return self._generator(self.fixed, is_monotone=True)[0]

    def death(self, chosen: Mapping[str, np.ndarray]) -> Any:
        return {**self.fixed, **chosen}[self.process.death.label] if self.process.death else 0.0

    def paid(self, move: Move, v: np.ndarray) -> np.ndarray:
        """The mean payment at a jump. The way back from beyond an end is paid at its slope."""
        found = -move.outcomes.cost
        for axis, side, _ in self.sloped:
            if beyond := move.beyond(axis, side):
                slope = np.broadcast_to(self.slope(axis, side, v[edge(axis, side)]), v.shape)
                found = found + (2 * side - 1) * beyond.mean(slope)
        return found

    def gains(self, v: np.ndarray) -> dict[str, np.ndarray]:
        """What each jump whose rate is controlled adds to v, by the label of that rate."""
        found = {}
        for jump in (x for x in self.process.jumps if x.gain not in self.fixed):
            move = self.jumps.move(jump, v)
            found[jump.gain] = move.landing.mean(v) - move.landing.chance * v + self.paid(move, v)
        return found

    def taken_back(self, chosen: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """For each end that has a slope, the speed at which the motion would leave through it."""
        return [x[0] for x in self._generator({**self.fixed, **chosen}, True)[1]]

    def chain(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Chain:
        """Of an agent who waits, and makes no impulse or push.

        It has the `chosen` values of what the controls move, slopes that are linearised at v, and
        at each jump the choices that are best for v.
        """
        terms, axes = {**self.fixed, **chosen}, self.grid.axes
        generator, pushes = self._generator(terms, self.problem.takes_a_maximum)
        payoff = np.full(v.shape, terms[self.objective.payoff.label] + self._payoff_between_nodes)
        discount = terms[self.objective.discount.label] + self.death(chosen)
        for (push, *aside), (axis, side, end) in zip(pushes, self.sloped, strict=True):
            # What the chain's jumps miss of the motion is paid at the given slope.
            slope = self.slope(axis, side, on_end := v[edge(axis, side)])
            payoff += push * slope
            if aside:
                payoff += aside[0] * np.gradient(slope, axes[1 - axis], axis=1 - axis, edge_order=2)
            for pair, covariance in self._covariances(terms).items() if not aside else ():
                if axis in pair:
                    along = sum(pair) - axis
                    change = np.gradient(slope, axes[along], axis=along, edge_order=2)
                    payoff[edge(axis, side)] += covariance[edge(axis, side)] * change
            if "v" in end.given.reads:
                gain = push * self._slope_by_v(axis, side, on_end)
                payoff, discount = payoff - gain * v, discount - gain
        if self.process.jumps:
            rates = [terms[x.gain] + np.zeros(v.shape) for x in self.process.jumps]
            own = [self.jumps.move(x, v) for x in self.process.jumps]
            payoff += sum(x * self.paid(move, v) for x, move in zip(rates, own, strict=True))
            far = tuple((x, move.landing) for x, move in zip(rates, own, strict=True))
            generator = replace(generator, far=far, has_tails=bool(self.problem.cut_ends))
        if self.step:
            length, later = self.step
            payoff, discount = payoff + later / length, discount + 1 / length
        return Chain(generator, discount, payoff, self.obstacle, self.forced)

    def crossings(
        self, chosen: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[int, int, str, np.ndarray, np.ndarray]]:
        """A drift or a volatility that would take a state across an end that constrains: the axis,
        the side, which of the two it is, its values on that end, and where it crosses."""
        terms = {**self.fixed, **chosen}
        for axis, side, end in (x for x in self.problem.ends if x[2].kind == "constraint"):
            drift, volatility = (terms[x.label] for x in self.motion[axis])
            leaving = [("drift", (2 * side - 1) * drift[edge(axis, side)], drift, NO_DRIFT)]
            if not (end.is_cut or self.problem.has_zero_volatility[axis]):
                leaving += [
                    ("volatility", abs(volatility[edge(axis, side)]), volatility, NO_VOLATILITY)
                ]
            for name, outward, values, rounding in leaving:
                is_out = (outward > rounding * np.abs(values).max()) & ~self.forced[
                    edge(axis, side)
                ]
                yield axis, side, name, values[edge(axis, side)], is_out

    def require_constraints(self, chosen: Mapping[str, np.ndarray], waits: np.ndarray) -> None:
        """Refuse such a crossing where the agent `waits`."""
        for axis, side, name, values, is_out in self.crossings(chosen):
            if (sizes := np.abs(values) * (is_out & waits[edge(axis, side)])).any():
                where = describe_point(self.nodes.wall(axis, side), worst := int(sizes.argmax()))
                cause = f"its {name} is {values.flat[worst]:.3g}"
                raise cannot_stay(self.problem, axis, side, where, cause)

    def trap(self, chosen: Mapping[str, np.ndarray]) -> str | None:
        """A place inside a range at which the drift and the volatility both vanish, if any."""
        for axis, marks in enumerate(self.marks):
            if self.problem.jumps_along(self.problem.states[axis]):
                continue
            for k in np.flatnonzero(np.isin(x := self.grid.axes[axis], marks.zeros)):
                drift = np.abs({**self.fixed, **chosen}[self.motion[axis][0].label])
                if drift.take(k, axis).max() <= NO_DRIFT * drift.max():
                    return f"{self.problem.states[axis]} = {x[k]:g}"
        return None

    def for_density(self, generator: Generator, stops: np.ndarray) -> tuple[Generator, np.ndarray]:
        """The chain reaches ends that the process never does: it must not stop or stick there."""
        rates, stops = [list(generator.up), list(generator.down)], stops.copy()
        for axis, side, boundary in self.problem.ends:
            if self.is_controlled[axis] or boundary.kind == "constraint":
                continue
            end, on_end, beside = self.marks[axis].ends[side], edge(axis, side), edge(axis, side, 1)
            if not end.reachable and self.problem.jumps_along(self.problem.states[axis]):
                # Only a jump gets there.
                rates[1 - side][axis] = np.broadcast_to(rates[1 - side][axis], stops.shape).copy()
                rates[1 - side][axis][beside] *= ~stops[on_end]
            elif not end.reachable:
                stops[on_end] = stops[beside]
            if end.trap and end.mass_power > 0:
                rates[side][axis] = rates[side][axis].copy()
                rates[side][axis][on_end] = rates[1 - side][axis][beside]
        return replace(generator, up=tuple(rates[0]), down=tuple(rates[1])), stops
