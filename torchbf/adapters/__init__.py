"""Simulators that are not batched tensor functions, or that others wrote."""
