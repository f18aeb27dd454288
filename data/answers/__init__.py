"""What the solution of a lowered problem holds, as both families of solvers write it."""
