"""Whether the box decides the answer: each artificial wall is moved outward in turn."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.distances import graded
from ...data.mesh import relative_l2
from ...models import InputError, SolveError
from ...models.declared import results
from ...models.declared.cuts import TOWARD_ZERO
from ...models.declared.landmarks import Landmarks
from ..core.grid import Grid
from .level import Level, solve_on
from .scheme import Nodes

DEEPER = 3.0
"""The factor by which a cut is moved out."""
UNNOTICED = 1e-6
"""A smaller change than this is not worth a warning, unless the tolerance is smaller still."""


def _nodes_beyond(x: np.ndarray, side: int, reach: float, least: int) -> np.ndarray:
    """At least so many, with steps that grow from the last one."""
    first = min(np.diff(x)[-side], reach / least)
    steps = np.minimum(first * 1.2 ** np.arange(200), reach / least).cumsum()
    return x[-side] + (2 * side - 1) * np.append(steps[steps < 0.98 * reach], reach)


def _outer_nodes(x: np.ndarray, side: int) -> np.ndarray:
    """Nodes beyond an end, for half the range; a state that keeps its sign stops short of zero."""
    keeps_sign = x[-side] * (2 * side - 1) < 0
    return _nodes_beyond(x, side, min(np.ptp(x), abs(x[-side]) if keeps_sign else np.inf) / 2, 20)


def _on_focus(level: Level) -> np.ndarray:
    """Cell sizes, which are zero but for the nodes from which the focus is interpolated."""
    found = level.grid.cell_sizes()
    for (low, high), x in zip(level.model.focus_box.values(), level.grid.points, strict=False):
        found = found * (x >= x[x <= low].max()) * (x <= x[x >= high].min())
    return found


def cost_of_cuts(level: Level, marks: Sequence[Landmarks], answer: xr.Dataset) -> dict[str, float]:
    """The relative changes when every infinite range is cut further out."""
    model = level.model
    for factor in (DEEPER - 1, 0.3):
        axes, inner = list(level.grid.axes), [slice(0, x.size) for x in level.grid.axes]
        for state, side in model.cut_ends:
            x = axes[k := model.dimensions.index(state)]
            reach = factor * abs(x[-side] - model.focus_box[state][side])
            if model.is_infinite(state, side):
                outer = _nodes_beyond(x, side, reach, 4)
            else:
                outer = np.exp(_nodes_beyond(np.log(x), 0, TOWARD_ZERO * np.log1p(factor), 12))
            axes[k] = np.union1d(x, outer)
            inner[k] = inner[k] if side else slice(outer.size, outer.size + x.size)
        try:
            wider = solve_on(model, marks, Nodes(model.dimensions, Grid(tuple(axes))), level)
        except InputError as error:
            failure = error  # The functions may overflow out there.
            continue
        found, roots = _changes(level, wider, tuple(inner), answer), _on_focus(level) ** 0.5
        for name, x in ({"v": level.v} | level.controls).items():
            moved = wider.controls.get(name, wider.v)[tuple(inner)]
            found[name] = relative_l2(moved * roots, x * roots)
        if level.masses is not None:
            kept = 0 * level.masses if wider.masses is None else wider.masses[tuple(inner)]
            found["g"] = float(np.abs(kept - level.masses).sum() / level.masses.sum())
        return found
    raise failure


def _changes(level: Level, wider: Level, inner: tuple[slice, ...], answer: xr.Dataset) -> dict:
    """The relative change in each scalar, and in v away from the walls or where the mass is."""
    if level.model.focus:
        weights = _on_focus(level)
    elif level.masses is None:
        central = [
            np.abs(x - (x[0] + x[-1]) / 2) <= np.ptp(x) / 4
            for x in level.grid.points[: len(level.model.box)]
        ]
        weights = level.grid.cell_sizes() * np.prod(np.broadcast_arrays(*central), axis=0)
    else:
        weights = level.masses
    found = {"v": relative_l2(wider.v[inner] * weights**0.5, level.v * weights**0.5)}
    for name in (level.scalars.keys() - level.prices.keys()) & datasets.scalars_of(answer).keys():
        size = datasets.size_of(answer, name, level.scalars[name])
        # A threshold that the move adds or removes renames the others.
        others = wider.thresholds if name.startswith("exit_threshold") else []
        moved = [*others, wider.scalars.get(name, level.scalars[name] + size)]
        found[name] = min(abs(x - level.scalars[name]) for x in moved) / size
    return found


def caveats(
    level: Level, marks: Sequence[Landmarks], answer: xr.Dataset, tolerance: float | None
) -> Iterator[str]:
    """A caveat for each wall whose move changes the answer by more than its stated error.

    Both solves share the nodes of `level`, so its own coarseness cancels.
    """
    model, axes = level.model, level.grid.axes
    if not any(model.declared_end(*end) in ("reflect", "absorb") for end in model.ends):
        return
    stated = graded(answer)
    piled = (
        {} if level.masses is None else results.pile_ups(model, axes, level.masses, level.controls)
    )
    artificial = {"reflect": "models.Slope(0)"}
    if model.exit_value is not None:
        artificial["absorb"] = "models.Value(exit_value)"
    for axis, (state, x) in enumerate(zip(model.box, axes, strict=False)):
        for side, end in enumerate(marks[axis].ends):
            kind = model.declared_end(state, side)
            if not isinstance(kind, str) or kind not in artificial:
                continue
            if end.degenerate or (state, side) in piled:
                continue
            nodes = np.union1d(x, outer := _outer_nodes(x, side))
            grid = Grid(tuple(nodes if k == axis else each for k, each in enumerate(axes)))
            try:
                ends = list(model.extent[state])
                ends[side] = outer[-1]
                moved = model.with_range(state, *ends)
                wider = solve_on(moved, marks, Nodes(model.dimensions, grid), level)
            except (InputError, SolveError):
                continue  # The model has no meaning out there, so the wall is its own.
            inner = (slice(None),) * axis + (slice(x.size) if side else slice(outer.size, None),)
            least = min(UNNOTICED, tolerance or UNNOTICED)
            changes = _changes(level, wider, inner, answer)
            if large := {k: size for k, size in changes.items() if size > max(stated[k], least)}:
                name = max(sorted(large), key=lambda each: large[each])
                yield (
                    f"The box decides the answer: moving the wall {state} = {end.at:g} out to "
                    f"{outer[-1]:g} changes {name} by {large[name]:.2g} of its size, where the "
                    f"stated error is {stated[name]:.2g}. "
                    + results.IF_MEANT.format(artificial[kind])
                )
