"""The recipes for the bank model."""
