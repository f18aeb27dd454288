"""Where a solution estimates its own error to lie, and beside that, where a reference finds it."""

from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..data import datasets, error_maps
from ..data.mesh import on_mesh
from ..models.contract import Outline
from .drawing import BLUE, COLOURS, VERMILION, draw_map, drawn_axes, layers, panels, signed

Errors = dict[str, list[np.ndarray]]
"""By field: the estimated error, and then the measured one if there is a reference."""
KINDS = ("estimated error", "measured error")


def _curves(outline: Outline, axes: dict[str, np.ndarray], errors: Errors) -> Figure:
    figure, (row,) = panels(1, len(errors), max(3.0, 7 / len(errors)))
    ((state, x),) = drawn_axes(outline, axes).items()
    for ax, (name, (estimated, *measured)) in zip(row, errors.items(), strict=True):
        for (regime, place), colour in zip(layers(outline, axes), cycle(COLOURS)):
            after = f", {regime}" * bool(regime)
            for each in measured:
                band = {"color": colour, "alpha": 0.3, "linewidth": 3.5}
                ax.plot(x, each[place], label=f"measured{after}", **band)
            ax.plot(x, estimated[place], color=colour, linewidth=1, label=f"estimated{after}")
        ax.set(title=f"{name}: error", xlabel=state)
        ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    figure.legend(
        *row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _maps(outline: Outline, axes: dict[str, np.ndarray], errors: Errors) -> Figure:
    rows = [(name, *layer) for name in errors for layer in layers(outline, axes)]
    columns = max(map(len, errors.values()))
    figure, grid = panels(len(rows), columns, 4.6 if columns > 1 else 6, 3.3)
    for row, (name, regime, place) in zip(grid, rows, strict=True):
        maps = [each[place] for each in errors[name]]
        for ax, values, kind in zip(row, maps, KINDS, strict=False):
            title = f"{name}{', ' * bool(regime)}{regime}: {kind}"
            # The reference's own error may be so much larger that a shared scale shows nothing.
            is_faint = np.nanmax(np.abs(values)) < np.nanmax(np.abs(maps)) / 5
            scale = signed([values] if is_faint else maps)
            draw_map(ax, drawn_axes(outline, axes), values, title, **scale)
    return figure


def _slices(name: str, slices: error_maps.Slices) -> Figure:
    figure, grid = panels(2, len(slices.states), 2.8, 2.4)
    for (top, bottom), state, x, values, errors, noise in zip(grid.T, *slices, strict=True):
        top.plot(x, values, color=BLUE)
        bottom.axhline(0, color="0.7", linewidth=0.8)
        bottom.errorbar(x, errors, 2 * noise, color=VERMILION, marker="o", markersize=3)
        bottom.set(xlabel=state)
        bottom.ticklabel_format(axis="y", scilimits=(-2, 3))
    for row, label in zip(grid, (name, f"estimated error of {name}"), strict=True):
        row[0].set(ylabel=label)
        for ax in row[1:]:
            ax.sharey(row[0])
        row[0].autoscale()
    return figure


def of_solution(
    solution: xr.Dataset, label: str, reference: xr.Dataset | None = None
) -> tuple[str, Figure] | None:
    """With its caption; None if the solution has no estimate from place to place."""
    opening = f"The error that {label} estimates from the equations alone"
    for name, slices in error_maps.slices_of(solution).items():
        return (
            f"{opening}, on lines through the middle of the focus along the states that move "
            f"{name} most. Bars are two standard errors.",
            _slices(name, slices),
        )
    if not (maps := error_maps.maps_of(solution)):
        return None
    outline, states = datasets.outline_of(solution), datasets.states_of(solution)
    axes = {x: next(iter(maps.values()))[x].to_numpy() for x in states}
    errors = {name: [x.transpose(*states).to_numpy()] for name, x in maps.items()}
    if reference is not None and all(name in reference for name in errors):
        opening += ", beside its distance to the reference"
        for name, kinds in errors.items():
            both = (x.assign_attrs(states=" ".join(states)) for x in (solution, reference))
            kinds.append(np.subtract(*(on_mesh(x, name, list(axes.values())) for x in both)))
    return f"{opening}.", (_curves if len(outline.continuous) == 1 else _maps)(
        outline, axes, errors
    )
