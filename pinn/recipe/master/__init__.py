"""The recipe under aggregate risk: the master equation, from a steady state of its own."""
