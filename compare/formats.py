"""A table, as plain text, CSV, Markdown or LaTeX. Whatever its cells hold stays text."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass

from ..data.text import is_number

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
} | {mark: "\\" + mark for mark in "&%$#_{}"}


def printable(text: str) -> str:
    """One line, free of the control codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _latex(text: str) -> str:
    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").lower().split()
        if words[:3] == ["greek", "small", "letter"] and len(words) == 4 and words[3] != "omicron":
            return f"$\\{words[3].replace('lamda', 'lambda')}$"
        return _LATEX.get(letter, letter)

    return "".join(map(spell, text))


def _markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _spreadsheet(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        "'" + text
        if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
        else text
    )


@dataclass(frozen=True)
class Table:
    """A table that can be written as plain text, CSV, Markdown or LaTeX.

    Args:
        name: The stem of its files.
        title: A line above it.
        header: The headings of its columns.
        rows: Its cells, as text. A column that is empty in every row is left out.
        footnote: A line below it.

    Example:
        >>> print(compare.Table("t", "Errors", ["field", "error"], [["v", "1%"]]).csv())
        field,error
        v,1%
        <BLANKLINE>
    """

    name: str
    """The stem of its files."""
    title: str
    header: list[str]
    rows: list[list[str]]
    footnote: str = ""

    def cells(self) -> list[list[str]]:
        """The header and the rows, without the columns that are empty."""
        kept = [
            k for k in range(len(self.header)) if not self.rows or any(row[k] for row in self.rows)
        ]
        return [[printable(row[k]) for k in kept] for row in (self.header, *self.rows)]

    def text(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(
                (cell.rjust if k else cell.ljust)(widths[k]) for k, cell in enumerate(row)
            ).rstrip()
            for row in (cells[0], ["-" * width for width in widths], *cells[1:])
        ]
        return "\n".join(filter(None, [self.title, *lines, self.footnote]))

    def csv(self) -> str:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            map(_spreadsheet, row) for row in self.cells()
        )
        return buffer.getvalue()

    def markdown(self) -> str:
        header, *rows = ([_markdown(cell) for cell in row] for row in self.cells())
        lines = [
            f"| {' | '.join(row)} |"
            for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows)
        ]
        return "\n".join(lines) + (f"\n\n{_markdown(self.footnote)}\n" if self.footnote else "\n")

    def latex(self) -> str:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in self.cells())
        columns = "l" + "r" * (len(self.cells()[0]) - 1)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return (
            "\n".join([*lines, *([rf"\par {_latex(self.footnote)}"] if self.footnote else [])])
            + "\n"
        )

    def files(self) -> dict[str, str]:
        return {
            f"{self.name}.csv": self.csv(),
            f"{self.name}.md": self.markdown(),
            f"{self.name}.tex": self.latex(),
        }
