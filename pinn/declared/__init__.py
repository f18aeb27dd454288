"""The recipes that train all the weights of one network: for many states, and for a System of two."""
