"""A transition in two continuous states. All its dates share one set of patches."""
