"""What the figures share, in colours that colour-blind readers can tell apart."""

import io
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from ..models.contract import Outline
from .formats import printable

Captioned = tuple[str, str, Figure]
"""With the stem of its files and a caption."""
COLOURS = ("#0072B2", "#D55E00", "#56B4E9", "#009E73", "#CC79A7", "#E69F00")
"""Okabe and Ito's palette."""
BLUE, VERMILION, SKY = COLOURS[:3]


def plain(label: str) -> str:
    """A user's label, short, and safe from Matplotlib's mathematics and its hidden labels."""
    label = printable(label if len(label) <= 32 else "..." + label[-29:])
    return " " + label.replace("$", r"\$")


def panels(
    rows: int, columns: int, width: float = 3.7, height: float = 2.8
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


@cache
def _family_with(character: str) -> str | None:
    """An installed font that has this character, if the usual one lacks it."""
    usual = font_manager.findfont(font_manager.FontProperties())
    # Matplotlib's own list of fonts misses any that were installed after it was made.
    for path in (usual, *sorted(font_manager.findSystemFonts())):
        with suppress(RuntimeError, OSError, NotImplementedError):
            if (font := FT2Font(path)).get_char_index(ord(character)) and font.scalable:
                if path == usual:
                    return None
                font_manager.fontManager.addfont(path)
                return str(font.family_name)
    return None


def _add_fonts(figure: Figure) -> None:
    """For labels in a script that the usual font lacks, such as Chinese."""
    for text in figure.findobj(Text):
        families = (_family_with(x) for x in text.get_text() if not x.isascii())
        if more := list(dict.fromkeys(filter(None, families))):
            text.set_fontfamily([*text.get_fontfamily(), *more])


def render(figure: Figure, suffix: str) -> bytes:
    _add_fonts(figure)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format=suffix, dpi=120)
    return buffer.getvalue()


def drawn_axes(outline: Outline, axes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The one or two states along which a field is drawn."""
    return dict([pair for pair in axes.items() if pair[0] not in outline.regimes][:2])


def layers(outline: Outline, axes: Mapping[str, np.ndarray]) -> list[tuple[str, tuple[Any, ...]]]:
    """Each regime's label, and its place in a field. A third state is held at its middle."""
    drawn, choices = drawn_axes(outline, axes), list[list[tuple[str, Any]]]()
    for state, x in axes.items():
        held = range(x.size) if state in outline.regimes else [x.size // 2]
        labelled = [(f"{state} = {x[k]:.4g}", k) for k in held]
        choices.append([("", slice(None))] if state in drawn else list(labelled))
    return [
        (", ".join(x for x, _ in each if x), tuple(k for _, k in each))
        for each in product(*choices)
    ]


def signed(values: Sequence[np.ndarray]) -> dict[str, Any]:
    """One colour scale for some differences."""
    reach = max(np.nanquantile(np.abs(x), 0.998) for x in values) or 1e-16
    return {"vmin": -reach, "vmax": reach, "cmap": "PuOr_r"}


def draw_map(
    ax: Axes, axes: Mapping[str, np.ndarray], values: np.ndarray, title: str, **scale: Any
) -> None:
    (across, x), (up, y) = axes.items()
    extent = x[0], x[-1], y[0], y[-1]
    image = ax.imshow(values.T, origin="lower", aspect="auto", extent=extent, **scale)
    (numbers := ScalarFormatter()).set_powerlimits((-2, 3))
    ax.figure.colorbar(image, ax=ax, format=numbers)
    ax.set(title=title, xlabel=across, ylabel=up, facecolor="0.8")
