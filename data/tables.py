"""Delimited text: finding the delimiter and the header, and reading columns of numbers."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from ..models import InputError
from .files import PathLike
from .sheets import is_workbook, read_sheet
from .text import find_name, is_number, read_text, to_number, unwrapped

MAX_TABLE_BYTES = 400_000_000
MAX_ROWS = 5_000_000
MAX_TITLE_LINES = 200
CHUNK_CELLS = 200_000

_COMMENT = ("#", "%")
_REMARK = re.compile(r"%|sep=|#(?!N/A|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t]\S)")
"""A spreadsheet's error, such as #DIV/0!, is a bad value and not a comment."""
_BLANK = ' \t,;|"'
_BLANKS = dict.fromkeys(["", "NA", "missing", "None"], "nan")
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
    """The lines of a file that hold something, each with its number.

    Of a workbook, they are those of the sheet that has some of the `telling` names.
    """

    def __init__(
        self, path: PathLike, limit: int = MAX_TABLE_BYTES, telling: Collection[str] = ()
    ) -> None:
        is_sheet = is_workbook(path)
        path, text = (
            read_sheet(path, telling, limit) if is_sheet else (path, read_text(path, limit))
        )
        text = unwrapped(text)
        if text.count("\n") > 2 * MAX_ROWS:
            raise InputError(f"{path} is past the limit of {MAX_ROWS:,} rows.")
        # A comma that is surely decimal somewhere in the file is decimal everywhere.
        decimal = _PLAIN_DECIMAL_COMMA.search(text[-100_000:]) is not None
        self.label, self.all_lines = str(path), text.split("\n")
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
        ending = [self.all_lines[number - 1] for number in self.numbers[-20:]]
        self.delimiter = "\t" if is_sheet else _delimiter(ending)
        self.comma_is_decimal = self.delimiter == ";" or (decimal and self.delimiter != ",")
        last = [self.split(self.all_lines[number - 1]) for number in self.numbers[-21:]]
        widths = Counter(len(cells) for cells in last if any(map(is_number, cells)))
        self.width = widths.most_common(1)[0][0] if widths else 1
        self.marks: dict[str, int] = {}
        self.notes: list[str] = []

    def where(self, number: int) -> str:
        return f"{self.label}, line {number}"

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
                raise InputError(
                    f"{self.label} has a line that cannot be split: {error}."
                ) from None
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
            f"{self.label} has no rows of numbers. Write them like 0.03 or 3e-2, under a header."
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

    def _is_numbering(self, line: int) -> bool:
        """Whether this line is 0,1,2 or 1,2,3 above other numbers, as pandas names columns."""
        own, *below = ([x.strip() for x in cells] for _, cells in islice(self.rows(line - 1), 21))
        own = own[not own[0] :]
        counts = ([str(first + k) for k in range(len(own))] for first in (0, 1))
        return own in counts and not all(x.isdecimal() for cells in below for x in cells)

    def names(self, known: Collection[str], given: Sequence[str] | None) -> tuple[int, list[str]]:
        """The line before the numbers, and the columns' names. `given` stands in for the header."""
        header, first = self.header(known), self.first_numeric_line()
        above = [number for number in self.numbers[:MAX_TITLE_LINES] if number < first]
        line, own = header or (
            first - 1,
            self.split(self.all_lines[above[-1] - 1]) if above else [],
        )
        if given is not None:
            theirs, ours = ({find_name(x, known): k for k, x in enumerate(y)} for y in (own, given))
            moved = [x for x in theirs.keys() & ours.keys() if x and theirs[x] != ours[x]]
            has_index = len(own) == len(given) + 1 and is_index_name(own[0])
            moved = [x for x in moved if theirs[x] != ours[x] + has_index]
            # Skipping the header's q for another column is a choice, and no contradiction.
            skipped = [k + has_index for k, x in enumerate(given) if x.strip() == "_"]
            moved = [x for x in moved if theirs[x] not in skipped]
            # One stray match, as with x in DeepXDE's header, is not a header.
            if header and moved and len(theirs.keys() - {None}) > 1:
                raise InputError(
                    f"{self.where(line)}: the header puts {min(moved)} in another column than "
                    "--columns does. Leave --columns out, or remove the header."
                )
            line = first - 1
            if len(own) < len(given) and self._is_numbering(first):
                line, cells = next(self.rows(line))
                has_index = not cells[0].strip() and len(cells) == len(given) + 1
                self.notes.append(f"Line {line} only numbers the columns, and is not a point.")
            own = [""] * has_index + list(given)
        # R leaves the column of row numbers out of its header.
        start = [cells for _, cells in islice(self.rows(line), 3)]
        counted = [cells[0].strip() for cells in start if len(cells) == len(own) + 1]
        is_counted = counted in (["0", "1", "2"], ["1", "2", "3"])
        return line, [""] * is_counted + [x.strip() for x in own]

    def columns(
        self, after: int, width: int, wanted: Mapping[int, bool]
    ) -> tuple[dict[int, np.ndarray | InputError], np.ndarray]:
        """The wanted columns of the rows after a line, and those rows' line numbers.

        `wanted` says of each whether it may have blanks, which become NaN. A column that cannot
        be read gives its error.
        """
        rows, numbers = self.rows(after), []
        faults: dict[int, InputError] = {}
        parts: dict[int, list[np.ndarray]] = {k: [] for k in wanted}
        while chunk := list(islice(rows, CHUNK_CELLS // width + 1)):
            for number, cells in chunk:
                if len(cells) > width or (len(cells) < width and not self.delimiter):
                    hint = " With decimal commas, separate columns by semicolons."
                    raise InputError(
                        f"{self.where(number)}: {len(cells)} values where {width} columns are "
                        f"named.{hint * (self.delimiter == ',')}"
                    )
                cells += [""] * (width - len(cells))
            lines = [number for number, _ in chunk]
            for k in sorted(wanted.keys() - faults.keys(), key=lambda k: (wanted[k], k)):
                column, marks = [cells[k] for _, cells in chunk], dict(self.marks)
                column = [_BLANKS.get(x.strip(), x) for x in column] if wanted[k] else column
                try:
                    parts[k].append(self._column(column, lines))
                except InputError as error:
                    faults[k], self.marks = error, marks
            numbers.append(np.array(lines))
        if not numbers:
            raise InputError(f"{self.label} has no rows under its header.")
        found = {k: faults.get(k) or np.concatenate(x) for k, x in parts.items()}
        return found, np.concatenate(numbers)

    def whole_columns(
        self, after: int, width: int, wanted: Iterable[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, where every cell must hold a number."""
        found, lines = self.columns(after, width, dict.fromkeys(wanted, False))
        for fault in (x for x in found.values() if isinstance(x, InputError)):
            raise fault
        return np.array(list(found.values())), lines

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


def name_columns(names: Sequence[str], known: Collection[str], where: str) -> dict[str, int]:
    """The position of each known name."""
    found: dict[str, int] = {}
    for position, cell in enumerate(names):
        if name := find_name(cell, known):
            if name in found:
                raise InputError(
                    f"{where}: both '{names[found[name]]}' and '{cell}' name {name}. Keep one."
                )
            found[name] = position
    return found


def read_matrix(path: PathLike) -> np.ndarray:
    """A table of numbers with no header."""
    text = Text(path)
    first = text.first_numeric_line()
    width = len(text.split(text.all_lines[first - 1]))
    return text.whole_columns(first - 1, width, range(width))[0].T
