"""A Diffusion or an Equilibrium over time."""
