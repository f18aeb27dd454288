"""A `System` of two states, on the patches of its unit box."""
