"""The tables of errors, scalars, moments and estimates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.series import RESPONSE
from ..models.contract import TIME
from .formats import Table
from .grades import Grades

BELOW = "*"
_BELOW_NOTE = f"{BELOW} below the reference's stated error, and so too small for it to measure"
_RESPONSES = "Errors of the responses: the range of the gap, divided by the range of the path"
_LAGS = "Errors along the lags: the largest gap, divided by the peak"
_FORECAST_NOTE = (
    "the forecast error of Den Haan (2010) tests only the law of motion, not the solution"
)
_UNDER_RISK = {
    "linearity_uncertainty": (
        "error of linearity (%)",
        "to first order in the shocks, so each long-run mean is that of the steady state",
    ),
    "forecast_error": ("forecast error (%)", _FORECAST_NOTE),
}
"""The attributes that a path may have under aggregate risk, each with its heading and its note."""
_PAPER = "the paper's error (%)"
_PAPER_NOTE = "the paper's errors are against its own reference"


def percent(fraction: float | None) -> str:
    if fraction is None:
        return ""
    if fraction == math.inf:
        return "unknown"
    return f"{100 * fraction:,.0f}%" if fraction >= 10 else f"{100 * fraction:.3g}%"


def number(value: float | None, digits: int = 8) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _union(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in group))


def _error(comparison: Grades, name: str) -> str:
    if name not in comparison:
        return "missing"
    return percent(comparison[name]) + BELOW * (name in comparison.below_uncertainty())


def _footnote(rows: list[list[str]], has_paper: bool) -> str:
    marked = any(cell.endswith(BELOW) for row in rows for cell in row[1:])
    return "; ".join([_BELOW_NOTE] * marked + [_PAPER_NOTE] * has_paper)


def _stated(comparisons: Sequence[Grades]) -> dict[str, dict[str, float]]:
    """A column for each candidate, by its heading."""
    return {f"{each.label}, stated error (%)": each.stated_errors() for each in comparisons}


def _forecast_errors(comparisons: Sequence[Grades]) -> dict[str, dict[str, float]]:
    """A column for each candidate that has them."""
    found = {
        f"{each.label}, forecast error (%)": datasets.by_variable(each.candidate, "forecast_error")
        for each in comparisons
    }
    return {label: {k + RESPONSE: x for k, x in own.items()} for label, own in found.items() if own}


def _errors(stem: str, title: str, names: list[str], comparisons: Sequence[Grades]) -> Table:
    first = comparisons[0]
    stated, paper = first.reference_uncertainty(), first.paper_errors()
    own = _stated(comparisons)
    forecasts = _forecast_errors(comparisons) if stem == "responses" else {}
    own |= forecasts
    rows = [
        [
            name,
            *(_error(each, name) for each in comparisons),
            percent(stated.get(name)),
            percent(paper.get(name)),
            *(percent(x.get(name)) for x in own.values()),
        ]
        for name in names
    ]
    header = [
        "field" if stem == "errors" else "name",
        *(f"{each.label}, error (%)" for each in comparisons),
        "reference, stated error (%)",
        _PAPER,
        *own,
    ]
    footnote = _footnote(rows, any(name in paper for name in names))
    footnote = "; ".join(filter(None, [footnote, _FORECAST_NOTE * bool(forecasts)]))
    return Table(stem, title, header, rows, footnote)


def _values(
    stem: str,
    title: str,
    names: list[str],
    comparisons: Sequence[Grades],
    simulation: xr.Dataset | None,
) -> Table:
    first, rows, own = comparisons[0], [], _stated(comparisons)
    stated, paper = datasets.uncertainty_of(first.reference), first.paper_errors()
    for name in names:
        gaps = [(each.scalars | each.parameters).get(name) for each in comparisons]
        row = [
            name,
            number(next(gap.reference for gap in gaps if gap)),
            number(stated.get(name), 2),
        ]
        for each, gap in zip(comparisons, gaps, strict=True):
            row += [number(gap.candidate), _error(each, name)] if gap else ["missing", ""]
        row += [percent(paper.get(name)), *_simulated(simulation, name)]
        rows.append(row + [percent(x.get(name)) for x in own.values()])
    header = [
        "name",
        "true" if stem == "parameters" else "reference",
        "its stated error (absolute)",
        *(x for each in comparisons for x in (each.label, "error (%)")),
    ]
    return Table(
        stem,
        title,
        [*header, _PAPER, *_SIMULATED, *own],
        rows,
        _footnote(rows, any(name in paper for name in names)),
    )


_SIMULATED = ["simulated", "standard error", "time step bias"]


def _simulated(simulation: xr.Dataset | None, name: str) -> list[str]:
    if simulation is None or name not in simulation:
        return [""] * len(_SIMULATED)
    moment = simulation[name]
    return [
        number(float(moment), 6),
        number(moment.attrs["standard_error"], 2),
        number(moment.attrs["time_step_bias"], 2),
    ]


def simulation_summary(simulation: xr.Dataset | None) -> dict[str, Any]:
    """Simulated moments as plain Python values."""
    if simulation is None:
        return {}
    parts = ("standard_error", "time_step_bias")
    return {
        "simulation": {
            name: {"value": float(x)} | {k: float(x.attrs[k]) for k in parts}
            for name, x in simulation.items()
        }
    }


def of_comparisons(
    comparisons: Sequence[Grades], simulation: xr.Dataset | None = None
) -> list[Table]:
    """Errors, estimated parameters, scalars and moments, with the candidates side by side."""
    scalars = _union(each.scalars for each in comparisons)
    moments = comparisons[0].overlap.outline.moments
    groups = {
        "parameters": ("Estimated parameters", _union(each.parameters for each in comparisons)),
        "scalars": ("Scalars", [name for name in scalars if name not in moments]),
        "moments": ("Moments", [name for name in scalars if name in moments]),
    }
    found = [
        _values(stem, title, names, comparisons, simulation)
        for stem, (title, names) in groups.items()
        if names
    ]
    estimates = [each.candidate for each in comparisons if datasets.is_estimate(each.candidate)]
    paths = _union(each.series for each in comparisons)
    errors = {
        "errors": ("Relative L2 errors", _union([*x.fields, *x.missing] for x in comparisons)),
        "paths": (
            "Relative L2 errors of the paths",
            [x for x in paths if not x.endswith(RESPONSE)],
        ),
        "responses": (_RESPONSES, [x for x in paths if x.endswith(RESPONSE)]),
        "lags": (_LAGS, _union(each.along_lags for each in comparisons)),
    }
    return [
        *(_errors(stem, title, x, comparisons) for stem, (title, x) in errors.items() if x),
        *found,
        *(of_estimate(estimates[0]) if len(estimates) == 1 else []),
    ]


def of_audit(audit: Mapping[str, Any]) -> Table:
    """From `Audit.to_dict`. Without an audit it has no rows."""
    header = ["quantity", "relative error", "interval from", "to", "relative residual"]
    sizes = [audit["error"], *audit["interval"], audit["residual"]] if audit else []
    rows = [[audit.get("quantity", "v"), *(number(x, 2) for x in sizes)]] if audit else []
    footnote = "the interval holds the true error about 19 times in 20"
    return Table("audit", "Audit, from the equations alone", header, rows, footnote)


def _paths(solution: xr.Dataset) -> Table:
    """Each series at its first and last dates and where it is furthest from the last."""
    rows = []
    for name, x in datasets.series_of(solution).items():
        stated, k = solution[name].attrs, int(np.nan_to_num(np.abs(x - x[-1])).argmax())
        values = stated.get("before"), x[0], x[k], x[-1], stated.get("after")
        cells = [number(each, 6) for each in values]
        cells[2] += f" at {float(solution[TIME][k]):.3g}"
        cells[2] *= bool(k and np.ptp(x[np.isfinite(x)]) > 3 * stated.get("uncertainty", 0))
        errors = number(stated.get("uncertainty"), 2), percent(stated.get("response_uncertainty"))
        rows.append([name, *cells, *errors])
    header = ["name", "before", "first", "furthest from the last", "last", "after"]
    header += ["stated error (absolute)", "of the response (%)"]
    footnote = ""
    for attribute, (heading, note) in _UNDER_RISK.items():
        if own := datasets.by_variable(solution, attribute):
            rows = [[*row, percent(own.get(row[0]))] for row in rows]
            header, footnote = [*header, heading], note
    return Table("paths", "Prices and moments over time", header, rows, footnote)


def of_solution(solution: xr.Dataset, simulation: xr.Dataset | None = None) -> list[Table]:
    """One solution's scalars, the estimated errors of its fields, and its residuals."""
    stated, limits = datasets.uncertainty_of(solution), datasets.recorded(solution, "tolerances")
    fields = datasets.field_uncertainty_of(solution)
    scalars = [
        [name, number(x, 9), number(stated.get(name), 2), *_simulated(simulation, name)]
        for name, x in datasets.scalars_of(solution).items()
    ]
    errors = [
        [name, percent(fields[name])]
        for name in datasets.outline_of(solution).graded
        if name in fields
    ]
    residuals = [
        [name, number(x, 2), number(limits.get(name), 2)]
        for name, x in datasets.recorded(solution, "residuals").items()
    ]
    found = [
        Table(
            "scalars",
            "Scalars and moments",
            ["name", "value", "stated error (absolute)", *_SIMULATED],
            scalars,
        ),
        _paths(solution),
        Table("uncertainty", "Fields", ["field", "stated error (relative, L2)"], errors),
        of_audit(datasets.recorded(solution, "audit")),
        Table(
            "residuals",
            "Residuals on fresh points" if limits else "Residuals",
            ["condition", "size", "tolerance"],
            residuals,
        ),
    ]
    return [table for table in found if table.rows]


def _grid(
    stem: str, title: str, result: xr.Dataset, along: str, columns: dict[str, xr.DataArray]
) -> Table:
    def cell(value: object) -> str:
        return number(value, 7) if isinstance(value, float) else str(value)

    rows = [
        [str(label), *(cell(x.to_numpy().tolist()[k]) for x in columns.values())]
        for k, label in enumerate(result[along].to_numpy())
    ]
    return Table(stem, title, [along, *columns], rows)


def of_estimate(result: xr.Dataset) -> list[Table]:
    """The estimates, the fit of the moments, the sensitivities and the trials."""

    def present(**labels: str) -> dict[str, xr.DataArray]:
        return {label: result[name] for name, label in labels.items() if name in result}

    def each(name: str, along: str, suffix: str = "") -> dict[str, xr.DataArray]:
        return {
            f"{label}{suffix}": result[name].sel({along: label})
            for label in result[along].to_numpy()
        }

    estimates = present(
        estimate="estimate",
        standard_error="standard error",
        surrogate_error="surrogate's error",
        interval_low="95% from",
        interval_high="95% to",
    )
    fit = present(
        target="target",
        target_error="standard error",
        network_moment="network",
        classical_moment="classical",
    )
    found = [
        _grid("estimates", "Estimates", result, "parameter", estimates),
        _grid("fit", "Moments at the estimate", result, "moment", fit),
    ]
    if "sensitivity" in result:
        found.append(
            _grid(
                "sensitivity",
                "Sensitivity: d estimate / d moment",
                result,
                "parameter",
                each("sensitivity", "moment"),
            )
        )
    if result.sizes["trial"] > 1:
        trials = (
            each("trial_start", "parameter", " start")
            | each("trial_estimate", "parameter")
            | present(trial_misfit="misfit", trial_status="status")
        )
        found.append(_grid("trials", "Trials", result, "trial", trials))
    return found
