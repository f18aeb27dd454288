"""The recipe for a lowered problem: a small network on each piece of the range."""
