"""The dataset format, reading and writing, and the shipped reference sets."""

from .datasets import field_uncertainty_of, model_of, scalars_of, summary, uncertainty_of
from .files import load, save

__all__ = ["load", "save","field_uncertainty_of", "model_of", "scalars_of", "summary", "uncertainty_of"]
