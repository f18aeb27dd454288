"""A sheet of an Excel workbook, as lines with tabs between the cells. No formula is run."""

import warnings
import zipfile
from collections.abc import Collection
from itertools import islice
from typing import Any

from ..models import InputError
from ..models.errors import require_choice
from . import files
from .formats import damaged, format_of
from .text import find_name, is_number

ROWS_TO_TELL = 200


def is_workbook(path: files.PathLike) -> bool:
    return format_of(files.readable_file(path)) == "xlsx"


def _rows(sheet: Any, count: int | None) -> list[list[str]]:
    # Some writers state a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    return [
        ["" if x is None else " ".join(str(x).replace('"', "'").split()) for x in row]
        for row in islice(sheet.iter_rows(values_only=True), count)
    ]


def _meant(book: Any, known: Collection[str], path: object) -> str:
    """The one sheet that has numbers and known names; failing that, the one that has numbers."""
    cells = {x.title: {y for row in _rows(x, ROWS_TO_TELL) for y in row} for x in book.worksheets}
    numeric = [name for name, x in cells.items() if any(map(is_number, x))]
    named = [x for x in numeric if any(find_name(y, known) for y in cells[x] if not is_number(y))]
    if not (fitting := named or numeric):
        raise InputError(
            f"{path} has no numbers. A formula has a value only once a spreadsheet has saved it."
        )
    if len(fitting) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant: {', '.join(fitting)}. Name one, as "
            f"in {path}:{fitting[0]}, or for a candidate with --sheet."
        )
    return fitting[0]


def read_sheet(path: files.PathLike, known: Collection[str], limit: int) -> tuple[str, str]:
    """The sheet's label and its text. A line's number is its row's."""
    import openpyxl

    path, name = files.split_sheet(path)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            sizes = {x.filename: x.file_size for x in zipfile.ZipFile(file).infolist()}
            files.require_size(sum(x for k, x in sizes.items() if "worksheets/" not in k), path)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            titles = [x.title for x in book.worksheets]
            name = (find_name(name, titles) or name) if name else _meant(book, known, path)
            require_choice(f"sheet of {path}", name, titles)
            if sizes.get(book[name]._worksheet_path, 0) > limit:
                raise InputError(f"{path}:{name} is past the limit of {limit / 1e6:,.0f} MB.")
            lines = ["\t".join(row).rstrip("\t") for row in _rows(book[name], None)]
    except InputError:
        raise
    except Exception as error:
        raise damaged(path) from error
    margin = min((len(x) - len(x.lstrip("\t")) for x in lines if x), default=0)
    return f"{path}:{name}", "\n".join(x[margin:] for x in lines)
