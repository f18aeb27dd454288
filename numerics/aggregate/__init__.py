"""Aggregate risk, as both families of solvers treat it: histories, and the master equation."""
