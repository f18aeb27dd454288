"""The families. No answer here comes from the solvers of declared models."""
