"""Trained networks as plain torch modules, which hold all that they need."""
