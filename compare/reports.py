"""One self-contained page, and a folder of tables and figures."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from .. import __version__
from ..data import datasets, files
from . import tables
from .formats import Table
from .measures import Comparison


class Verdict(NamedTuple):
    passed: bool | None
    """None if no limit was set."""
    text: str


def verdict(comparison: Comparison, limits: Mapping[str, float] | None = None) -> Verdict:
    """One sentence on a candidate."""
    worst, broken = (
        max(comparison.fields, key=lambda name: comparison[name]),
        comparison.exceeded(limits or {}),
    )
    text = (
        f"{comparison.label}: the largest field error is "
        f"{tables.percent(comparison[worst])}, in {worst}"
    )
    if comparison.coverage < 0.99:
        text += f", on {comparison.coverage:.0%} of the domain"
    if set(comparison.fields) <= set(comparison.below_uncertainty()):
        text += "; every field is within the reference's own uncertainty"
    if not comparison.candidate.attrs.get("converged", 1):
        text += "; it did not converge"
    if not limits:
        return Verdict(None, text + ".")
    over = ", ".join(
        f"{name} {tables.percent(comparison[name])} > {tables.percent(limit)}"
        for name, limit in broken.items()
    )
    return Verdict(
        not broken,
        f"{text}. {f'It exceeds its limits: {over}' if broken else 'It is within its limits'}.",
    )


def write_files(
    folder: files.PathLike, sheets: Iterable[Table], pictures: Mapping[str, bytes]
) -> None:
    texts: list[tuple[str, str | bytes]] = [
        item for table in sheets for item in table.files().items()
    ]
    for name, contents in [*texts, *pictures.items()]:
        files.write(Path(folder, name), contents)


def _embedded(contents: str | bytes, kind: str) -> str:
    raw = contents.encode() if isinstance(contents, str) else contents
    return f"data:{kind};base64,{base64.b64encode(raw).decode()}"


def report(
    comparisons: Comparison | Sequence[Comparison],
    page: files.PathLike | None = None,
    *,
    folder: files.PathLike | None = None,
    limits: Mapping[str, float] | None = None,
    simulation: xr.Dataset | None = None,
    command: str | None = None,
) -> None:
    """Write an HTML `page` that works offline, a `folder` of tables and figures, or both."""
    # Both take a while to import.
    import jinja2

    from . import figures

    graded = [comparisons] if isinstance(comparisons, Comparison) else list(comparisons)
    sheets, drawn = tables.of_comparisons(graded, simulation), figures.of_comparisons(graded)
    pictures = {
        f"{stem}.{suffix}": figures.render(figure, suffix)
        for stem, _, figure in drawn
        for suffix in ("png", "pdf")
    }
    if folder is not None:
        write_files(folder, sheets, pictures)
    if page is None:
        return
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["embedded"] = _embedded
    solutions = [
        ("Reference", graded[0].reference),
        *((each.label, each.candidate) for each in graded),
    ]
    html = environment.get_template("report.html.jinja").render(
        model=graded[0].reference.attrs["model"],
        verdicts=[verdict(each, limits) for each in graded],
        notes=list(dict.fromkeys(note for each in graded for note in each.notes)),
        tables=sheets,
        figures=[(stem, caption) for stem, caption, _ in drawn],
        pictures=pictures,
        solutions=[(label, datasets.summary(solution)) for label, solution in solutions],
        command=command or "compare.report(compare.errors(candidate, reference), page)",
        version=__version__,
    )
    files.write(page, html)
