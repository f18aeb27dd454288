"""An HTML page that holds its own tables and figures, and so works offline."""

import base64
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..data import files

if TYPE_CHECKING:
    from .drawing import Captioned


def pictures_of(figures: Iterable["Captioned"]) -> dict[str, bytes]:
    """Each figure as PNG and as PDF, by the name of its file."""
    # Matplotlib and Jinja take a while to import.
    from .drawing import render

    return {
        f"{stem}.{suffix}": render(figure, suffix)
        for stem, _, figure in figures
        for suffix in ("png", "pdf")
    }


def _embedded(contents: str | bytes, kind: str) -> str:
    raw = contents.encode() if isinstance(contents, str) else contents
    return f"data:{kind};base64,{base64.b64encode(raw).decode()}"


def write(page: files.PathLike, template: Path, parts: Mapping[str, Any]) -> None:
    """From a template that extends page.html.jinja.

    That shows the `tables`, the `figures` with their `pictures`, and then any `long_tables`.
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["embedded"] = _embedded
    files.write(page, environment.get_template(template.name).render(parts, version=__version__))
