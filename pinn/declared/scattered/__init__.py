"""A `Diffusion` at scattered points and along paths, in any number of states."""
