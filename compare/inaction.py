"""Drawing the region of inaction, its edges, and the points to which impulses return."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..data import datasets
from ..data.mesh import on_mesh
from ..models.returns import points_of_return
from .drawing import COLOURS, VERMILION
from .overlap import Overlap

MOST_LINES = 4
"""Of return. More different points are drawn as the range that they cover."""
SAME_RETURN = 1e-3
"""Of the range."""


def _used(overlap: Overlap, solution: xr.Dataset) -> dict[str, np.ndarray]:
    """For each impulse and push, where it is used on the mesh."""
    fields, scalars = overlap.outline.fields, overlap.outline.scalars
    names = (x for x in fields if f"{x}_rate" in scalars and x in solution)
    return {name: on_mesh(solution, name, overlap.mesh) > 0.5 for name in names}


def _returns(overlap: Overlap, place: tuple[Any, ...]) -> Iterator[dict[str, np.ndarray]]:
    """For each impulse of the reference, where it leads."""
    solution, mesh = overlap.reference, overlap.mesh
    model, scalars = datasets.described(solution), datasets.scalars_of(solution)
    for name, is_used in _used(overlap, solution).items():
        at = dict(zip(overlap.states, np.meshgrid(*mesh, indexing="ij"), strict=True))
        at |= {x: on_mesh(solution, x, mesh) for x in overlap.outline.fields if x in solution}
        at = {k: x[place][is_used[place]] for k, x in at.items()}
        if at[name].size and (found := points_of_return(model, name, at, scalars)):
            yield found


def on_a_line(
    ax: Axes, overlap: Overlap, state: str, x: np.ndarray, places: list[tuple[Any, ...]]
) -> None:
    """The reference's. Each regime has a strip of the panel's height."""
    if not (used := _used(overlap, overlap.reference)):
        return
    labels = {"strip": "inaction", "edge": "its edges", "return": "return"}
    for k, place in enumerate(places):
        waits, (low, high) = (
            ~np.any([y[place] for y in used.values()], axis=0),
            np.array([k, k + 1]) / len(places),
        )
        colour = COLOURS[k % len(COLOURS)] if len(places) > 1 else "grey"
        style: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "linewidth": 0,
            "alpha": 0.15,
        }
        ax.fill_between(x, low, high, waits, color=colour, label=labels.pop("strip", None), **style)
        for edge in (x[1:] + x[:-1])[np.diff(waits)] / 2:
            ax.axvline(edge, low, high, color="0.3", linewidth=0.8, label=labels.pop("edge", None))
        for landed in _returns(overlap, place):
            own = np.sort(landed[state])
            own = own[np.diff(own, prepend=-np.inf) > SAME_RETURN * np.ptp(x)]
            for at in own if own.size <= MOST_LINES else own[[0, -1]]:
                label = labels.pop("return", None)
                ax.axvline(at, low, high, color=VERMILION, linestyle="dotted", label=label)


def on_maps(
    row: np.ndarray, overlap: Overlap, axes: Mapping[str, np.ndarray], place: tuple[Any, ...]
) -> None:
    """On those of the reference and the candidate: the edges, and the reference's returns."""
    for ax, solution in zip(row, (overlap.reference, overlap.candidate), strict=False):
        for is_used in _used(overlap, solution).values():
            if is_used[place].any() and not is_used[place].all():
                ax.contour(
                    *axes.values(), 1.0 * is_used[place].T, [0.5], colors="white", linewidths=1.2
                )
    for landed in _returns(overlap, place):
        own = np.unique([landed[state] for state in axes], axis=1)
        row[0].plot(*own, ".", color=VERMILION, markersize=1.5, scalex=False, scaley=False)
