"""The converged references that ship with the package, each at its model's defaults."""

from pathlib import Path

import xarray as xr

from ..models.errors import require_choice
from .files import load

FOLDER = Path(__file__).with_name("references")


def reference(name: str) -> xr.Dataset:
    """The shipped reference of one of the paper's models.

    Args:
        name: That of one of the paper's two models.

    Returns:
        The converged classical solution at the paper's parameters.

    Example:
        >>> round(float(data.reference("bs")["eta_star"]), 4)
        0.3648
    """
    require_choice("model", name, sorted(file.stem for file in FOLDER.glob("*.nc")))
    return load(FOLDER / f"{name}.nc")
