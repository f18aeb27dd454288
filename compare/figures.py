"""Side-by-side figures of a solution and its reference, and those of training and estimation."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..data import datasets
from ..data.mesh import on_mesh
from . import error_figures, inaction, paper_figures, time_figures
from .drawing import (
    BLUE,
    COLOURS,
    SKY,
    VERMILION,
    Captioned,
    draw_map,
    drawn_axes,
    layers,
    panels,
    plain,
    render,
    signed,
)
from .measures import Comparison
from .overlap import Overlap, has_field

__all__ = ["fields", "history", "of_comparisons", "of_solution", "panels", "render", "trials"]

WIDE = 300
"""A range whose ends are further apart than this factor is drawn in logs."""


def _regimes(overlap: Overlap) -> list[tuple[str, tuple[Any, ...]]]:
    return layers(overlap.outline, dict(zip(overlap.states, overlap.mesh, strict=True)))


def _continuous(overlap: Overlap) -> dict[str, np.ndarray]:
    return drawn_axes(overlap.outline, dict(zip(overlap.states, overlap.mesh, strict=True)))


def _exit_boundary(
    ax: Axes, overlap: Overlap, solution: xr.Dataset, place: tuple[Any, ...], **style: Any
) -> None:
    if "exits" in solution:
        exits = on_mesh(solution, "exits", overlap.mesh)[place]
        if np.nanmin(exits) < 0.5 < np.nanmax(exits):
            ax.contour(*_continuous(overlap).values(), exits.T, [0.5], linewidths=1.2, **style)


def _maps(
    row: np.ndarray, comparison: Comparison, name: str, regime: str, place: tuple[Any, ...]
) -> None:
    overlap = comparison.overlap
    ours, theirs = (each[place] for each in overlap.pair(name))
    # A density can have a spike at a wall, which would leave the rest of the map one colour.
    share = 0.998 if name == "g" else 1.0
    norm = PowerNorm(0.5 if name == "g" else 1, np.nanmin(theirs), np.nanquantile(theirs, share))
    scales = [{"norm": norm, "cmap": "viridis"}] * 2 + [signed([ours - theirs])]
    titles = (" reference", plain(comparison.label), " difference")
    for ax, values, scale, title in zip(
        row, (theirs, ours, ours - theirs), scales, titles, strict=True
    ):
        heading = f"{name}{', ' * bool(regime)}{regime}:{title}"
        draw_map(ax, _continuous(overlap), values, heading, **scale)
    _exit_boundary(row[0], overlap, overlap.reference, place, colors="white")
    _exit_boundary(row[1], overlap, overlap.candidate, place, colors="white", linestyles="dashed")
    _exit_boundary(row[2], overlap, overlap.reference, place, colors="black")
    inaction.on_maps(row, overlap, _continuous(overlap), place)


def _where_the_mass_is(overlap: Overlap, state: str) -> Overlap:
    """On the part of the range that holds the mass, with a margin, and without the atoms' nodes."""
    x, axis = _continuous(overlap)[state], overlap.states.index(state)
    shares = overlap.pair("g_c")[1].swapaxes(0, axis).reshape(x.size, -1)[:, -1]
    low, high = x[[np.argmax(shares > 1e-4), np.argmax(shares > 1 - 1e-4)]]
    margin = 0.15 * (high - low) or np.ptp(x) / 100
    nodes = np.linspace(max(low - margin, x[0]), min(high + margin, x[-1]), 500)
    return overlap.on([nodes[2:-2] if k == axis else each for k, each in enumerate(overlap.mesh)])


def _atoms(ax: Axes, overlap: Overlap, height: float) -> None:
    """Each as an arrow, since its density is infinite, with its share of the mass."""
    scalars = datasets.scalars_of(overlap.reference)
    for name, (state, side) in overlap.outline.atoms.items():
        if (share := scalars.get(name, 0) / scalars.get("mass", 1)) > 1e-5:
            at, top = overlap.outline.box[state][side], 1.25 * height
            ax.plot([at, at], [0, top], color="black", linewidth=2, marker="^", markevery=[1])
            text = f"  atom: {share:.2%} of the mass  "
            ax.text(at, top, text, ha=("left", "right")[side], va="center", fontsize="small")


def _curves(column: np.ndarray, comparison: Comparison, name: str) -> None:
    overlap, ((state, x),) = comparison.overlap, _continuous(comparison.overlap).items()
    has_atoms = name == overlap.outline.density and bool(overlap.outline.atoms)
    if has_atoms:
        overlap = _where_the_mass_is(overlap, state)
    elif 0 < WIDE * overlap.outline.box[state][0] < x[-1]:
        overlap = overlap.on(
            [np.geomspace(x[0], x[-1], x.size) if y is x else y for y in overlap.mesh]
        )
        for ax in column:
            ax.set_xscale("log")
    (ours, theirs), x, regimes = overlap.pair(name), _continuous(overlap)[state], _regimes(overlap)
    for (regime, place), colour in zip(regimes, cycle(COLOURS)):
        band = {"color": colour, "alpha": 0.6} if regime else {"color": SKY}
        column[0].plot(
            x,
            theirs[place],
            linewidth=3.5,
            label=f" reference{', ' * bool(regime)}{regime}",
            **band,
        )
        column[1].plot(
            x, (ours - theirs)[place], color=colour if regime else VERMILION, linewidth=1
        )
    for k, (_, place) in enumerate(regimes):
        label = None if k else plain(comparison.label)
        column[0].plot(
            x, ours[place], color="black", linewidth=1.2, linestyle="dashed", label=label
        )
    inaction.on_a_line(column[0], overlap, state, x, [place for _, place in regimes])
    if has_atoms:
        _atoms(column[0], overlap, np.nanmax(theirs))
    column[0].set(title=name)
    column[1].set(title=f"{name}: difference", xlabel=state)
    column[1].ticklabel_format(axis="y", scilimits=(-2, 3))


def _levels(column: np.ndarray, comparison: Comparison, name: str) -> None:
    """For a model that has only regimes."""
    labels = [regime for regime, _ in _regimes(comparison.overlap)]
    ours, theirs = (x.ravel() for x in comparison.overlap.pair(name))
    column[0].plot(labels, theirs, "o", color=SKY, markersize=12, label=" reference")
    column[0].plot(labels, ours, "k.", label=plain(comparison.label))
    column[1].bar(labels, ours - theirs, color=VERMILION)
    column[0].set(title=name, xlim=column[1].get_xlim())
    column[1].set(title=f"{name}: difference")


def fields(comparison: Comparison) -> Figure:
    """Reference, candidate and their difference; on maps, the lines are where waiting ends."""
    if comparison.overlap.outline.has_time:
        return time_figures.of_comparison(comparison)[-1][2]
    both, overlap = (comparison.candidate, comparison.reference), comparison.overlap
    names = [name for name in overlap.outline.shown if all(has_field(x, name) for x in both)]
    names = names or list(comparison.fields)
    if len(overlap.outline.continuous) > 1:
        rows = list(product(names, _regimes(overlap)))
        figure, axes = panels(len(rows), 3)
        for row, (name, regime) in zip(axes, rows, strict=True):
            _maps(row, comparison, name, *regime)
    else:
        figure, axes = panels(2, len(names), max(3.0, 7 / len(names)), 2.6)
        for column, name in zip(axes.T, names, strict=True):
            (_curves if overlap.outline.continuous else _levels)(column, comparison, name)
        axes[0, 0].legend(frameon=False, fontsize="small" if overlap.outline.regimes else None)
    return figure


def history(comparison: Comparison) -> Figure | None:
    """A PINN's loss and learned scalars during training, if the candidate has them."""
    reference = comparison.reference
    true = datasets.recorded(reference, "parameters") | datasets.scalars_of(reference)
    return _training(comparison.candidate, true)


def _training(candidate: xr.Dataset, true: dict[str, float]) -> Figure | None:
    if "loss" not in candidate or not (candidate["loss"] > 0).any():
        return None
    learned = [name for name in true if name + datasets.HISTORY in candidate]
    columns = min(1 + len(learned), 3)
    figure, axes = panels(len(learned) // columns + 1, columns, max(3.7, 7 / columns))
    axes[0, 0].semilogy(candidate["step"], candidate["loss"], color=BLUE, linewidth=1)
    axes[0, 0].set(title="loss (each stage has its own)", xlabel="step")
    for ax, name in zip(axes.flat[1:], learned, strict=False):
        ax.plot(candidate["step"], candidate[name + datasets.HISTORY], color=BLUE, label="learned")
        ax.axhline(true[name], color=VERMILION, linestyle="dashed", linewidth=1, label="reference")
        ax.set(title=name, xlabel="step")
        ax.legend(frameon=False)
    for ax in axes.flat[1 + len(learned) :]:
        ax.remove()
    return figure


def trials(result: xr.Dataset) -> Figure:
    """An estimation's paths through parameter space, and its best misfit by number of trials."""
    names = list(map(str, result["parameter"].to_numpy()))
    figure, (axes,) = panels(1, max(len(names), 2), 4.2, 3.3)
    for path, colour in zip(result["trial_path"].to_numpy(), cycle(COLOURS)):
        path = path[np.isfinite(path).all(axis=1)]
        for k, ax in enumerate(axes[:-1]):
            x, y = (
                (np.arange(len(path)), path[:, 0])
                if len(names) == 1
                else (path[:, 0], path[:, k + 1])
            )
            ax.plot(
                x,
                y,
                color=colour,
                linewidth=1,
                marker="o",
                markevery=[0] if len(path) else None,
                markerfacecolor="white",
            )
    best = result["estimate"].to_numpy()
    for k, ax in enumerate(axes[:-1]):
        if len(names) == 1:
            ax.axhline(best[0], color="black", linestyle="dotted", linewidth=1)
        else:
            ax.plot(best[0], best[k + 1], "k*", markersize=11)
        labels = ("iteration", names[0]) if len(names) == 1 else (names[0], names[k + 1])
        ax.set(title="paths from each start (circles)", xlabel=labels[0], ylabel=labels[1])
    count, misfit = result["trial"], np.maximum(result["trial_misfit"], 1e-16)
    axes[-1].semilogy(count, misfit, "o", color=SKY, label="each trial")
    axes[-1].step(
        count,
        np.maximum(result["best_misfit"], 1e-16),
        where="post",
        color="black",
        label="best so far",
    )
    axes[-1].set(title="relative misfit of the moments", xlabel="trials")
    axes[-1].xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes[-1].legend(frameon=False)
    return figure


def of_solution(solution: xr.Dataset, label: str) -> list[Captioned]:
    """The figures of a solution that has no reference."""
    estimated, training = error_figures.of_solution(solution, label), _training(solution, {})
    found = [("estimated_error", *estimated)] if estimated else []
    found += time_figures.of_solution(solution, label) + paper_figures.of_solutions(
        {label: solution}
    )
    return found + ([("history", f"The training of {label}.", training)] if training else [])


def of_comparisons(comparisons: Sequence[Comparison]) -> list[Captioned]:
    found = []
    for index, each in enumerate(comparisons, 1):
        suffix = f"_{index}" * (len(comparisons) > 1)
        on_maps = len(each.overlap.outline.continuous) > 1
        key = " Lines mark any exit boundary; grey has no data." * on_maps
        if on_maps and any(
            f"{x}_rate" in each.overlap.outline.scalars for x in each.overlap.outline.fields
        ):
            key += " White lines also bound the region of inaction, and impulses lead to the dots."
        caption = f"{each.label} beside the reference, and their difference.{key}"
        if each.overlap.outline.has_time:
            found += [
                (stem + suffix, text, x) for stem, text, x in time_figures.of_comparison(each)
            ]
        else:
            found.append((f"fields{suffix}", caption, fields(each)))
        both = {
            "reference": each.reference,
            each.label + " " * (each.label == "reference"): each.candidate,
        }
        if index == 1 or not each.overlap.outline.has_time:
            found += [
                (stem + suffix, text, x) for stem, text, x in paper_figures.of_solutions(both)
            ]
        if estimated := error_figures.of_solution(each.candidate, each.label, each.reference):
            found.append((f"estimated_error{suffix}", *estimated))
        if (training := history(each)) is not None:
            found.append((f"history{suffix}", f"The training of {each.label}.", training))
        if "trial_path" in each.candidate:
            found.append(
                (f"trials{suffix}", f"The trials of {each.label}.", trials(each.candidate))
            )
    return found
