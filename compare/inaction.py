"""Drawing the region of inaction, its edges, and the points to which impulses return."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..data import datasets
from ..data.mesh import on_mesh
from ..models import Diffusion, Impulse
from ..models.declared import jumps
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
    """For each impulse of the reference: where it leads, at the median of any draws.

    A file holds no code, so these are known only if the model is at hand.
    """
    model: Any = datasets.described(solution := overlap.reference)
    if not isinstance(model := getattr(model, "diffusion", model), Diffusion):
        return
    scope = model.scope.at(
        {k: x for k, x in datasets.scalars_of(solution).items() if k in model.scope.values}
    )
    points = dict(zip(overlap.states, np.meshgrid(*overlap.mesh, indexing="ij"), strict=True))
    for name, is_used in _used(overlap, solution).items():
        if not (isinstance(impulse := model.jumps[name], Impulse) and is_used[place].any()):
            continue
        own = jumps.choice_fields(model.jumps)[name]
        given = points | {k: on_mesh(solution, x, overlap.mesh) for k, x in own.items()}
        given = {k: x[place][is_used[place]] for k, x in given.items()}
        half = np.full(is_used[place].sum(), 0.5)
        given |= {
            k: jumps.quantiles(x.at(scope.values), half) for k, x in jumps.laws(model, name).items()
        }
        yield given | {k: scope.evaluate(jumps.role(name, "to", k), given) for k in impulse.to}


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
