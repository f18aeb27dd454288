"""One network over the whole box: for exit or entry in two states, or a state without noise."""
