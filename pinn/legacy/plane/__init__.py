"""Two diffusing states, without exit or entry."""
