"""Scores as plain rows and as tables."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..compare import Table
from .outcomes import STATUSES

COLUMNS = (
    *("method", "family", "seed", "spelling", "status", "error", "stated", "quantity"),
    *("seconds", "cpu_seconds", "missing", "reason"),
)
MOST_LETTERS = 160
"""Of a reason, in a table."""


def frame_of(scores: xr.Dataset) -> pd.DataFrame:
    """A row for each case, in the order in which they were asked for."""
    dims = ["solver", "family", "seed", "form"]
    whole = scores.expand_dims([dim for dim in dims if dim not in scores.dims])
    return whole.to_dataframe(dims).reset_index().rename(columns={"solver": "method"})


def headline_cases(frame: pd.DataFrame) -> pd.DataFrame:
    """Those whose answer is known without our own solvers."""
    return frame[frame["is_independent"]]


def accuracies(frame: pd.DataFrame) -> np.ndarray:
    """Each case's true error, which is infinite if it has no whole answer."""
    solvable = frame[frame["has_solution"]]
    return solvable["error"].where(solvable["missing"] == "").fillna(np.inf).to_numpy()


def _totals(cases: pd.DataFrame) -> dict[str, Any]:
    counts, errors = Counter(cases["status"]), accuracies(cases)
    return {
        "cases": len(cases),
        **{status: counts[status] for status in STATUSES},
        "median_error": float(np.median(errors)) if errors.size else np.nan,
        "cpu_seconds": float(cases["cpu_seconds"].fillna(cases["seconds"]).sum()),
    }


def summary(scores: xr.Dataset) -> dict[str, Any]:
    """The scores as plain Python values: each method's totals, and every case.

    The totals leave out the families whose answer is known only from our own solver, or not at all.

    Args:
        scores: A dataset from `score`.

    Returns:
        A dict with the `tolerance`, the `methods` and the `cases`. It is what --json prints.

    Example:
        >>> scores = suite.score("fd", ["leland"], seeds=[0], workers=1)
        >>> suite.summary(scores)["cases"][0]["status"]
        'ok'
    """
    frame = frame_of(scores)
    by_method = frame.groupby("method", sort=False)
    return {
        "tolerance": float(scores.attrs["tolerance"]),
        "methods": {name: _totals(headline_cases(cases)) for name, cases in by_method},
        "cases": frame[list(COLUMNS)].to_dict("records"),
    }


def _shown(number: float, form: str = ".1e") -> str:
    return "" if np.isnan(number) else format(number, form)


def _of_methods(frame: pd.DataFrame, tolerance: float) -> Table:
    rows = []
    for (name, form), cases in frame.groupby(["method", "form"], sort=False):
        totals = _totals(headline_cases(cases))
        counts = [str(totals[x]) for x in ("cases", *STATUSES)]
        label = f"{name}" + f", {form}" * (form != "plain")
        rows.append(
            [label, *counts, _shown(totals["median_error"]), f"{totals['cpu_seconds']:.1f}"]
        )
    apart = ", ".join(frame["family"][~frame["is_independent"]].unique())
    return Table(
        "methods",
        f"All cases, at a tolerance of {tolerance:g}",
        ["method", "cases", *STATUSES, "median error", "CPU seconds"],
        rows,
        apart and f"Not counted, for want of an independent answer: {apart}",
    )


def _of_families(frame: pd.DataFrame) -> Table:
    rows = []
    for (family, method), cases in frame.groupby(["family", "method"], sort=False):
        counts, worst = Counter(cases["status"]), cases.loc[cases["error"].fillna(-1).idxmax()]
        rows.append(
            [
                f"{family}" + " *" * (not worst["is_independent"]),
                f"{method}",
                ", ".join(f"{counts[x]} {x}" for x in STATUSES if counts[x]),
                *(_shown(worst["error"]), _shown(worst["stated"]), worst["quantity"]),
                _shown(cases["seconds"].max(), ".2f"),
            ]
        )
    order = {name: k for k, name in enumerate(frame["family"].unique())}
    return Table(
        "families",
        "Each family, with its worst draw",
        ["family", "method", "statuses", "error", "stated", "in", "most seconds"],
        sorted(rows, key=lambda row: order[row[0].removesuffix(" *")]),
        "* It has no independent answer" * (not frame["is_independent"].all()),
    )


def tables(scores: xr.Dataset) -> list[Table]:
    frame = frame_of(scores)
    return [_of_families(frame), _of_methods(frame, scores.attrs["tolerance"])]


def failures(scores: xr.Dataset) -> list[str]:
    """A line for each case that is wrong, refused or crashed."""
    frame, lines = frame_of(scores), []
    for _, x in frame[~frame["status"].isin(["ok", "weak"])].iterrows():
        case = ", ".join(
            filter(None, [x["method"], x["family"], f"seed {x['seed']}", x["spelling"]])
        )
        reason = textwrap.shorten(x["reason"], MOST_LETTERS, placeholder=" ...")
        lines.append(f"{x['status']}: {case}: {reason}")
    return lines
