"""The recipe in two continuous states: a network on each patch, trained in weak form."""
