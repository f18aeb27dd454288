"""The classical solver of declared models."""

from .refinement import solve

__all__ = ["solve"]
