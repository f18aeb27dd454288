"""The recipe for any declaration: controls, regimes, constraints, correlation and death."""
