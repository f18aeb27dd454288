"""The figures of a paper: Lorenz curves, MPCs by wealth, age profiles, and a response's split.

They need the model's own functions, and so are left out for a file of a model that is not at hand.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import dynamics
from ..data import datasets
from ..dynamics.distribution import lorenz_curves, mpcs_by_wealth
from ..dynamics.subject import Subject
from ..dynamics.transitions import REMAINDER, TOTAL
from ..models import MacropinnError, MacropinnWarning
from ..models.contract import TIME
from .drawing import COLOURS, SKY, Captioned, panels, plain
from .time_figures import COLUMNS, STYLES, Labelled, last_date, moving

MOST_PANELS = 6
MOST_OF_THE_MASS = 0.99
"""MPCs are drawn up to this quantile of wealth."""

Subjects = Mapping[str, Subject]


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, COLUMNS)
    figure, grid = panels(-(-count // columns), columns, max(3.4, 5 / columns), 3.0)
    for ax in grid.flat[count:]:
        ax.remove()
    return figure, list(grid.flat[:count])


def _styles(subjects: Subjects) -> list[dict]:
    pairs = zip(subjects, STYLES, (SKY, "black"), strict=False)
    return [style | {"color": colour, "label": plain(label)} for label, style, colour in pairs]


def lorenz(subjects: Subjects) -> Figure | None:
    curves = [lorenz_curves(x) for x in subjects.values()]
    if not (names := list(curves[0])[:MOST_PANELS]):
        return None
    figure, axes = _grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, linestyle="dotted", label=" equality")
        for own, style in zip(curves, _styles(subjects), strict=True):
            ax.plot(*own.get(name, ([], [])), **style)
        ax.set(
            title=f"Lorenz curve of {name}", xlabel="share of the agents", ylabel=f"share of {name}"
        )
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def mpcs(subjects: Subjects) -> Figure | None:
    first, curves = next(iter(subjects.values())), [mpcs_by_wealth(x) for x in subjects.values()]
    if not (names := list(curves[0])[:MOST_PANELS]):
        return None
    figure, axes = _grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        mpc, regimes = first.problem.outputs.mpcs[name][0], first.problem.regimes
        for place, colour in zip(np.ndindex(*(x.size for x in regimes.values())), cycle(COLOURS)):
            where = dict(zip(regimes, place, strict=True))
            label = ", ".join(f"{state} = {regimes[state][k]:.4g}" for state, k in where.items())
            band, *others = (own[name].isel(where) for own in curves)
            ax.plot(band[mpc.wealth], band, color=colour, label=label or mpc.wealth, **STYLES[0])
            for line in others:
                ax.plot(line[mpc.wealth], line, color="black", **STYLES[1])
        masses = first.labelled(first.masses(first.solved))
        below = masses.sum([x for x in masses.dims if x != mpc.wealth]).cumsum() / masses.sum()
        low, high = np.interp([1 - MOST_OF_THE_MASS, MOST_OF_THE_MASS], below, below[mpc.wealth])
        ax.set(title=f"{name}: over a time of {mpc.over:g}", xlabel=mpc.wealth)
        if high > low:
            ax.set_xlim(low - 0.02 * (high - low), high)
        if regimes:
            ax.legend(frameon=False, fontsize="small")
    return figure


def profiles(subjects: Subjects) -> Figure | None:
    problem = (first := next(iter(subjects.values()))).problem
    if problem.age is None:
        return None
    age = problem.states[problem.age]
    names = [
        x for x in (*problem.states, *problem.controls, *problem.outputs.definitions) if x != age
    ]
    if not (names := names[:MOST_PANELS]):
        return None
    figure, axes = _grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        for subject, style in zip(subjects.values(), _styles(subjects), strict=True):
            means = dynamics.profile(subject.solution, name, age)
            means = means.sel({age: slice(*first.model.outline.box[age])})
            ax.plot(means[age], means, **style)
        ax.set(title=f"mean of {name}", xlabel=age)
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def split(subjects: Subjects) -> Figure | None:
    """Of the means that move, if the agents feel more than one cause."""
    solution, problem = (first := next(iter(subjects.values()))).solution, first.problem
    names = [x for x in moving(solution, first.model.outline.moments) if x not in problem.prices]
    if len(dynamics.transitions.causes_of(first)) < 2 or not (names := names[:COLUMNS]):
        return None
    figure, axes = _grid(len(names))
    parts, end = dynamics.transitions.decomposed(first, names), last_date(solution)
    for ax, name in zip(axes, names, strict=True):
        own = parts[name]
        ax.plot(own[TIME], own[TOTAL] + own[REMAINDER], color=SKY, label="response", **STYLES[0])
        for cause, colour in zip(own.drop_vars([TOTAL, REMAINDER]), cycle(np.delete(COLOURS, 2))):
            ax.plot(own[TIME], own[cause], color=colour, linewidth=1.4, label=f"due to {cause}")
        ax.axhline(0, color="0.5", linewidth=0.8, linestyle="dotted")
        ax.set(title=name, xlabel=TIME, xlim=(-0.02 * end, end))
        ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    axes[0].set(ylabel="change from before")
    axes[0].legend(frameon=False, fontsize="small")
    return figure


STEADY: dict[str, tuple[Callable[[Subjects], Figure | None], str]] = {
    "lorenz": (lorenz, "The share of the total that the poorest agents hold."),
    "mpc": (mpcs, "The marginal propensity to consume, by wealth."),
    "profiles": (profiles, "Means under g at each age."),
}
OVER_TIME = {"split": (split, "Each response, split by its causes to first order.")}


def _subjects(solutions: Labelled) -> Subjects:
    """The first, and any other that has the fields for it."""
    found: dict[str, Subject] = {}
    with suppress(MacropinnError):
        for label, solution in solutions.items():
            subject = Subject(solution, None, "A figure")
            subject.masses(subject.solved)
            found[label] = subject
    return found


def of_solutions(solutions: Labelled) -> list[Captioned]:
    if not (subjects := _subjects(solutions)):
        return []
    (first, *others), found = subjects, []
    has_time = datasets.outline_of(subjects[first].solution).has_time
    key = f" Bands are {first}, and dashed lines {others[0]}." if others and not has_time else ""
    for stem, (draw, caption) in (OVER_TIME if has_time else STEADY).items():
        with suppress(MacropinnError), warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            if figure := draw(subjects):
                found.append((stem, caption + key, figure))
    return found
