"""The rows and the schedule for agents who choose: a `Diffusion` or an `Equilibrium`."""
