"""Small files of named numbers, in TOML, JSON or CSV: parameters, targets and sweep tables."""

import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from ..models import InputError, Model
from ..models.contract import require_parameters
from ..models.errors import unknown_name
from . import datasets, files
from .sheets import is_workbook
from .tables import Text, is_index_name, name_columns
from .text import MAX_SMALL_FILE_BYTES, find_name, is_number, read_text, to_number

REMARKS = ("note", "notes", "remark", "remarks", "comment", "comments", "label", "name")
"""Columns of free text, which a table of parameters may carry."""
COLUMN_ROLES = {
    "value": ("value", "target", "estimate", "mean"),
    "se": ("se", "s.e.", "std_err", "std_error", "standard_error"),
}


def require_name(name: str, valid: Collection[str], kind: str, where: str = "") -> str:
    """The valid name that this one spells; an unknown one gets the nearest."""
    if found := find_name(name, valid):
        return found
    raise InputError(f"{where}{': ' * bool(where)}{unknown_name(kind, name.strip(), valid)}")


def number_of(value: Any, where: str) -> float:
    """A number of Python's, NumPy's or torch's, or one that was saved as text."""
    if hasattr(value, "item") and math.prod(getattr(value, "shape", (0,))) == 1:
        value = value.item()
    return to_number(str(value), where)


def _once(pairs: Iterable[tuple[str, Any]], where: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise InputError(f"{where}: {name} is given twice. Keep one.")
        found[name] = value
    return found


def by_valid_name(
    entries: dict[str, Any], valid: Collection[str], kind: str, where: str
) -> dict[str, Any]:
    return _once(
        ((require_name(name, valid, kind, where), x) for name, x in entries.items()), where
    )


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Greek or spaced keys, decimal commas and Fortran's exponents are valid once quoted.
        text = re.sub(
            r"(?m)^([ \t]*)([^\s\"'#=\[\]{},][^\"'#=\[\]{},\n]*?)[ \t]*=", r'\1"\2" =', text
        )
        text = re.sub(r"(?m)=[ \t]*([-+.,\d][-+.,\deEdD]*)[ \t]*(#.*)?$", r'= "\1"', text)
        return tomllib.loads(
            re.sub(r"(?<=[\s\[,=])([-+]?\d*\.?\d+)[dD]([-+]?\d+)", r'"\1e\2"', text)
        )


def _is_word(cell: str) -> bool:
    return bool(cell.strip()) and not re.match(r"\s*[-+.,]*\d", cell) and not is_number(cell)


def _from_rows(path: files.PathLike, valid: Collection[str], kind: str) -> dict[str, Any]:
    """A row for each name, or a header of names over one row of values."""
    text = Text(path, MAX_SMALL_FILE_BYTES, valid)
    rows = list(text.rows())
    numeric = [
        (line, cells) for line, cells in rows if any(x.strip() and not _is_word(x) for x in cells)
    ]
    if (
        numeric
        and not any(map(_is_word, numeric[-1][1]))
        and not any(find_name(x, valid) for _, cells in numeric for x in cells)
    ):
        wide = read_rows(path, valid, kind)
        if len(wide) > 1:
            raise InputError(f"{path} has {len(wide)} rows of values where one is expected.")
        return dict(wide[0])
    last = next((cells for _, cells in reversed(numeric) if any(map(_is_word, cells))), [])
    # The names may follow a description.
    named = Counter(k for _, cells in numeric for k, x in enumerate(cells) if find_name(x, valid))
    first_word = next((k for k, cell in enumerate(last) if _is_word(cell)), 0)
    column = max(sorted(named), key=named.__getitem__, default=first_word)
    # A row with a valid name, or one with a number where the others have theirs, is never a title.
    starts = [line for line, cells in rows if find_name("".join(cells[column : column + 1]), valid)]
    starts += [
        line
        for line, cells in numeric
        if len(cells) == len(last)
        and (
            cells[column].strip()
            and not _is_word(cells[column - 1 if column + 1 == len(last) else column + 1])
        )
    ]
    if not starts:
        raise InputError(f"{path} holds no {kind}s. Write a name and its value on each line.")
    above = [cells for line, cells in rows if line < min(starts)]
    header = above[-1] if above and len(above[-1]) >= len(last) > 2 else None
    # A table of parameters may give their bounds or their sources' years too.
    spare = kind.endswith("parameter")
    entries = []
    for line, cells in text.rows(min(starts) - 1):
        name = require_name("".join(cells[column : column + 1]), valid, kind, text.where(line))
        entries.append((name, _entry(text, line, cells, column, header, valid, spare)))
    return _once(entries, str(path))


def _entry(
    text: Text,
    line: int,
    cells: list[str],
    column: int,
    header: list[str] | None,
    valid: Collection[str],
    spare: bool,
) -> dict[str, float]:
    """One row's numbers, by their role: value, se, or the name that they are a covariance with."""
    if header is None:
        rest = [cell for cell in cells[column + 1 :] or cells[:column] if cell.strip()]
        if sum(map(is_number, rest)) > 1:
            raise InputError(
                f"{text.where(line)}: several numbers follow the name. Add a header such as "
                "name,value,se; with decimal commas, separate columns by semicolons."
            )
        return {"value": text.number(rest[0] if rest else "", line)}
    roles = [
        next((role for role, names in COLUMN_ROLES.items() if find_name(x, names)), x)
        for x in header
    ]
    positions = name_columns(roles, [*COLUMN_ROLES, *valid], text.where(line))
    if spare and "value" in positions:
        positions = {"value": positions["value"]}
    elif spare and sum(map(is_number, cells)) == 1:
        positions = {"value": list(map(is_number, cells)).index(True)}
    for k, cell in enumerate([] if spare and "value" in positions else cells):
        title = "".join(header[k : k + 1]).strip()
        if (
            k not in positions.values()
            and is_number(cell)
            and not (k < column and is_index_name(title))
        ):
            raise InputError(
                f"{text.where(line)}: the number under '{title}' is neither a value nor an "
                "se. Rename or remove its column."
            )
    padded = [*cells, *[""] * len(header)]
    return {
        role: text.number(padded[k], line)
        for role, k in positions.items()
        if padded[k].strip() or role == "value"
    }


def read_named(path: files.PathLike, valid: Collection[str], kind: str) -> dict[str, Any]:
    """A file's entries. Those of a table have valid names already; others are as written."""
    if is_workbook(path):
        return _from_rows(path, valid, kind)
    suffix, text = Path(path).suffix.lower(), read_text(path)
    try:
        if suffix == ".json" or text.lstrip().startswith("{"):
            entries = json.loads(text, object_pairs_hook=lambda pairs: _once(pairs, str(path)))
        else:
            entries = _toml(text) if suffix == ".toml" else _from_rows(path, valid, kind)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid {'TOML' if suffix == '.toml' else 'JSON'}: {error}."
        ) from None
    if not isinstance(entries, dict) or not entries:
        raise InputError(f"{path} should map {kind} names to values.")
    return entries


def take_section(
    entries: dict[str, Any], model: Model, sections: Collection[str], where: str
) -> dict[str, Any]:
    """The entries without a `model` key, which must match, and with a named section unpacked."""
    rest = {}
    for key, value in entries.items():
        if find_name(key, ["model"]):
            if not model.may_be_called(find_name(value, [model.name]) or value):
                raise InputError(f"{where} is for the model {value}, not {model.name}.")
        else:
            rest[key] = value
    for key, value in list(rest.items()):
        if find_name(key, sections) and isinstance(value, dict):
            del rest[key]
            return _once([*value.items(), *([] if "scalars" in rest else rest.items())], where)
    return rest


def aliases_of(model: Model) -> dict[str, str]:
    """The parameter that each alias stands for."""
    return {alias: name for name, x in model.parameter_table.items() for alias in x.aliases}


def without_aliases(entries: dict[str, Any], model: Model, where: str) -> dict[str, Any]:
    aliases = aliases_of(model)
    return _once(((aliases.get(name, name), x) for name, x in entries.items()), where)


def read_parameters(path: files.PathLike, model: Model) -> dict[str, float]:
    """Parameter values from TOML, JSON, CSV, or a solved dataset.

    Args:
        path: The file.
        model: The model whose parameters it names.

    Returns:
        The values by name, to give to `model.replace`.

    Example:
        >>> _ = Path("values.toml").write_text("alpha = 0.32")
        >>> data.read_parameters("values.toml", models.Bank())
        {'alpha': 0.32}
    """
    require_parameters(model, "A file of parameters")
    aliases, where = aliases_of(model), str(path)
    valid = [*model.parameter_table, *aliases]
    if Path(path).suffix.lower() == ".nc":
        entries = datasets.summary(files.load(path))
    else:
        entries = read_named(path, valid, f"{model.name} parameter")
    model.refuse_outcomes(section := take_section(entries, model, ["parameters"], where))
    named = by_valid_name(section, valid, f"{model.name} parameter", where)
    values = {
        name: number_of(x.get("value", "") if isinstance(x, dict) else x, f"{where}, {name}")
        for name, x in named.items()
    }
    return without_aliases(values, model, where)


def read_rows(path: files.PathLike, valid: Collection[str], kind: str) -> list[dict[str, float]]:
    """A table with a name over each column, as one dict for each row."""
    text = Text(path, MAX_SMALL_FILE_BYTES, valid)
    line, names = text.names(valid, None)
    positions = name_columns(names, valid, text.where(max(line, 1)))
    for name in names:
        if not (find_name(name, REMARKS) or is_index_name(name)):
            require_name(name, valid, kind, f"{text.label}, above line {text.first_numeric_line()}")
    if not positions:
        raise InputError(
            f"{text.where(line + 1)}: there is no header of {kind} names above these numbers."
        )
    rows = text.whole_columns(line, len(names), positions.values())[0].T
    return [dict(zip(positions, row, strict=True)) for row in rows.tolist()]
