"""The command models. It imports no solver, so that it answers at once."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from . import options, printing
from .options import AsJson


def _described(name: str) -> dict[str, Any]:
    from ..models import catalog

    model = catalog.by_name(name)
    about = catalog.about(model)
    return {
        "name": name,
        "states": model.outline.box,
        "moving": list(model.outline.moving),
        "groups": model.outline.groups,
        "ranges": model.outline.wholes,
        "source": about.source,
        "line": about.line,
        "remarks": about.remarks,
        "equations": about.equations,
        "parameters": {
            key: {"value": x.value, "range": str(x.range), "about": x.about, "aliases": x.aliases}
            for key, x in model.parameter_table.items()
        },
        "targets": list(model.target_names),
    }


def _columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _groups(found: dict[str, Any]) -> dict[str, str]:
    """The first state of each declared name, by a label that has a vector's length."""
    return {
        name if list(states) == [name] else f"{name}[{len(states)}]": states[0]
        for name, states in found["groups"].items()
    }


def _range(found: dict[str, Any], state: str) -> str:
    box = "[{:g}, {:g}]".format(*found["states"][state])
    if state not in found["ranges"]:
        return box + " at the guess" * (state in found["moving"])
    low, high = found["ranges"][state]
    start, end = "(-inf" if low is None else f"[{low:g}", "inf)" if high is None else f"{high:g}]"
    return f"{start}, {end} with the focus {box}"


def _list_all(as_json: bool) -> None:
    from ..models import InputError, catalog

    found = []
    for name in catalog.names():
        try:
            found.append(_described(name))
        except InputError as error:
            printing.warn([f"{name} cannot be loaded: {error}"])
    rows = [[x["name"], ", ".join(_groups(x)), x["source"], x["line"]] for x in found]
    printing.show(as_json, {"models": found}, [_columns([["name", "states", "source", ""], *rows])])


def _show(name: str, as_json: bool) -> None:
    from ..models import catalog
    from ..problem import fingerprint
    from ..problem import printing as equations

    found, model = _described(name), catalog.by_name(name)
    is_declared = bool(found["equations"])
    found["problem"] = equations.equations_of(model) if is_declared else []
    found["untraced"] = fingerprint.untraced(model)
    states = ", ".join(f"{label} in {_range(found, x)}" for label, x in _groups(found).items())
    rows = [
        [key, f"{x['value']:g}", x["range"], x["about"]] for key, x in found["parameters"].items()
    ]
    blocks = [
        f"{name}: {found['line']}".removesuffix(": "),
        found["source"] and f"Source: {found['source']}",
        found["remarks"],
        textwrap.indent(found["equations"], "    "),
        "\n    ".join(["Equations:", *found["problem"]]) if is_declared else "",
        printing.untraced(found["untraced"]),
        f"States: {states}",
        _columns([["parameter", "value", "range", ""], *rows]) if rows else "",
    ]
    printing.show(as_json, found, blocks)


def _copy(name: str, output: Path, as_json: bool) -> None:
    from ..data import files
    from ..models import InputError, catalog

    if not (code := catalog.about(catalog.by_name(name)).code):
        declared = ", ".join(catalog.gallery())
        raise InputError(
            f"{name} has solvers of its own, and no declaration. These do: {declared}."
        )
    if output.suffix != ".py":
        raise InputError(f"A declaration is Python: end the name in .py, not '{output.name}'.")
    if (output := files.as_path(output)).is_file() and output.read_bytes() not in (
        b"",
        code.encode(),
    ):
        raise InputError(f"{output} exists, and would be lost. Choose another path.")
    files.write(output, code)
    usable = f"{output}:{name.rpartition(':')[2] if ':' in name else 'model'}"
    printing.show(
        as_json,
        {"file": str(output), "model": usable},
        [f"Wrote {output}. Try: macropinn run {usable}"],
    )


def models(
    name: Annotated[
        str | None, Parameter(help="A model, to see its equations and parameters.")
    ] = None,
    /,
    *,
    output: Annotated[
        Path | None, options.output("Write its declaration here, to start from.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """List the models, show one, or copy its declaration."""
    from ..models import InputError

    if name and output:
        _copy(name, output, as_json)
    elif name:
        _show(name, as_json)
    elif output:
        raise InputError("Name the model to copy, as in: macropinn models NAME -o my_model.py")
    else:
        _list_all(as_json)
    return 0
