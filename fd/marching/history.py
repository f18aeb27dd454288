"""A path as arrays along its dates, and extrapolation in the steps of both the grid and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...data.answers.dates import cleared_at
from ...data.mesh import resample
from ...numerics.refinement import weight_for
from ...problem.prices import inherited
from ..core.backward import between
from ..monotone.extrapolation import mass_growth
from ..monotone.flow import flow_behind, mpc_of
from ..monotone.policy import central_controls
from .stepping import Mesh, Path, Step

Arrays = dict[str, np.ndarray]


class Period(NamedTuple):
    """The dates between two jumps of the paths. They are the last axis of every array."""

    dates: np.ndarray
    fields: Arrays
    """v, the controls and the choices at jumps."""
    exits: np.ndarray
    used: Arrays
    """Where each impulse and push is."""
    masses: np.ndarray | None
    series: Arrays
    """With the prices as quotes. On the first date they are the limits from after it."""


@dataclass(frozen=True, eq=False)
class History:
    mesh: Mesh
    periods: list[Period]
    opening: Arrays
    """The series at time zero itself, before anybody has left."""
    steady: dict[str, Arrays]
    """The scalars "before" and "after", where there are such steady states."""
    diffuses: list[bool]


def _continued(values: np.ndarray, side: int, reach: float = 1.0) -> np.ndarray:
    """With one more date at the start (0) or the end (1), on the line through the nearest two.

    It lies `reach` times as far out as those are apart.
    """
    nearest, following = values[..., [-side]], values[..., [1 - 3 * side]]
    more = np.where(np.isnan(following), nearest, nearest + reach * (nearest - following))
    return np.concatenate([more, values][:: 1 - 2 * side], axis=-1)


def _controls(mesh: Mesh, step: Step) -> Arrays:
    names = [x for jump in mesh.problem.process.landing for x in jump.fields.values()]
    choices = {name: step.flow.jumps.fields[name] for name in names}
    if not step.controls:
        return choices
    return choices | central_controls(mesh.scheme(step.problem), step.v, step.controls)


def _opening(
    mesh: Mesh, t: float, step: Step, masses: np.ndarray | None, limits: Mapping[str, float]
) -> dict[str, float]:
    """On a period's first date, the prices are their `limits`, as far as the conditions allow."""
    problem, names = mesh.problem, inherited(mesh.problem)

    def scalars(prices: Mapping[str, float]) -> dict[str, float]:
        own = [name for name in names if name in problem.outputs.statistics]
        found = mesh.scalars(problem.at_date(t, prices), step, masses, own)
        return {**limits, **{name: found[name] for name in names if name in found}}

    quotes = cleared_at(t, mesh.quotes, np.array([limits[x] for x in problem.prices]), scalars)
    return scalars(mesh.quotes.prices(quotes)) | dict(zip(problem.prices, quotes, strict=True))


def _reported(mesh: Mesh, path: Path) -> list[dict[str, float]]:
    """The scalars of each step, with all statistics, and without the prices' derivatives."""
    outputs, rates, dates = mesh.problem.outputs, mesh.problem.rates.values(), mesh.dates[1:]
    found = [{k: x for k, x in own.items() if k not in rates} for own in path.scalars]
    if mesh.first_masses is None or not outputs.statistics:
        return found
    names = outputs.statistics.keys() - outputs.mpcs.keys() - found[0].keys()
    nodes = [mesh.nodes_for(step.problem) for step in path.steps]
    for own, step, at, masses in zip(found, path.steps, nodes, path.masses[1:], strict=True):
        own |= step.flow.statistics(step.problem, at, masses, step.fields, names)
    for name in outputs.mpcs:
        pairs = zip(path.steps, nodes, strict=True)
        known = [(x.flow.motion, flow_behind(x.problem, name, at, x.fields)) for x, at in pairs]
        for own, t, masses in zip(found, dates, path.masses[1:], strict=True):
            assert masses is not None
            own[name] = mpc_of(mesh.problem, name, between(dates.tolist(), known), masses, t)
    return found


def _period(
    mesh: Mesh, path: Path, reported: Sequence[Mapping[str, float]], first: int, last: int
) -> Period:
    steps, scalars = path.steps[first:last], reported[first:last]
    later = path.steps[last].v if last < len(path.steps) else mesh.last.v
    fields = {"v": np.stack([*(x.v for x in steps), later], -1)}
    controls = [_controls(mesh, step) for step in steps]
    fields |= {k: _continued(np.stack([x[k] for x in controls], -1), 1) for k in controls[0]}
    series = dict(zip(mesh.quotes.names, path.quotes[first:last].T, strict=True))
    for name in dict.fromkeys(name for x in scalars for name in x):
        series[name] = np.array([x.get(name, np.nan) for x in scalars])
    # A threshold follows from v, which belongs to the start of its step.
    reach = mesh.lengths[first] / mesh.lengths[first + 1]
    thresholds = {name for step in steps for name in step.flow.named_thresholds()}
    for name, x in series.items():
        series[name] = _continued(x, 1) if name in thresholds else _continued(x, 0, reach)
    for k, name in enumerate(mesh.quotes.names):
        if mesh.problem.fields[name].is_predetermined:
            own = mesh.quotes.of(mesh.quotes.prices(path.quotes[0]) | {name: mesh.anchors[name]})
            series[name][0] = (path.quotes[first - 1] if first else own)[k]
    masses, start = None, path.masses[first]
    if start is not None:
        masses = np.stack(path.masses[first : last + 1], -1)  # type: ignore[arg-type]
        start = start * ~steps[0].flow.stops
    t, limits = mesh.clock.after(mesh.dates[first]), {k: x[0] for k, x in series.items()}
    for name, x in _opening(mesh, t, steps[0], start, limits).items():
        series[name][0] = x
    exits = np.stack([x.flow.exits for x in (*steps, steps[-1])], -1)
    used = {
        action.name: np.stack([x.flow.jumps.fields[action.name] for x in (*steps, steps[-1])], -1)
        for action in mesh.problem.process.actions
    }
    return Period(mesh.dates[first : last + 1], fields, exits, used, masses, series)


def _arrays(scalars: Mapping[str, float]) -> Arrays:
    return {name: np.array(x) for name, x in scalars.items()}


def history_of(mesh: Mesh, path: Path, steady: Mapping[str, Mapping[str, float]]) -> History:
    """Up to the horizon, even if the mesh goes on."""
    corners = np.searchsorted(mesh.dates, [0, *mesh.clock.jumps, mesh.clock.length])
    reported = _reported(mesh, path)
    periods = [_period(mesh, path, reported, *pair) for pair in pairwise(corners)]
    limits = {name: x[0] for name, x in periods[0].series.items()}
    opening = _arrays(_opening(mesh, 0.0, path.steps[0], mesh.first_masses, limits))
    ends = {end: _arrays(scalars) for end, scalars in steady.items()}
    return History(mesh, periods, opening, ends, path.steps[0].flow.diffuses)


def _between(values: np.ndarray) -> np.ndarray:
    """On twice the steps."""
    found = np.repeat(values, 2, axis=-1)[..., :-1]
    found[..., 1::2] = (values[..., 1:] + values[..., :-1]) / 2
    return found


def _numbers(coarse: Arrays, fine: Arrays, weight: float, history: History) -> Arrays:
    # An atom's error goes like step * log(step), of which one pass leaves the first order.
    found, atoms = {}, () if any(history.diffuses) else history.mesh.problem.outputs.atoms
    for name, x in fine.items():
        change = np.nan_to_num((x[::2] if x.ndim else x) - coarse.get(name, np.nan))
        found[name] = x + (1 if name in atoms else weight) * (
            _between(change) if x.ndim else change
        )
    return found


def _extrapolated(histories: Sequence[History], k: int, weight: float) -> Period:
    coarse, fine = (x.periods[k] for x in histories)
    grids = [x.mesh.nodes.grid for x in histories]
    marks = histories[1].mesh.marks
    axes, shared = grids[1].axes[: len(marks)], (slice(None, None, 2),) * len(marks)
    fields, series = {}, _numbers(coarse.series, fine.series, weight, histories[1])
    for name, x in fine.fields.items():
        change = _between(x[shared][..., ::2] - coarse.fields[name])
        fields[name] = x + weight * resample(change, [nodes[::2] for nodes in axes], axes)
    if fine.masses is None or coarse.masses is None:
        return fine._replace(fields=fields, series=series)
    both = (grids[0], coarse.masses), (grids[1], fine.masses[..., ::2])
    growth = _between(mass_growth(*both, marks, histories[1].diffuses))
    series["mass"] = np.maximum(series["mass"], fine.series["mass"] / 2)
    return fine._replace(fields=fields, masses=fine.masses * np.exp(weight * growth), series=series)


def extrapolated(coarse: History, fine: History, order: int) -> History:
    """Without the error that falls with this power of the steps. The masses lose their scale."""
    weight = weight_for(order)
    return replace(
        fine,
        periods=[_extrapolated((coarse, fine), k, weight) for k in range(len(fine.periods))],
        opening=_numbers(coarse.opening, fine.opening, weight, fine),
        steady={
            end: _numbers(coarse.steady[end], x, weight, fine) for end, x in fine.steady.items()
        },
    )
