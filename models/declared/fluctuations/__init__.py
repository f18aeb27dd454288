"""Aggregate risk: the declaration, and the process of its shocks."""
