"""A chain of small networks along one diffusing state."""
