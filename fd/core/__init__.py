"""The parts of a classical solver that know no model."""
