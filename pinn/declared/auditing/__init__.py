"""The error of any candidate for v, from the equations alone."""
