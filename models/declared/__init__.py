"""Models that a user declares: what they are, where they need care, and what their results hold."""
