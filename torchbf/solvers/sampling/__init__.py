"""Estimating means from two fidelities, and deciding how many replications to draw."""
