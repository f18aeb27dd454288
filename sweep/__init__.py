"""Families of solutions, computed on Dask."""

from .cases import grid, sobol, table
from .family import open_family
from .runner import run

__all__ = ["grid", "open_family", "run", "sobol", "table"]
