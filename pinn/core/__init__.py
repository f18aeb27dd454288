"""The parts of a PINN that know no model."""
