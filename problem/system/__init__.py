"""Equations in unknown functions and numbers, as both families of solvers take them."""
