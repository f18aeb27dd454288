"""Continuous-time macro-finance models, solved classically and by neural networks."""

__version__ = "0.1.0"
