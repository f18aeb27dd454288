"""One self-contained page, and a folder of tables and figures."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from ..data import datasets, files
from ..data.series import RESPONSE
from . import pages, tables
from .formats import Table
from .measures import Comparison

if TYPE_CHECKING:
    from .drawing import Captioned


class Verdict(NamedTuple):
    passed: bool | None
    """None if no limit was set."""
    text: str


def verdict(
    comparison: Comparison,
    limits: Mapping[str, float] | None = None,
    min_coverage: float | None = None,
) -> Verdict:
    """One sentence on a candidate. It fails over a limit, or on less of the domain than asked.

    Args:
        comparison: A result of `errors`.
        limits: The largest error that passes, by name.
        min_coverage: The least share of the domain that passes.

    Returns:
        A pair: `passed`, which is None without limits, and the sentence as `text`.

    Example:
        >>> leland = models.by_name("leland")
        >>> compare.verdict(compare.errors(pinn.solve(leland)), limits={"v": 1e-4}).passed
        True
    """
    responses = [name for name in comparison.series if name.endswith(RESPONSE)]
    groups = {"field error": list(comparison.fields), "error of a response": responses}
    groups |= {} if any(groups.values()) else {"error of a path": list(comparison.series)}
    worst = {kind: max(x, key=comparison.__getitem__) for kind, x in groups.items() if x}
    text = f"{comparison.label}: " + "; ".join(
        f"the largest {kind} is {tables.percent(comparison[x])}, in {x.removesuffix(RESPONSE)}"
        for kind, x in worst.items()
    )
    broken = comparison.exceeded(limits or {})
    if comparison.coverage < 0.99:
        text += f", on {comparison.coverage:.0%} of the domain"
    if comparison.fields and set(comparison.fields) <= set(comparison.below_uncertainty()):
        text += "; every field is within the reference's stated error"
    if not comparison.candidate.attrs.get("converged", 1):
        text += "; it did not converge"
    if not limits and min_coverage is None:
        return Verdict(None, text + ".")
    over = ", ".join(
        f"{name} {tables.percent(comparison[name])} > {tables.percent(limit)}"
        for name, limit in broken.items()
    )
    faults = [f"It exceeds its limits: {over}."] * bool(broken)
    if comparison.coverage < (min_coverage or 0):
        faults.append(f"It covers less than the {100 * (min_coverage or 0):g}% that is required.")
    return Verdict(not faults, " ".join([f"{text}.", *(faults or ["It is within its limits."])]))


def write_files(
    folder: files.PathLike, sheets: Iterable[Table], pictures: Mapping[str, bytes]
) -> None:
    texts: list[tuple[str, str | bytes]] = [
        item for table in sheets for item in table.files().items()
    ]
    for name, contents in [*texts, *pictures.items()]:
        files.write(Path(folder, name), contents)


class _Contents(NamedTuple):
    verdicts: list[Verdict]
    notes: list[str]
    tables: list[Table]
    figures: list["Captioned"]
    solutions: list[tuple[str, xr.Dataset]]
    command: str


def _write(contents: _Contents, page: files.PathLike | None, folder: files.PathLike | None) -> None:
    pictures = pages.pictures_of(contents.figures)
    if folder is not None:
        write_files(folder, contents.tables, pictures)
    if page is not None:
        parts = contents._asdict() | {
            "model": contents.solutions[0][1].attrs["model"],
            "pictures": pictures,
            "solutions": [(label, datasets.summary(x)) for label, x in contents.solutions],
        }
        pages.write(page, Path(__file__).with_name("report.html.jinja"), parts)


def report(
    comparisons: Comparison | Sequence[Comparison],
    page: files.PathLike | None = None,
    *,
    folder: files.PathLike | None = None,
    limits: Mapping[str, float] | None = None,
    simulation: xr.Dataset | None = None,
    command: str | None = None,
    min_coverage: float | None = None,
) -> None:
    """Write an HTML `page` that works offline, a `folder` of tables and figures, or both.

    Args:
        comparisons: One result of `errors`, or several.
        page: The HTML file to write.
        folder: Where to write each table and figure as files.
        limits: The largest error that passes, by name.
        simulation: A result of `fd.simulate`, to show beside the moments.
        command: The text that the page gives for making it again.
        min_coverage: The least share of the domain that passes.

    Returns:
        Nothing.

    Example:
        >>> leland = models.by_name("leland")
        >>> compare.report(compare.errors(pinn.solve(leland), fd.solve(leland)), "report.html")
        >>> "Verdict" in Path("report.html").read_text("utf-8")
        True
    """
    from . import figures

    graded = [comparisons] if isinstance(comparisons, Comparison) else list(comparisons)
    contents = _Contents(
        [verdict(each, limits, min_coverage) for each in graded],
        list(dict.fromkeys(note for each in graded for note in each.notes)),
        tables.of_comparisons(graded, simulation),
        figures.of_comparisons(graded),
        [("Reference", graded[0].reference), *((each.label, each.candidate) for each in graded)],
        command or "compare.report(compare.errors(candidate, reference), page)",
    )
    _write(contents, page, folder)


def own_verdict(solution: xr.Dataset) -> Verdict:
    """One sentence on a solution that has no reference."""
    text = "There is no reference, and no stated error"
    if audit := datasets.recorded(solution, "audit"):
        low, high = map(tables.percent, audit["interval"])
        text = (
            "There is no reference. From the equations alone, the audit puts the error of "
            f"{audit.get('quantity', 'v')} at "
            f"{tables.percent(audit['error'])}, between {low} and {high}"
        )
    elif stated := datasets.field_uncertainty_of(solution):
        names = (x for x in datasets.outline_of(solution).graded if x in stated)
        worst = max(names, key=stated.__getitem__)
        text = "There is no reference. The largest stated field error is "
        text += f"{tables.percent(stated[worst])}, in {worst}"
    return Verdict(None, text + "; it did not converge" * (not solution.attrs["converged"]) + ".")


def report_alone(
    solution: xr.Dataset,
    page: files.PathLike | None = None,
    *,
    folder: files.PathLike | None = None,
    command: str | None = None,
) -> None:
    """As `report`, for one of our solutions with the errors that it states, and no reference.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        page: The HTML file to write.
        folder: Where to write each table and figure as files.
        command: The text that the page gives for making it again.

    Returns:
        Nothing.

    Example:
        >>> compare.report_alone(pinn.solve(models.by_name("contract")), "alone.html")
        >>> "There is no reference" in Path("alone.html").read_text("utf-8")
        True
    """
    from . import figures

    label = str(solution.attrs["method"])
    contents = _Contents(
        [own_verdict(solution)],
        datasets.recorded(solution, "warnings"),
        tables.of_solution(solution),
        figures.of_solution(solution, label),
        [(label, solution)],
        command or "compare.report_alone(solution, page)",
    )
    _write(contents, page, folder)
