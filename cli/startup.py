"""Savings for a process that runs one command and ends. A library must not make them."""

import gc
import sys


def before_parsing() -> None:
    """Imports make many objects and no garbage, so the collector can run less often."""
    gc.set_threshold(100_000)


def before_datasets() -> None:
    """xarray would import dask.array, only to ask whether each array is one. Ours never are."""
    import xarray as xr

    if "dask" not in sys.modules:
        sys.modules["dask"] = None  # type: ignore[assignment]
        try:
            xr.Variable((), 0.0)
        finally:
            del sys.modules["dask"]


def before_exit() -> None:
    """Spares Python a last search of every library's objects."""
    gc.freeze()
