"""Estimating parameters from moments, by GMM, with either family of solvers."""

from .api import fit
from .result import summary
from .targets import Targets, read_targets

__all__ = ["Targets", "fit", "read_targets", "summary"]
