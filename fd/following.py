"""The Markov chain that follows a given solution, on grids that halve their steps.

The controls, the exit set and the prices are the solution's own, by whichever method it was found.
So what is computed on the chain is a property of that solution, and nothing is solved again.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.sparse import diags_array

from ..data.mesh import resample
from ..models.contract import TIME, Answer
from ..models.quadrature import trapezoid_weights
from ..numerics import refinement
from ..numerics.projection import along_axes, along_axis, edge, sharing
from ..problem import Problem
from ..problem.actions import WAITS, acts_of
from ..problem.form import Formula, Interval
from ..problem.landmarks import Landmarks
from ..problem.marks import marks_for
from .core.backward import Motion, between
from .core.correlated import crossed
from .core.density import pasted
from .core.generator import Generator
from .core.grid import Grid
from .monotone.actions import combined, rows_of
from .monotone.flow import propensities_of
from .monotone.jump_flows import AT_ONCE
from .monotone.scheme import Nodes, Scheme
from .solved import Solved, solved_at

CELLS, LEVELS = {1: 256, 2: 24, 3: 6}, {1: 5, 2: 4, 3: 4}
"""By the number of states: the coarsest grid's cells along each, and the number of grids."""
TABLE, FADING = 20_001, 0.1
"""Places at which a grading is given; and the share of the focus over which its nodes thin out."""
ROOTS, NEAR = (1.5, 0.2), 0.01
"""The nodes that a lower and an upper constraint draw, beside one share that is spread evenly and
one that follows the solution's; and the part of the focus in which they replace the solution's."""
APART = 1e-7
"""Of the focus. Pins that are nearer than this count as one."""
MOST_PINS = 12
"""Breaks of the model's functions along one state. If there are more, none gets a node."""
MOST_DATES = 100
"""At which the chain of a transition is built."""


def _thresholds(solved: Solved) -> list[float]:
    """Of exit and of the actions, if they stay in place."""
    problem, scalars = solved.problem, solved.answer.scalars
    kinds = tuple(f"{x}_threshold" for x in ("exit", *(x.name for x in problem.process.actions)))
    if problem.time or not problem.objective or len(problem.states) > 1:
        return []
    return sorted(x for name, x in scalars.items() if name.startswith(kinds) and np.isfinite(x))


def _grading(x: np.ndarray, interval: Interval, has_focus: bool) -> tuple[np.ndarray, np.ndarray]:
    """Places along one state, and the share of the nodes that lies below each."""
    low, high = interval.focus if has_focus else x[[0, -1]]
    inside = np.sin(np.linspace(0, np.pi / 2, TABLE)) ** 2
    table = np.union1d(inside, np.linspace(-2, 3, TABLE))
    places = np.union1d(x, (low + (high - low) * table).clip(x[0], x[-1]))
    shares = (places - low) / (high - low)
    even = shares.clip(0, 1) + FADING * np.arctan((shares - shares.clip(0, 1)) / FADING)
    parts, is_kept = [even - even[0]], np.ones(x.size, bool)
    # Beside a constraint, a policy goes like the square root of the distance.
    for side, end in enumerate(interval.ends):
        if end.kind == "constraint" and not end.is_cut:
            roots = np.sqrt((distances := np.abs(shares - shares[-side])) / (distances + NEAR))
            parts.append(ROOTS[side] * np.abs(roots - roots[0]))
            is_kept[1:-1] &= np.abs(x[1:-1] - x[-side]) > NEAR * (high - low)
    parts.append(np.interp(places, x[is_kept], np.linspace(0, 1, is_kept.sum())))
    return places, (total := np.sum(parts, axis=0)) / total[-1]


def _nodes(
    x: np.ndarray,
    progress: np.ndarray,
    pins: Sequence[float],
    margin: float,
    cells: int,
    level: int,
) -> np.ndarray:
    """With one on each pin. Those of a level are every other one of the next."""
    edges = [x[0]]
    for pin in sorted(pins):
        edges += [pin] * bool(edges[-1] + margin < pin < x[-1] - margin)
    parts = [x[:1]]
    for ends in pairwise([*edges, x[-1]]):
        low, high = np.interp(ends, x, progress)
        count = max(round(cells * (high - low)), 2) << level
        parts += [
            np.interp(np.linspace(low, high, count + 1)[1:-1], progress, x),
            np.array(ends[1:]),
        ]
    return np.concatenate(parts)


class Follower:
    """Grids for one solution, and the chain on each."""

    def __init__(self, solved: Solved, pins: Mapping[str, Iterable[float]] = {}) -> None:
        self.solved, problem = solved, solved.problem
        self.marks = marks_for(problem, False) if problem.objective else []
        self.cells, self.levels = CELLS[len(problem.states)], LEVELS[len(problem.states)]
        # Far jumps are solved by iteration, which costs many times more.
        self.cells >>= len(problem.states) == 1 and bool(problem.process.landing)
        pairs = zip(solved.axes, problem.intervals, strict=False)
        self.gradings = [_grading(*pair, bool(problem.objective)) for pair in pairs]
        self.pins = [[*pins.get(state, ())] for state in problem.states]
        for own, marks in zip(self.pins, self.marks, strict=False):
            breaks = [x.at for x in marks.breaks()]
            own += breaks * (len(breaks) <= MOST_PINS // len(self.pins) ** 2) + [*marks.zeros]

    def on(self, level: int, solved: Solved | None = None) -> "Chain":
        """For another date of the solution, or a slight change of it, give that as `solved`."""
        problem, axes = (solved := solved or self.solved).problem, []
        for grading, interval, pins in zip(
            self.gradings, problem.intervals, self.pins, strict=True
        ):
            own, margin = pins + _thresholds(solved), APART * np.ptp(interval.focus)
            axes.append(_nodes(*grading, own, margin, self.cells, level))
        return Chain(solved, self.marks, Grid((*axes, *problem.regimes.values())))


class Chain:
    def __init__(self, solved: Solved, marks: Sequence[Landmarks], grid: Grid) -> None:
        self.solved, self.problem, self.count = solved, solved.problem, len(solved.problem.states)
        self.grid, self.nodes = grid, Nodes(self.problem.dimensions, grid)
        self.points: dict[str, Any] = {**self.nodes.points, **solved.numbers}
        self.points |= {x: self._control(solved.answer.fields[x]) for x in self.problem.controls}
        self.motion = self._of_agents(marks) if self.problem.objective else self._of_a_system()

    def read(self, table: np.ndarray) -> np.ndarray:
        """From the solution's nodes to these."""
        return resample(table, self.solved.axes[: self.count], self.grid.axes[: self.count])

    def _control(self, table: np.ndarray) -> np.ndarray:
        """It is read as linear in the root of the distance from a lower constraint."""
        old, new = (list(x[: self.count]) for x in (self.solved.axes, self.grid.axes))
        for axis, interval in enumerate(self.problem.intervals):
            end, low = interval.ends[0], old[axis][0]
            if (
                end.kind == "constraint"
                and not end.is_cut
                and self.problem.has_zero_volatility[axis]
            ):
                old[axis], new[axis] = (np.sqrt((x[axis] - low).clip(0)) for x in (old, new))
        return resample(table, old, new)

    def averaged(self, table: np.ndarray) -> np.ndarray:
        """The same, plus the mean around each node of what straight lines between these miss.

        So a jump between two nodes is not misplaced.
        """
        for axis, x in enumerate(self.grid.axes[: self.count]):
            both = np.union1d(x, theirs := self.solved.axes[axis])
            hats, reading = sharing(x, both), sharing(theirs, x).T
            around = sharing(x, both, trapezoid_weights([both]))
            missed = around @ (sharing(theirs, both).T - hats.T @ reading)
            matrix = reading + diags_array(1 / around.sum(axis=1)) @ missed
            table = along_axis(axis, matrix, table)
        return table

    def masses(self, given: np.ndarray) -> np.ndarray:
        """The solution's, gathered at these nodes."""
        own = zip(self.grid.axes[: self.count], self.solved.axes, strict=False)
        return along_axes([sharing(*pair) for pair in own], given)

    def values(self, formula: Formula) -> np.ndarray:
        if not formula.reads.isdisjoint(self.problem.terms):
            return self.read(self.solved.table(formula))
        return np.nan_to_num(self.problem.evaluate(formula, self.points), posinf=0, neginf=0)

    def _where(self, name: str) -> np.ndarray:
        """The nodes at which agents exit, or take an action. A threshold's own is among them."""
        if (table := self.solved.answer.fields.get(name)) is None or not table.any():
            return np.zeros(self.grid.shape, bool)
        if not (places := _thresholds(self.solved)):
            return self.read(table) > (0.5 if self.count == 1 else 0.999)
        x, own = self.grid.axes[0], self.solved.axes[0]
        edges = np.unique(np.clip([own[0], *places, own[-1]], own[0], own[-1]))
        between = resample(table, [own], [(edges[1:] + edges[:-1]) / 2]) > 0.5
        sides = (np.searchsorted(edges[1:-1], x, side) for side in ("left", "right"))
        return np.logical_or(*(between[k] for k in sides))

    def _of_agents(self, marks: Sequence[Landmarks]) -> Motion:
        problem, process, objective = self.problem, self.problem.process, self.problem.objective
        assert objective
        scheme, fields = Scheme(problem, marks, self.nodes), self.solved.answer.fields
        v = self.read(fields["v"]) if "v" in fields else np.zeros(self.grid.shape)
        formulas = [objective.payoff, objective.discount, process.death, *process.rates()]
        formulas += [*process.drift, *process.volatility]
        chosen = {x.label: self.values(x) for x in formulas if x and problem.depends_on_control(x)}
        generator = scheme.chain(chosen, v).generator
        stops = self._where("exits") | scheme.forced
        if objective.exit_value and (self.count > 1 or problem.time):
            # No node is pinned on the boundary.
            axes = [k for k, x in enumerate(problem.has_zero_volatility) if not x]
            generator = pasted(generator, v - scheme.exit_value, stops & ~scheme.forced, axes)
        generator, stops = scheme.for_density(generator, stops)
        acts = acts_of(problem, {x.name: self._where(x.name) for x in process.actions}, v.shape)
        if (acts != WAITS).any():
            rows = rows_of(scheme, v)
            for k, row in enumerate(rows):
                acts = np.where((acts == k) & (row.generator.total_rate() == 0), WAITS, acts)
            generator = combined(generator, rows, acts, np.full(v.shape, AT_ONCE))
        return Motion(generator, scheme.death(chosen), stops)

    def _of_a_system(self) -> Motion:
        process, grid = self.problem.process, self.grid
        drift, volatility = ([*map(self.values, x)] for x in (process.drift, process.volatility))
        generator = Generator.build(grid, drift, volatility, "fitted")
        if process.correlations:
            covariance = self.values(process.correlations[0, 1]) * volatility[0] * volatility[1]
            generator = replace(
                generator, wide=crossed(grid, {(0, 1): covariance}), sweepable=False
            )
        # The chain reaches an end at which all motion vanishes, and must not stick there.
        rates = [list(generator.up), list(generator.down)]
        for axis, side in np.ndindex(self.count, 2):
            inward, end = np.broadcast_to(rates[side][axis], grid.shape).copy(), edge(axis, side)
            back = np.broadcast_to(rates[1 - side][axis], grid.shape)[edge(axis, side, 1)]
            inward[end] = np.where(generator.total_rate()[end] > 0, inward[end], back)
            rates[side][axis] = inward
        generator = replace(generator, up=tuple(rates[0]), down=tuple(rates[1]))
        return Motion(generator, 0.0, np.zeros(grid.shape, bool))


class Sampled(NamedTuple):
    """Values at the nodes of these continuous states. Their axes come first."""

    axes: Sequence[np.ndarray]
    values: np.ndarray

    def on(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return resample(self.values, self.axes, axes)


def extrapolated(levels: Iterable[Sampled]) -> list[Sampled]:
    """Without the errors of the first two orders. The last is the best."""

    def combine(coarse: Sampled, fine: Sampled, order: int) -> Sampled:
        change = Sampled(coarse.axes, fine.on(coarse.axes) - coarse.values).on(fine.axes)
        return Sampled(fine.axes, fine.values + refinement.weight_for(order) * change)

    return list(refinement.extrapolated(((x, [1, 2]) for x in levels), combine))


def jumps_of(dates: np.ndarray) -> np.ndarray:
    """The dates of a transition that lie on either side of a jump."""
    is_jump = np.diff(dates) < APART * dates[-1]
    return dates[np.append(is_jump, False) | np.append(False, is_jump)]


def dates_of(answer: Answer) -> np.ndarray:
    """Some of a transition's, with the last, and both sides of each jump."""
    dates = answer.axes[TIME]
    return np.union1d(dates[:: -(-dates.size // MOST_DATES)], [dates[-1], *jumps_of(dates)])


def mpcs_of(problem: Problem, answer: Answer, is_rough: bool = False) -> dict[str, Any]:
    """Those of a solution that has g and the controls; with time, one for each date.

    One that `is_rough` leaves out the finest grid, and so shows the error of this computation.
    """
    if not problem.outputs.mpcs:
        return {}
    dates = dates_of(answer) if problem.time else np.zeros(1)
    solutions = [solved_at(problem, answer, t) for t in dates]
    follower = Follower(solutions[-1])

    def on_each_grid() -> Iterator[Sampled]:
        for level in range(follower.levels - is_rough)[-3:]:
            chains, found = [follower.on(level, x) for x in solutions], []
            masses = [x.masses(x.solved.answer.masses()) for x in chains]
            for name, (_, flow) in problem.outputs.mpcs.items():
                at = between(dates.tolist(), [(x.motion, x.values(flow)) for x in chains])
                slopes = (propensities_of(problem, name, at, t) for t in dates)
                found.append(
                    [np.average(x, weights=y) for x, y in zip(slopes, masses, strict=True)]
                )
            yield Sampled((), np.array(found))

    rows = extrapolated(on_each_grid())[-1].values
    values = PchipInterpolator(dates, rows, 1)(answer.axes[TIME]) if problem.time else rows[:, 0]
    return dict(zip(problem.outputs.mpcs, values, strict=True))
