"""Writing scores: as a dataset, as a table, and as one page that works offline."""

from pathlib import Path

import xarray as xr

from ..compare import Table, pages
from ..data import files
from . import summaries


def report(scores: xr.Dataset, page: files.PathLike) -> None:
    """Write one HTML page with the tables and the figures of `score`'s result.

    Args:
        scores: A dataset from `score`.
        page: The file to write.

    Returns:
        Nothing.

    Example:
        >>> suite.report(suite.score("fd", ["leland"], seeds=[0], workers=1), "scores.html")
        >>> Path("scores.html").exists()
        True
    """
    from . import figures

    drawn, (of_families, of_methods) = figures.of_scores(scores), summaries.tables(scores)
    parts = {
        "tables": [of_methods],
        "long_tables": [of_families],
        "figures": drawn,
        "pictures": pages.pictures_of(drawn),
        "failures": summaries.failures(scores),
        "rules": scores.attrs,
    }
    pages.write(page, Path(__file__).with_name("scores.html.jinja"), parts)


def write(scores: xr.Dataset, folder: Path) -> None:
    files.save(scores, folder / "scores.nc")
    cases = summaries.frame_of(scores)[list(summaries.COLUMNS)].fillna("").astype(str)
    table = Table("scores", "", list(cases.columns), cases.to_numpy().tolist())
    files.write(folder / "scores.csv", table.csv())
    report(scores, folder / "report.html")
