"""The converged references that ship with the package, for both models at their defaults."""

from pathlib import Path

import xarray as xr

from ..models.catalog import SHIPPED
from ..models.errors import require_choice
from .files import load

FOLDER = Path(__file__).with_name("references")


def reference(name: str) -> xr.Dataset:
    """The shipped reference for "bank" or "bs"."""
    require_choice("model", name, SHIPPED)
    return load(FOLDER / f"{name}.nc")
