"""Whether the box decides the answer: each artificial wall is moved outward in turn."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.answers import agents
from ...data.mesh import relative_l2
from ...models import InputError, SolveError
from ...problem import Problem
from ...problem.landmarks import Landmarks
from ..core.grid import Grid
from .level import Level, solve_on
from .scheme import Nodes

GROWTH = 1.2
"""Of each step beyond a wall over the one before."""
UNNOTICED = 1e-6
"""A smaller change than this is not worth a warning, unless the tolerance is smaller still."""


def _nodes_beyond(x: np.ndarray, side: int, reach: float, least: int) -> np.ndarray:
    """At least so many, with steps that grow from the last one."""
    first = min(np.diff(x)[-side], reach / least)
    steps = np.minimum(first * GROWTH ** np.arange(200), reach / least).cumsum()
    return x[-side] + (2 * side - 1) * np.append(steps[steps < 0.98 * reach], reach)


def _outer_nodes(x: np.ndarray, side: int, span: float) -> np.ndarray:
    """Nodes beyond an end, for half the range; a state that keeps its sign stops short of zero."""
    keeps_sign = x[-side] * (2 * side - 1) < 0
    return _nodes_beyond(x, side, min(span, abs(x[-side]) if keeps_sign else np.inf) / 2, 20)


class Wider(NamedTuple):
    """A problem on more nodes."""

    problem: Problem
    nodes: Nodes
    inner: tuple[slice, ...]
    """Where the old nodes are."""


def on_focus(problem: Problem, grid: Grid) -> np.ndarray:
    """Cell sizes, which are zero but for the nodes from which the focus is interpolated."""
    sizes = grid.cell_sizes()
    for interval, x in zip(problem.intervals, grid.points, strict=False):
        low, high = interval.focus
        sizes = sizes * (x >= x[x <= low].max()) * (x <= x[x >= high].min())
    return sizes


def _has_focus(problem: Problem) -> bool:
    return any(x.focus != x.extent for x in problem.intervals)


def off_the_walls(problem: Problem, grid: Grid) -> np.ndarray:
    """Cell sizes on the focus, or else on the middle half of each range."""
    if _has_focus(problem):
        return on_focus(problem, grid)
    lines = grid.points[: len(problem.states)]
    central = [np.abs(x - (x[0] + x[-1]) / 2) <= np.ptp(x) / 4 for x in lines]
    return grid.cell_sizes() * np.prod(np.broadcast_arrays(*central), axis=0)


def changes_of_scalars(level: Level, other: Level, answer: xr.Dataset) -> dict[str, float]:
    """The relative change in each scalar of a solution that is not a price."""
    found, own, others = {}, level.scalars, other.scalars
    for name in (own.keys() - level.prices.keys()) & datasets.scalars_of(answer).keys():
        if name in level.infinite or name in other.infinite:
            found[name] = float(level.infinite.get(name) != other.infinite.get(name))
            continue
        # The steps of an MPC follow the number of nodes, so it moves with any new ones.
        if name in level.problem.outputs.mpcs or np.isnan([own[name], others.get(name, 0)]).any():
            continue
        size = datasets.size_of(answer, name, own[name])
        # A threshold that the move adds or removes renames the others.
        kind, is_threshold, _ = name.partition("_threshold")
        thresholds = [
            x for k, x in others.items() if is_threshold and k.startswith(kind + is_threshold)
        ]
        moved = [*thresholds, others.get(name, own[name] + size)]
        found[name] = min(abs(x - own[name]) for x in moved) / size
    return found


def _changes(level: Level, wider: Level, inner: tuple[slice, ...], answer: xr.Dataset) -> dict:
    """The relative change in each scalar, and in v away from the walls or where the mass is."""
    weights = level.masses
    if _has_focus(level.problem) or weights is None:
        weights = off_the_walls(level.problem, level.grid)
    change = relative_l2(wider.v[inner] * weights**0.5, level.v * weights**0.5)
    found = {"v": change} | changes_of_scalars(level, wider, answer)
    # On a state that only jumps, a coarse grid's end holds half a cell of mass that is no atom.
    for name, (state, _) in level.problem.outputs.atoms.items():
        if level.problem.process.drift[level.problem.states.index(state)].is_zero:
            found.pop(name, None)
    return found


def with_moved_walls(
    problem: Problem,
    marks: Sequence[Landmarks],
    grid: Grid,
    changes: Callable[[Wider], dict[str, float]],
    stated: Mapping[str, float],
    tolerance: float | None,
    but: Collection[tuple[int, int]] = (),
) -> Iterator[str]:
    """A caveat for each wall whose move `changes` the answer by more than its stated error."""
    artificial, least = {"reflect": "models.Slope(0)"}, min(UNNOTICED, tolerance or UNNOTICED)
    if problem.objective and problem.objective.exit_value:
        artificial["absorb"] = "models.Value(exit_value)"
    for axis, side, end in problem.ends:
        if (axis, side) in but or end.named not in artificial or marks[axis].ends[side].degenerate:
            continue
        if axis == problem.age:
            continue  # Birth and the last age belong to the model.
        x, axes = grid.axes[axis], list(grid.axes)
        axes[axis] = np.union1d(x, outer := _outer_nodes(x, side, marks[axis].scale))
        inner = (slice(None),) * axis + (slice(x.size) if side else slice(outer.size, None),)
        try:
            nodes = Nodes(problem.dimensions, Grid(tuple(axes)))
            found = changes(Wider(problem.with_box(axis, *axes[axis][[0, -1]]), nodes, inner))
        except (InputError, SolveError):
            continue  # The model has no meaning out there, so the wall is its own.
        if large := {k: x for k, x in found.items() if x > max(stated.get(k, np.inf), least)}:
            name = max(sorted(large), key=lambda each: large[each])
            yield (
                f"The box decides the answer: moving the wall {problem.states[axis]} = "
                f"{x[-side]:g} out to {outer[-1]:g} changes {name} by {large[name]:.2g} of its "
                f"size, where the stated error is {stated[name]:.2g}. "
                + agents.IF_MEANT.format(artificial[end.named])
            )


def caveats(
    level: Level,
    marks: Sequence[Landmarks],
    answer: xr.Dataset,
    stated: Mapping[str, float],
    tolerance: float | None,
) -> Iterator[str]:
    """For a steady state. Both solves share the nodes of `level`, so its coarseness cancels."""
    problem, grid, masses = level.problem, level.grid, level.masses

    def changes(wider: Wider) -> dict[str, float]:
        moved = solve_on(wider.problem, marks, wider.nodes, level, stands_alone=bool(level.tails))
        return _changes(level, moved, wider.inner, answer)

    piled = (
        {}
        if masses is None
        else agents.pile_ups(problem, grid.axes, masses, {"v": level.v, **level.controls})
    )
    return with_moved_walls(problem, marks, grid, changes, stated, tolerance, piled)
