"""Numerical methods that know no model: grading, refinement, roots, projection and paths."""
