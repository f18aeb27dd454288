"""The recipes for the Brunnermeier-Sannikov model."""
