"""The recipes that train a whole network: for three states or more, and for a System of two."""
