"""The recipe for three states and more."""
