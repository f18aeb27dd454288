"""One network over the whole box: for two states, or one that does not diffuse."""
