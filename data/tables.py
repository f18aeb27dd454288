"""Delimited text: finding the delimiter and the header, and reading columns of numbers."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from ..models import InputError
from .files import PathLike
from .text import find_name, is_number, read_text, to_number

MAX_TABLE_BYTES = 400_000_000
MAX_ROWS = 5_000_000
MAX_TITLE_LINES = 200
CHUNK_CELLS = 200_000

_COMMENT = ("#", "%")
_REMARK = re.compile(r"%|sep=|#(?!N/A|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t]\S)")
"""A spreadsheet's error, such as #DIV/0!, is a bad value and not a comment."""
_BLANK = ' \t,;|"'
_PLAIN_DECIMAL_COMMA = re.compile(r"(?<![\d,])0,\d|,\d{4}|\d,\d{1,2}(?![\d,])")


def _delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that most of the last lines hold. None stands for any white space."""
    sample = [re.sub(r'"[^"]*"', "q", line) for line in lines[-20:]]
    for mark in ";\t|=,":
        if 2 * sum(mark in line for line in sample) > len(sample) or mark in sample[-1]:
            spaced_numbers = re.search(r"[^\s,]\s+[-+]?\d*,\d", sample[-1]) and not re.search(
                r",\s", sample[-1]
            )
            aligned = mark == "\t" and (
                "," + mark in sample[-1] or re.search(r"\d +[-+.\d]", sample[-1])
            )
            if not (mark == "," and spaced_numbers) and not aligned:
                return mark
    return None


class Text:
    """The lines of a file that hold something, each with its number."""

    def __init__(self, path: PathLike, limit: int = MAX_TABLE_BYTES) -> None:
        text = read_text(path, limit)
        if text.count("\n") > 2 * MAX_ROWS:
            raise InputError(f"{path} is past the limit of {MAX_ROWS:,} rows.")
        # A comma that is surely decimal somewhere in the file is decimal everywhere.
        decimal = _PLAIN_DECIMAL_COMMA.search(text[-100_000:]) is not None
        self.path, self.all_lines = path, text.split("\n")
        del text
        self.numbers = [
            number
            for number, line in enumerate(self.all_lines, 1)
            if (bare := line.lstrip(_BLANK)) and not _REMARK.match(bare)
        ]
        if not self.numbers:
            raise InputError(f"{path} has no rows.")
        if len(self.numbers) > MAX_ROWS:
            raise InputError(f"{path} is past the limit of {MAX_ROWS:,} rows.")
        self.delimiter = _delimiter([self.all_lines[number - 1] for number in self.numbers[-20:]])
        self.comma_is_decimal = self.delimiter == ";" or (decimal and self.delimiter != ",")
        last = [self.split(self.all_lines[number - 1]) for number in self.numbers[-21:]]
        widths = Counter(len(cells) for cells in last if any(map(is_number, cells)))
        self.width = widths.most_common(1)[0][0] if widths else 1
        self.marks: dict[str, int] = {}

    def where(self, number: int) -> str:
        return f"{self.path}, line {number}"

    def split(self, line: str) -> list[str]:
        """A line's cells, without the empty ones at its end."""
        if '"' not in line:
            cells = line.split(self.delimiter)
        else:
            try:
                spaced = line if self.delimiter else line.strip().replace("\t", " ")
                cells = next(
                    csv.reader([spaced], delimiter=self.delimiter or " ", skipinitialspace=True)
                )
            except csv.Error as error:
                raise InputError(f"{self.path} has a line that cannot be split: {error}.") from None
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def rows(self, after: int = 0) -> Iterator[tuple[int, list[str]]]:
        return (
            (number, self.split(self.all_lines[number - 1]))
            for number in self.numbers
            if number > after
        )

    def number(self, cell: str, line: int) -> float:
        value = to_number(cell, self.where(line), self.comma_is_decimal)
        self._note_marks(cell, [line])
        return value

    def _note_marks(self, cells: str, lines: list[int]) -> None:
        """Refuse a file that has both points and commas in its numbers, which are a line each."""
        for mark in ",.":
            if mark in cells and mark not in self.marks:
                self.marks[mark] = lines[cells.count("\n", 0, cells.index(mark))]
        if len(self.marks) == 2:
            raise InputError(
                f"{self.where(self.marks['.'])} has a point in a number and line {self.marks[',']} "
                "a comma, so one may mark thousands. Use one decimal mark, and no other."
            )

    def first_numeric_line(self) -> int:
        """The first line that is mostly numbers, and about as wide as the last ones."""
        for number, cells in islice(self.rows(), MAX_TITLE_LINES):
            numeric = sum(map(is_number, cells))
            if 2 * numeric > len(cells) or (
                numeric
                and len(cells) == self.width
                and is_number(cells[-1] if self.delimiter else cells[0])
            ):
                return number
        raise InputError(
            f"{self.path} has no rows of numbers. Write them like 0.03 or 3e-2, under a header."
        )

    def header(self, known: Collection[str]) -> tuple[int, list[str]] | None:
        """The line above the numbers, comments included, that has the most known names."""
        best, score, first = None, 0, self.first_numeric_line()
        for number in range(max(first - MAX_TITLE_LINES, 1), first):
            line = self.all_lines[number - 1].lstrip("#% ")
            cells = self.split(line)
            if len(cells) == 1 and self.all_lines[number - 1].startswith(_COMMENT):
                cells = line.split()
            if not self.delimiter:
                cells = [cell.rstrip(",;") for cell in cells]
            found = sum(find_name(cell, known) is not None for cell in cells)
            if found and found >= score:
                best, score = (number, [cell.strip() for cell in cells]), found
        return best

    def columns(
        self, after: int, width: int, wanted: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The wanted columns of the rows after a line, and those rows' line numbers."""
        rows, parts, numbers = self.rows(after), [], []
        while chunk := list(islice(rows, CHUNK_CELLS // width + 1)):
            for number, cells in chunk:
                short = len(cells) < width and (not self.delimiter or len(cells) <= max(wanted))
                if short or len(cells) > width:
                    hint = " With decimal commas, separate columns by semicolons." * (
                        self.delimiter == "," and not short
                    )
                    raise InputError(
                        f"{self.where(number)}: {len(cells)} values where {width} columns are "
                        f"named.{hint}"
                    )
            lines = [number for number, _ in chunk]
            parts.append([self._column([cells[k] for _, cells in chunk], lines) for k in wanted])
            numbers.append(np.array(lines))
        if not parts:
            raise InputError(f"{self.path} has no rows under its header.")
        return np.concatenate(parts, axis=1), np.concatenate(numbers)

    def _column(self, cells: list[str], lines: list[int]) -> np.ndarray:
        joined = "\n".join(cells)
        self._note_marks(joined, lines)
        self.comma_is_decimal |= "," in joined and _PLAIN_DECIMAL_COMMA.search(joined) is not None
        plain = joined.replace("D", "e").replace("d", "e").replace("_", "?")
        try:
            return np.array(
                (plain.replace(",", ".") if self.comma_is_decimal else plain).split("\n"), float
            )
        except ValueError:
            return np.array(
                [self.number(cell, line) for cell, line in zip(cells, lines, strict=True)]
            )


def is_index_name(name: str) -> bool:
    """Whether a header cell is what pandas, R or a spreadsheet put over row numbers."""
    return re.fullmatch(r"(unnamed: ?\d+|index|row|case|id|#)?", name.strip().lower()) is not None


def name_columns(
    names: Sequence[str], known: Collection[str], where: str, is_code: bool = False
) -> dict[str, int]:
    """The position of each known name. `is_code` says that the names are those of variables."""
    found: dict[str, int] = {}
    for position, cell in enumerate(names):
        # Where case tells two variables apart, as a from A, the exact spelling is the one meant.
        if (name := find_name(cell, known)) and (cell == name or not (is_code and name in names)):
            if name in found:
                raise InputError(
                    f"{where}: both '{names[found[name]]}' and '{cell}' name {name}. Keep one."
                )
            found[name] = position
    return found


def read_columns(
    path: PathLike,
    known: Collection[str],
    names: Sequence[str] | None = None,
    limit: int = MAX_TABLE_BYTES,
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The known columns of a table, its rows' line numbers, and the names of the other columns.

    `names` stands in for the header.
    """
    text = Text(path, limit)
    header = text.header(known)
    if names is not None:
        line = text.first_numeric_line() - 1
        own, given = (
            name_columns(x, known, str(path)) for x in (header[1] if header else [], names)
        )
        moved = [name for name in own.keys() & given.keys() if own[name] != given[name]]
        # One stray match, as with x in DeepXDE's header, is not a header.
        if header and moved and len(own) > 1:
            raise InputError(
                f"{text.where(header[0])}: the header puts {min(moved)} in another column than "
                "--columns does. Leave --columns out, or remove the header."
            )
    elif header:
        line, names = header
    else:
        first = text.first_numeric_line()
        above = [number for number in text.numbers[:MAX_TITLE_LINES] if number < first]
        return {}, np.array([first]), text.split(text.all_lines[above[-1] - 1]) if above else []
    # R leaves the column of row numbers out of its header.
    start = [cells for _, cells in islice(text.rows(line), 3)]
    counted = [cells[0].strip() for cells in start if len(cells) == len(names) + 1]
    if counted in (["0", "1", "2"], ["1", "2", "3"]):
        names = ["", *names]
    positions = name_columns(names, known, text.where(max(line, 1)))
    others = [
        name
        for k, name in enumerate(names)
        if k not in positions.values() and not is_index_name(name)
    ]
    if not positions:
        return {}, np.array([line + 1]), others
    values, lines = text.columns(line, len(names), list(positions.values()))
    return dict(zip(positions, values, strict=True)), lines, others


def read_matrix(path: PathLike) -> np.ndarray:
    """A table of numbers with no header."""
    text = Text(path)
    first = text.first_numeric_line()
    width = len(text.split(text.all_lines[first - 1]))
    return text.columns(first - 1, width, range(width))[0].T
