"""The interface of a solver, and torchbf's own methods."""
