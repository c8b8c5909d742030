"""Means, standard errors, paired differences and tests of feasibility."""
