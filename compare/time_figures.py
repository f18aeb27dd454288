"""Figures of solutions over time: the paths of prices and moments, and the fields at some dates."""

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data import datasets, long_run, series
from ..data.mesh import on_mesh, shared_mesh
from ..models.contract import TIME
from ..models.quadrature import Discrete, trapezoid_weights
from .drawing import COLOURS, SKY, Captioned, panels, plain
from .measures import Comparison

Labelled = Mapping[str, xr.Dataset]
"""The first is drawn as a band, and any other as a dashed line."""
STYLES: list[dict[str, Any]] = [
    {"linewidth": 3.5, "alpha": 0.6},
    {"linewidth": 1.2, "linestyle": "dashed"},
]
MOST_PATHS, COLUMNS = 9, 3
SETTLED = 0.02
"""The share of its response within which a path is not worth drawing further."""


def moving(solution: xr.Dataset, among: Collection[str] | None = None) -> list[str]:
    """The series that respond, without any that repeats another."""
    known, found = datasets.series_of(solution), list[str]()
    thresholds = [x for x in known if x.startswith("exit_threshold")]
    names = *thresholds, *datasets.outline_of(solution).responses
    for name in (x for x in names if among is None or x in among):
        if name in known and (name in thresholds or series.responds(solution, name)):
            found += [name] * (not any(np.allclose(known[name], known[x], 1e-6, 0) for x in found))
    return found


def _progress(solution: xr.Dataset) -> np.ndarray:
    """At each date, the share of all the series' moves that has been made."""
    known, total = datasets.series_of(solution), np.diff(solution[TIME]) * 1e-9
    for name in moving(solution):
        total = total + np.nan_to_num(np.abs(np.diff(known[name]))) / (
            series.range_of(solution, name) or 1
        )
    return np.append(0, total.cumsum()) / total.sum()


def last_date(solution: xr.Dataset) -> float:
    dates = solution[TIME].to_numpy()
    return min(1.3 * float(np.interp(1 - SETTLED, _progress(solution), dates)), dates[-1])


def _panels_for(names: Sequence[str]) -> tuple[Figure, list[Axes]]:
    columns = min(len(names), COLUMNS)
    figure, grid = panels(-(-len(names) // columns), columns, max(3.4, 5.5 / columns), 2.7)
    for ax in grid.flat[len(names) :]:
        ax.remove()
    return figure, list(grid.flat[: len(names)])


def responses(solutions: Labelled) -> Figure | None:
    """Each price and moment, with its steady state before time zero."""
    first, *others = solutions.values()
    names = [x for x in moving(first) if all(x in each for each in others)][:MOST_PATHS]
    if not names:
        return None
    (figure, axes), end = _panels_for(names), last_date(first)
    for ax, name in zip(axes, names, strict=True):
        for (label, each), style, colour in zip(
            solutions.items(), STYLES, (SKY, "black"), strict=False
        ):
            ax.plot(each[TIME], each[name], color=colour, label=plain(label), **style)
        if (before := first[name].attrs.get("before")) is not None:
            ax.axhline(before, color="0.5", linewidth=0.8, linestyle="dotted", label=" before")
        ax.set(title=name, xlabel=TIME, xlim=(-0.02 * end, end))
        ax.ticklabel_format(axis="y", useOffset=False)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def impulses(solutions: Labelled) -> Figure | None:
    """Under aggregate risk: each price's and moment's response to each shock."""
    first, *others = solutions.values()
    if not (names := [x for x in moving(first) if f"{x}_impulse" in first][:MOST_PATHS]):
        return None
    figure, axes = _panels_for(names)
    for ax, name in zip(axes, names, strict=True):
        own = first[f"{name}_impulse"]
        lag, shock = own.dims
        for label, colour in zip(own[shock].to_numpy(), cycle(COLOURS)):
            ax.plot(
                own[lag], own.sel({shock: label}), color=colour, label=plain(label), **STYLES[0]
            )
            for other in (x[own.name] for x in others if own.name in x):
                ax.plot(other[lag], other.sel({shock: label}), color="black", **STYLES[1])
        ax.axhline(0, color="0.5", linewidth=0.8, linestyle="dotted")
        ax.set(title=name, xlabel=lag, xlim=(0, float(own[lag][-1]) / 2))
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def _dates(solution: xr.Dataset) -> np.ndarray:
    """The first, the last, and three round ones between at which things have moved."""
    dates = solution[TIME].to_numpy()
    middle = np.interp([0.25, 0.5, 0.8], _progress(solution), dates)
    return np.unique(
        [dates[0], *(float(f"{t:.1g}") for t in middle[middle > dates[2]]), dates[-1]]
    ).clip(max=dates[-1])


def _lines(
    solution: xr.Dataset, name: str, state: str, mesh: Mapping[str, np.ndarray]
) -> np.ndarray:
    """For each date, along one state: the marginal of g, or another field amid the other states."""
    values = on_mesh(solution, name, list(mesh.values()))
    for axis, (other, x) in reversed(list(enumerate(mesh.items()))[1:]):
        if other != state and name == "g":
            values = np.tensordot(values, trapezoid_weights([x]), (axis, 0))
        elif other != state:
            values = values.take(0 if isinstance(x, Discrete) else x.size // 2, axis)
    return values


def _where_the_mass_is(first: xr.Dataset, state: str, mesh: Mapping[str, np.ndarray]) -> np.ndarray:
    """Nodes along a state, just inside its ends, where an atom would hide all else."""
    x = mesh[state]
    if "g" not in first:
        return x
    shares = (_lines(first, "g", state, mesh).clip(0) * trapezoid_weights([x])).cumsum(axis=1)
    shares /= shares[:, -1:]
    low, high = x[(shares.max(axis=0) > 1e-3).argmax()], x[(shares.min(axis=0) > 0.998).argmax()]
    margin = 0.1 * (high - low) or np.ptp(x) / 100
    return np.linspace(max(low - margin, x[0]), min(high + margin, x[-1]), 400)[2:-2]


def _draw(
    column: Sequence[Axes], solutions: Labelled, name: str, state: str, mesh: dict[str, np.ndarray]
) -> None:
    lines = [_lines(x, name, state, mesh) for x in solutions.values()]
    colours, x = colormaps["viridis"](np.linspace(0, 0.9, mesh[TIME].size)), mesh[state]
    for k, (t, colour) in enumerate(zip(mesh[TIME], cycle(colours))):
        column[0].plot(x, lines[0][k], color=colour, label=f"t = {t:g}", **STYLES[0])
        column[1].plot(x, lines[0][k] - lines[0][0], color=colour, **STYLES[0])
        for each in lines[1:]:
            column[0].plot(x, each[k], color="black", **STYLES[1])
            column[1].plot(x, each[k] - each[0], color="black", **STYLES[1])
    held = [
        f"{other} = {nodes[0 if isinstance(nodes, Discrete) else nodes.size // 2]:.3g}"
        for other, nodes in list(mesh.items())[1:]
        if other != state and name != "g"
    ]
    column[0].set(title=", ".join([name, *held]))
    column[1].set(title=f"{name}: change since t = {mesh[TIME][0]:g}", xlabel=state)
    column[1].ticklabel_format(axis="y", scilimits=(-2, 3))


def at_dates(solutions: Labelled) -> Figure | None:
    """The fields at a few dates, and below, how far each has moved since the first."""
    first, outline = (both := list(solutions.values()))[0], datasets.outline_of(both[0])
    states = outline.continuous
    drawn = [
        (name, state)
        for name in outline.shown
        for state in (states if name == outline.density else states[:1])
        if all(name in x for x in both)
    ]
    if not drawn:
        return None
    mesh = dict(zip(outline.states, shared_mesh(*both), strict=True))
    mesh[TIME] = np.unique(_dates(first).clip(*mesh[TIME][[0, -1]]))
    figure, grid = panels(2, len(drawn), max(3.4, 6 / len(drawn)), 2.7)
    for column, (name, state) in zip(grid.T, drawn, strict=True):
        _draw(
            column, solutions, name, state, mesh | {state: _where_the_mass_is(first, state, mesh)}
        )
    grid[0, 0].legend(frameon=False, fontsize="small")
    return figure


def _captioned(solutions: Labelled) -> list[Captioned]:
    first, *others = solutions
    key = f" Bands are {first}, and dashed lines {others[0]}." if others else ""
    when = (
        "along a history"
        if long_run.along_lags(solutions[first])
        else "over time, until they settle"
    )
    found = [
        (
            "responses",
            f"Prices and moments {when}.{key}",
            responses(solutions),
        ),
        ("impulses", f"Responses to a rise of one in each shock.{key}", impulses(solutions)),
        (
            "fields",
            f"The fields at a few dates. g is a marginal, without atoms.{key}",
            at_dates(solutions),
        ),
    ]
    return [(stem, caption, figure) for stem, caption, figure in found if figure]


def of_comparison(comparison: Comparison) -> list[Captioned]:
    label = comparison.label + " " * (comparison.label == "reference")
    return _captioned({"reference": comparison.reference, label: comparison.candidate})


def of_solution(solution: xr.Dataset, label: str) -> list[Captioned]:
    return _captioned({label: solution}) if datasets.outline_of(solution).has_time else []
