"""Calling a user's code."""
