"""A model's equations as the loss of anybody's torch network."""
