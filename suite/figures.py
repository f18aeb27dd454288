"""Figures of scores. They show only the families whose answer is known independently."""

from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..compare.drawing import COLOURS, Captioned, panels, plain
from .outcomes import KNOWN_TO, UNDERSTATED
from .summaries import accuracies, frame_of, headline_cases

LEAST, MOST = 1e-12, 10.0
"""Errors beyond these are drawn on the edge."""
SIZE = {"width": 7.5, "height": 4.2}


def _shares(ax: Axes, cases: pd.DataFrame, label: str, colour: str) -> None:
    levels = np.geomspace(1.0, LEAST, 241)
    for form, own in cases.groupby("form", sort=False):
        if (errors := accuracies(own)).size:
            shares, is_plain = (errors[:, None] <= levels).mean(axis=0), form == "plain"
            name = label if is_plain else f"{label}, {form}"
            ax.plot(levels, shares, "-" if is_plain else "--", color=colour, label=name)


def _dots(ax: Axes, x: pd.Series, cases: pd.DataFrame, label: str, colour: str) -> None:
    errors, is_wrong = cases["error"].clip(LEAST, MOST), cases["status"] == "wrong"
    ax.plot(x[~is_wrong], errors[~is_wrong], "o", ms=4, alpha=0.6, mew=0, color=colour, label=label)
    if is_wrong.any():
        ax.plot(x[is_wrong], errors[is_wrong], "x", ms=7, color=colour, label=f"{label}, wrong")


def of_scores(scores: xr.Dataset) -> list[Captioned]:
    cases, tolerance = headline_cases(frame_of(scores)), scores.attrs["tolerance"]
    if not cases["has_solution"].any():
        return []
    drawn = [panels(1, 1, **SIZE) for _ in range(3)]
    solved, timed, stated = (axes[0, 0] for _, axes in drawn)
    for (name, own), colour in zip(cases.groupby("method", sort=False), cycle(COLOURS)):
        label, answered = plain(str(name)), own[own["has_solution"] & (own["quantity"] != "")]
        _shares(solved, own, label, colour)
        _dots(timed, answered["seconds"], answered, label, colour)
        if len(stating := answered[answered["stated"].notna()]):
            _dots(stated, stating["stated"].clip(LEAST, MOST), stating, label, colour)
    guide = {"color": "0.4", "linewidth": 0.8}
    solved.axvline(tolerance, linestyle=":", label=" tolerance", **guide)
    solved.set(xscale="log", xlim=(1.0, LEAST), ylim=(-0.02, 1.02))
    solved.set(xlabel="true relative error, at most", ylabel="share of cases solved")
    solved.yaxis.set_major_formatter(PercentFormatter(1.0))
    if not timed.dataLim.intervalx[1] > 0:
        # With no answer at all, a log scale needs to be told its range.
        timed.set(xlim=(0.1, 100), ylim=(LEAST, MOST))
    timed.axhline(tolerance, linestyle=":", label=" tolerance", **guide)
    timed.set(xscale="log", yscale="log", xlabel="seconds", ylabel="true relative error")
    line = np.geomspace(LEAST, MOST, 200)
    stated.plot(line, line, label=" true = stated", **guide)
    stated.plot(line, np.maximum(UNDERSTATED * line, KNOWN_TO), "--", label=" wrong above", **guide)
    stated.set(
        xscale="log", yscale="log", xlabel="stated relative error", ylabel="true relative error"
    )
    for figure, _ in drawn:
        figure.legend(loc="outside right upper", frameon=False)
    captions = {
        "solved": "The share of cases solved at each accuracy. A refusal, a crash or an answer "
        "that lacks a graded quantity is not solved at any.",
        "error_and_time": "Each answer's largest true error, against the time that it took. "
        f"Errors beyond {LEAST:g} and {MOST:g} are drawn at those values.",
        "true_and_stated": "Each answer's largest true error, against the error that it states "
        "for that quantity. A cross below the dashed line is wrong in another quantity.",
    }
    return [(*named, figure) for named, (figure, _) in zip(captions.items(), drawn, strict=True)]
