"""Text as people save it: encodings, names and numbers."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

from ..models import InputError
from .files import PathLike, require_readable
from .formats import unpacked

MAX_SMALL_FILE_BYTES = 10_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\u200b": "",
    "\x1a": "",
    "\u2212": "-",
    "\xa0": " ",
}
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+|(?<=\d{4})[+-]\d{3})?|inf(inity)?|nan)", re.I
)
_PLAIN = r" *([-+]?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)) *"
_PRINTED = re.compile(
    rf"\b(?:tensor|tf\.Tensor|(?:Device)?Array|array|np\.(?:float|int)\d+)\(\[*{_PLAIN}\]*"
    r"(?:,\s+\w+=(?:\([^()\n]*\)|[^,()\n]*))*\)"
)
_BRACKETED = re.compile(rf"(?<![\w\]\[])\[+{_PLAIN}\]+(?=[,;\s\"]|$)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_text(path: PathLike, limit: int = MAX_SMALL_FILE_BYTES) -> str:
    """A file's text, with plain line ends, spaces and minus signs."""
    with unpacked(require_readable(path, limit), limit) as file:
        raw = file.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{path} is damaged, or is not text. Save it again as UTF-8."
            ) from None
        # Digits are the same in every code page, and `find_name` knows the Greek one.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV.")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    if not text or text.isspace():
        raise InputError(f"{path} is empty.")
    return text


def spelt_out(name: str) -> str:
    """With each Greek letter as its name, a capital one capitalised."""
    spelt = ""
    for letter in name:
        described = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if described[:1] == ["GREEK"] and "LETTER" in described and "WITH" not in described:
            letter = described[-1].title() if letter.isupper() else described[-1].lower()
        spelt += {"\u0302": "hat", "*": "star"}.get(letter, letter)
    return spelt


@lru_cache(10_000)
def spelling(name: str) -> str:
    """Lower case, Greek letters spelt out, and no spaces or punctuation.

    An underscore at either end stays, because x_ is often another variable beside x.
    """
    spelt = spelt_out(unicodedata.normalize("NFKC", name).casefold())
    spelt = spelt.strip().strip("'") if spelt.count("'") == 2 else spelt
    bare = re.sub(r"[\s\"$\\{}]", "", spelt)
    return re.sub(r"(?<=[^_-])[_-]+(?=[^_-])", "", bare)


def find_name(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that this one spells, if any."""
    valid, name = list(valid), str(name).strip()
    if name in valid:
        return name
    spellings = {spelling(each): each for each in valid}
    readings = [name]
    with suppress(UnicodeError):
        readings.append(name.encode("cp1252").decode("cp1253"))
    return next((spellings[key] for key in map(spelling, readings) if key in spellings), None)


def unwrapped(text: str) -> str:
    """With each printed array of one number, such as tensor([0.5]), as that number."""
    if "(" in text:
        text = _PRINTED.sub(r"\1", text)
    return _BRACKETED.sub(r"\1", text) if "[" in text else text


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def to_number(cell: str, where: str, comma_is_decimal: bool = False) -> float:
    """A number with a decimal point or comma, in C's or Fortran's notation."""
    cell = cell.strip()
    if not is_number(cell):
        found = f"'{cell[:40]}' is not a plain number" if cell else "a value is missing"
        raise InputError(
            f"{where}: {found}. Write numbers like 0.03 or 3e-2, with no units or separators."
        )
    if not comma_is_decimal and _THOUSANDS.fullmatch(cell):
        raise InputError(
            f"{where}: the comma in '{cell}' could mark decimals or thousands. Use a point, "
            "or none."
        )
    return float(
        re.sub(r"(?<=\d)(?=[+-]\d)", "e", cell.lower().replace(",", ".").replace("d", "e"))
    )
