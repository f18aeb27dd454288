"""One network for all the unknown functions of a `System`."""
