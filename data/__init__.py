"""The dataset format, reading and writing, and the shipped reference sets."""

from .datasets import field_uncertainty_of, model_of, scalars_of, summary, uncertainty_of
from .files import load, save
from .foreign.exports import export
from .foreign.solutions import read_solution
from .named_values import read_parameters
from .shipped import reference

__all__ = [
    "export",
    "field_uncertainty_of",
    "load",
    "model_of",
    "read_parameters",
    "read_solution",
    "reference",
    "save",
    "scalars_of",
    "summary",
    "uncertainty_of",
]
