"""The recipe of a `Transition`: the general one, with time as one more axis."""
